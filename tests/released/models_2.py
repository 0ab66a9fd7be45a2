"""The tables and the settings of the models in `format_2/`, and what is recorded of each."""

from typing import NamedTuple

import numpy as np
import pandas as pd

SMALL = {"max_rounds": 10, "num_leaves": 4}
# The same town twice, composed and decomposed, and one that is only ever decomposed.
TOWNS = np.array(["Oslo", "K\u00f6ln", "Ko\u0308ln", "Malmo\u0308", None], object)
THRESHOLD = "limit"
FIRST_DAY = np.datetime64("2024-01-01")


def orders(part):
    """Rows in no order of time. An order has four of them, which share some of their noise."""
    count, seed = {"history": (1600, 0), "batch": (240, 1), "rows": (20, 2)}[part]
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(99)
    shop, till, town = (rng.integers(0, many, count) for many in (40, 250, len(TOWNS)))
    size, rate, price = rng.random(count), rng.integers(1, 60, count), rng.integers(5, 3000, count)
    built, order = rng.integers(0, 900, count), np.arange(count) // 4
    levels = fixed.normal(0, 3, (2, 250))
    centre = 20 + 10 * size + 2 * town
    noise = (0.5 + size) * rng.normal(size=count) + rng.normal(size=count)[order]
    names = np.array([f"Caf\u00e9 {i}" if i % 2 else f"Cafe\u0301 {i}" for i in range(40)])
    return pd.DataFrame(
        {
            "order": order + 1000 * seed,
            "size": size.round(3),
            "town": TOWNS[town],
            "shop": names[shop],
            "till": 7000 + 13 * till,
            "rate": [f"{each}%" for each in rate],
            "price": [f"${each:,}" for each in price],
            "built": (FIRST_DAY - built).astype(str),
            "forecast": (centre + 1).round(2),
            "exposure": rng.integers(1, 5, count) / 2,
            "label": (centre + noise).round(2),
            "by_shop": (centre + levels[0, shop] + levels[1, till] + noise).round(2),
            "by_text": (rate / 3 + price / 200 + built / 100 + noise).round(2),
            "skewed": np.exp(5 * size + 0.2 * noise).round(3),
            "count": rng.poisson((6 if part == "batch" else 3) * size**3),
            "share": np.clip(140 * size - 20 + 8 * noise, 0, 100).round(1),
            THRESHOLD: centre.round(),
        }
    )


def days(part):
    """Sixty days of thirty series, then two to recalibrate on, and two to score."""
    rng, shape = np.random.default_rng(7), (64, 30)
    day, series = np.indices(shape).reshape(2, -1)
    walk = (rng.normal(0, 2, 30) + rng.normal(0, 0.3, shape).cumsum(axis=0)).ravel()
    noise, offer, size = rng.normal(size=len(day)), rng.random(len(day)) < 0.3, rng.random(len(day))
    dates = pd.Series(FIRST_DAY + day)
    # Store 1 and STORE 1 are two series, and so are the two spellings of Köln.
    names = ["Store 1", "STORE 1", "dQw4", "dqW4", "K\u00f6ln", "Ko\u0308ln", "Malmo\u0308"]
    names += [f"Store {i}" for i in range(7, 30)]
    table = pd.DataFrame(
        {
            "day": dates.dt.date,
            "day_number": dates.dt.strftime("%Y%m%d").astype(int),
            "stamp": dates.dt.strftime("%Y-%m-%d") + [f"T{i % 24:02}:00:00+01:00" for i in series],
            "step": day,
            "week": day // 2,
            "item": [f"s{i}" for i in series],
            "code": 1001 + series,
            "store": np.array(names)[series],
            "size": size.round(3),
            "offer": offer,
            "label": (walk + noise).round(2),
            "rising": (0.5 * day + 4 * size + noise).round(2),
            "growing": np.exp(6 + walk + offer + 0.1 * noise).round(3),
            "lifted": (walk + 8 * offer + noise).round(2),
            "sold": rng.poisson(np.exp(series / 10 - 2)),
            THRESHOLD: walk.round(),
        }
    )
    kept = {"history": day < 60, "batch": day // 2 == 30, "rows": (day >= 62) & (series < 10)}
    return table[kept[part]].reset_index(drop=True)


class Case(NamedTuple):
    table: str
    settings: dict
    holds: tuple[str, ...] = ()  # patterns in its model.json that show it to be of its kind
    adapts: bool = False


def of_orders(*holds, features=("size", "town"), **settings):
    return Case("orders", {"feature_cols": features, "learner": "linear", **settings}, holds)


def of_days(*holds, features=("size",), adapts=False, **settings):
    usual = {"time_col": "day", "horizon": "4 days", "learner": "linear"}
    settings = {**usual, **settings}
    features = (*features, settings["time_col"], *settings.get("series_cols", ()))
    return Case("days", {"feature_cols": features, **settings}, holds, adapts)


def of_series(*holds, by="item", features=(), **settings):
    return of_days('"series_table"', *holds, features=features, series_cols=[by], **settings)


BOOSTED = {"learner": "boosting", "learner_params": SMALL}
FOREST = {"learner": "forest", "learner_params": {"n_estimators": 3, "max_leaf_nodes": 16}}
ON_LOG = r'"type": "target",[^{}]*"least": \d'
CASES = {
    "entities": of_orders(
        r'(?s)"entity_table".*"entity_table"',
        features=("size", "town", "shop", "till"),
        label_col="by_shop",
        **BOOSTED,
    ),
    "text_numbers": of_orders(
        r'(?s)"number_text".*"number_text"',
        '"date_text"',
        features=("rate", "price", "built"),
        label_col="by_text",
    ),
    "point_col": of_orders('"has_point": true', point_col="forecast", **BOOSTED),
    "log": of_orders(ON_LOG, label_col="skewed", **BOOSTED),
    "forest": of_orders('"quantile_forest"', **FOREST),
    "counts": of_orders(label_col="count", coverage=[0.5, 0.9], **BOOSTED),
    "bounds": of_orders(label_col="share", bounds=(0, 100), quantiles=[0.9], distribution=True),
    "quantiles": of_orders('"decisions"', quantiles=[0.1, 0.95], group_cols="town"),
    "distribution": of_orders('"ties"', label_col="count", distribution=True, **BOOSTED),
    "totals": of_orders('"togetherness"', total_cols="order"),
    "weights": of_orders('"steps"', weight_col="exposure", quantiles=[0.9], distribution=True),
    "trend": of_days('"trend"', '"hiding"', label_col="rising", **BOOSTED),
    "day_numbers": of_days('"trend"', label_col="rising", time_col="day_number", horizon=4),
    "text_times": of_days('"timestamp_text"', label_col="rising", time_col="stamp"),
    "series": of_series(**BOOSTED),
    "series_on_log": of_series(ON_LOG, features=("offer",), label_col="growing", **BOOSTED),
    "series_with_effects": of_series('"type": "effects"', features=("offer",), label_col="lifted"),
    "series_adapted": of_series('"batch_memory"', adapts=True),
    "series_of_counts": of_series(label_col="sold", quantiles=[0.9], **BOOSTED),
    "series_by_number": of_series(by="code", time_col="step", horizon=4),
    "series_by_cased_text": of_series(by="store"),
    "series_on_day_numbers": of_series(time_col="day_number", horizon=4),
    "series_totals": of_series('"togetherness"', total_cols=["item", "week"], distribution=True),
}
TABLES = {"orders": orders, "days": days}
IN_PIPELINE = "series_with_effects"
IN_MLFLOW = "series_totals"


def outputs(model, rows):
    """All that the model says of a pandas or a Spark frame, as pandas frames by name."""
    settings, is_pandas = model.settings, isinstance(rows, pd.DataFrame)

    def collected(frame, order, names):
        if not is_pandas:
            frame = pd.DataFrame(frame.collect(), columns=frame.columns)
        return frame.sort_values(order).reset_index(drop=True)[names]

    scored = rows.join(model.predict_pandas(rows)) if is_pandas else model.transform(rows)
    found = {"rows": collected(scored, "id", model.output_cols)}
    if settings.distribution:
        above = model.probability_above(rows, 0 if settings.label_col == "count" else THRESHOLD)
        found["probabilities"] = collected(above, "id", ["probability_above"])
    if settings.total_cols:
        totals = model.totals(rows)
        found["totals"] = collected(totals, list(settings.total_cols), list(totals.columns))
    return found

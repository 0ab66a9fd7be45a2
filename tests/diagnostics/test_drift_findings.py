"""What is flagged and what is not, on arrays."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from cqrspark.diagnostics.drift import shift_tests
from cqrspark.diagnostics.drift.findings import findings
from cqrspark.diagnostics.drift.profile import Histogram
from cqrspark.transforms.entities.tables import tables_in
from tests.training import trained


def flagged(model, rows):
    source = model.final
    forms = {"number": pa.float64(), "text": pa.string()}
    columns = {
        f.name: pa.array(rows[f.name], forms[f.kind], from_pandas=True)
        for f in source.encoding.features
    }
    counts = source.profile.count(source.encoding, tables_in(source.learner.predictor), columns)
    table = findings(source.encoding, source.profile, counts)
    assert sorted(table["feature"]) == sorted(f.name for f in source.encoding.features)
    return dict(table.loc[table["flagged"], ["feature", "moved"]].to_numpy())


def orders(count, seed):
    random = np.random.default_rng(seed)
    product, price = random.integers(0, 3000, count), random.lognormal(3, 0.5, count)
    rows = {
        "price": price,
        "noise": random.normal(size=count),
        "discount": random.choice([0, 0.1, np.nan], count),
        "city": random.choice(["Lyon", "Oslo", "Riga"], count),
        "product": [f"P{each}" for each in product],
        "street": [f"S{each}" for each in random.zipf(1.2, count)],
        "label": price + 10 * np.sin(product) + random.normal(size=count),
    }
    return pd.DataFrame(rows)


@pytest.fixture(scope="module")
def model():
    model = trained(orders(8000, 0), learner="linear")
    assert list(model.facts["learner"]["entities"]) == ["product"]
    return model


def test_the_rises_by_hand():
    histogram = Histogram(0, 0, np.array([0, 0, 50, 50, 0]), np.array([0.0, 5, 10]))
    tonight = np.array([20, 0, 20, 40, 20])
    assert shift_tests.missing(histogram, tonight)[:2] == (0, 0.2)
    assert shift_tests.unknown(histogram, tonight)[:2] == (0, 0.25)
    assert shift_tests.distribution(histogram, tonight)[:2] == (0.5, 0.75)  # above 5
    one_share = 20 * np.log(0.1) + 180 * np.log(0.9)
    two_shares = 20 * np.log(0.2) + 80 * np.log(0.8)
    assert shift_tests.missing(histogram, tonight).evidence == pytest.approx(two_shares - one_share)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("price", lambda v: v * np.nan, "100% of the values are missing, against 0%"),
        ("price", lambda v: v.where(v.index % 5 > 0), "20% of the values are missing"),
        ("price", lambda v: v * 100, "100% of the values lie outside"),
        ("price", lambda v: v * 1.5, "of the training rows are now"),
        ("price", lambda v: v * 0 + 20, "of the training rows are now 100%"),
        ("discount", lambda v: v.fillna(0).where(v.isna(), 0), "are now 100%"),
        ("city", lambda v: None, "100% of the values are missing"),
        ("city", lambda v: v.replace("Oslo", "Bergen"), "of the values are new, against 0%"),
        ("city", lambda v: "Oslo", "are now 100%"),
        ("product", lambda v: v.str[1:], "100% of the values are new, against 7%"),
    ],
)
def test_a_broken_column_is_named_alone(model, name, change, words):
    rows = orders(2000, 1)
    found = flagged(model, rows.assign(**{name: change(rows[name])}))
    assert list(found) == [name]
    assert words in found[name]


@pytest.mark.parametrize("others", [0, 0.4], ids=["list prices alone", "among other prices"])
def test_a_cent_on_common_prices_is_no_drift(others):
    random = np.random.default_rng(0)
    listed = random.choice([4.99, 9.99, 19.99], 5000, p=[0.2, 0.5, 0.3])
    price = np.where(random.random(5000) < others, random.uniform(1, 30, 5000).round(2), listed)
    rows = pd.DataFrame({"price": price, "label": price + random.normal(size=5000)})
    model = trained(rows, learner="linear")
    for cent in (0.01, -0.01):
        assert not flagged(model, rows.assign(price=price + cent))
    assert flagged(model, rows.assign(price=price * 1.1))
    assert flagged(model, rows.assign(price=np.where(price == 9.99, 19.99, price)))


def test_a_step_to_the_next_common_value_is_drift_however_small():
    year = np.random.default_rng(0).choice([2020, 2021, 2022], 2000)
    rows = pd.DataFrame({"built": year, "label": np.sin(np.arange(2000))})
    assert flagged(trained(rows, learner="linear"), rows.assign(built=np.minimum(year + 1, 2022)))


def test_a_change_that_is_only_significant_is_not_flagged(model):
    rows = orders(300_000, 2)
    rows["noise"] += 0.1
    rows.loc[::30, ["price", "city"]] = None
    rows["city"] = rows["city"].str.upper()  # which the model reads as before
    rows["discount"] = rows["discount"].astype("float32").astype(float)
    assert not flagged(model, rows)


def test_small_batches_raise_no_alarm_and_still_show_a_break(model):
    rows = orders(3000, 3)
    for size in (0, 1, 5, 30):
        assert not any(flagged(model, rows[at : at + size]) for at in range(0, 3000, 30))
    assert list(flagged(model, rows[:5].assign(price=np.nan))) == ["price"]


def days(first, last, each):
    day = np.repeat(np.arange(first, last), each)
    random, dates = np.random.default_rng(first), pd.to_datetime(day, unit="D")
    is_weekend = np.asarray(dates.weekday > 4)
    rows = {
        "t": day,
        "year": dates.year,
        "orderMonth": dates.month_name(),
        "day_of_year": dates.dayofyear,
        "number": (day + random.random(len(day))) * 1000,
        "is_weekend": is_weekend.astype(int),
        "temperature": 10 + 8 * np.sin(day * 0.7),
        "traders": np.where(is_weekend, np.nan, random.normal(size=len(day))),
        "units_per_day": random.poisson(20, len(day)),
        "label": random.normal(size=len(day)),
    }
    return pd.DataFrame(rows)


def test_time_moves_on_and_days_differ_without_a_flag():
    model = trained(days(200, 320, 40), learner="linear", time_col="t")
    assert not any(flagged(model, days(day, day + 1, 200)) for day in range(350, 380))
    tonight = days(370, 371, 200)
    for name in ("number", "temperature", "units_per_day"):
        assert list(flagged(model, tonight.assign(**{name: tonight[name] * 100}))) == [name]
    assert list(flagged(model, tonight.assign(t=np.nan))) == ["t"]

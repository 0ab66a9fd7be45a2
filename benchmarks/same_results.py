"""Whether a change leaves every result as it was, bit for bit, on real tables.

    python -m benchmarks.same_results FOLDER BEFORE          # at the commit before the change
    python -m benchmarks.same_results FOLDER AFTER BEFORE    # after it; exits with 1 if any differs

FOLDER holds `timed/` and `series/`, as docs/benchmarks.md names them. Each case fits a model,
scores later rows, evaluates them and recalibrates. Only the public interface is used, so the
script also runs on earlier commits.
"""

import argparse
import hashlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor
from cqrspark.lake import get_spark

STORE_ITEM = {"time_col": "t", "series_cols": ["store_id", "item_id"], "horizon": "7 days"}
RETAIL = {"time_col": "t", "series_cols": ["state", "industry"]}
DECISIONS = {"quantiles": [0.1, 0.95], "distribution": True}
SMALL_NETWORK = {"learner": "network", "learner_params": {"max_epochs": 3, "members": 2}}
# By name: the table, the settings, and whether the recalibration adapts.
CASES: dict[str, tuple[str, dict[str, Any], bool]] = {
    "plain": ("homes", {"coverage": [0.5, 0.9]}, False),
    "two tails": ("seoul", {"method": "cqr-m", "symmetric": False, "tune": "width"}, True),
    "groups": ("flights", {"group_cols": "carrier", "confidence": 0.9, "method": "cqr-r"}, True),
    "keys": ("flights", {"key_cols": "tailnum", "group_cols": "origin"}, False),
    "entities beyond the cap": ("retail", {"max_train_rows": 2500}, False),
    "weights": ("homes", {"weight_col": "bedrooms", "group_cols": "view", **DECISIONS}, True),
    "totals": ("flights", {"total_cols": "tailnum", **DECISIONS}, True),
    "own prediction": ("flights", {"point_col": "dep_delay", "bounds": [None, "distance"]}, False),
    "own quantiles": ("homes", {"quantile_cols": ["low", "high"], "quantiles": [0.8]}, True),
    "forest": ("seoul", {"learner": "forest", "learner_params": {"n_estimators": 10}}, False),
    "auto": ("seoul", {"learner": "auto", "learner_params": {"network": False}}, False),
    "workers": ("retail", {**SMALL_NETWORK, "train_on": "workers", "time_col": "t"}, False),
    "split by time": ("metro", {"time_col": "t", "calibration": "split"}, True),
    "backtest": ("seoul", {"time_col": "t", "horizon": "3 days", **DECISIONS}, True),
    "trend and entities": ("retail", {"time_col": "t", "max_train_rows": 3000}, False),
    "linear backtest": (
        "flights",
        {"time_col": "t", "learner": "linear", "key_cols": "tailnum", "weight_col": "distance"},
        True,
    ),
    "times in digits": ("digits", {"time_col": "t", "group_cols": "weather_main"}, True),
    "series": ("retail", RETAIL, False),
    "series in groups": ("retail", {**RETAIL, "group_cols": "state", "coverage": [0.8, 0.9]}, True),
    "counts": (
        "m5",
        {**STORE_ITEM, "total_cols": ["store_id", "item_id", "week"], **DECISIONS},
        True,
    ),
}
_ROWS, _LATER_SHARE = 6000, 0.15
_CHANGING_FACTS = ("fitted_at", "recalibrated_at", "cqrspark_version")


def table(folder: Path, name: str) -> pd.DataFrame:
    """The latest rows of a table, or of some of its series, in order of time."""
    if name == "m5":
        rows = pd.read_parquet(folder / "series/m5.parquet")
        rows = rows[rows["item_id"].isin(sorted(set(rows["item_id"]))[:4])]
        rows = rows.assign(week=rows["t"].dt.strftime("w%G%V"))
    else:
        rows = pd.read_parquet(folder / f"timed/{'metro' if name == 'digits' else name}.parquet")
    rows = rows.sort_values("t", kind="stable").tail(_ROWS)
    if name == "digits":
        rows = rows.assign(t=rows["t"].dt.strftime("%Y%m%d").astype(int))
    if name == "homes":
        rows = rows.assign(low=120.0 * rows["sqft_living"], high=400.0 * rows["sqft_living"])
    return rows


def results(spark: SparkSession, rows: pd.DataFrame, case: str) -> Iterator[tuple[str, Any]]:
    """What a user sees of one case, step by step, as JSON values."""
    _, settings, adapt = CASES[case]
    start = rows["t"].iloc[int((1 - _LATER_SHARE) * len(rows))]
    history, later = (
        spark.createDataFrame(part) for part in (rows[rows["t"] < start], rows[rows["t"] >= start])
    )
    estimator = ConformalQuantileRegressor(label_col="y", **settings)
    model, held_out = estimator.fit_and_evaluate(history, 0.1 if adapt else 0)
    yield "held out", held_out and _report(held_out.to_json())
    yield "fitted", _outputs(model, later)
    yield "evaluated", _report(model.evaluate(later).to_json())
    yield "recalibrated", _outputs(model.recalibrate(later, adapt=adapt), later)


def _outputs(model: ConformalQuantileModel, rows: DataFrame) -> dict[str, Any]:
    tables = {"rows": model.transform(rows)}
    if model.settings.distribution:
        tables["probabilities"] = model.probability_above(rows, 2.0)
    if model.settings.total_cols:
        tables["totals"] = model.totals(rows)
    found = {name: _digest(sorted(map(repr, each.collect()))) for name, each in tables.items()}
    facts = {key: value for key, value in model.facts.items() if key not in _CHANGING_FACTS}
    return {**found, "corrections": model.corrections.to_csv(), "facts": facts}


def _report(text: str) -> dict[str, Any]:
    """Spark's means depend on the order of its tasks, so a report's numbers are rounded."""
    report = json.loads(text, parse_float=lambda number: float(f"{float(number):.9g}"))
    return {key: value for key, value in report.items() if key != "model"}


def _digest(lines: list[str]) -> str:
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()


def differences(new: Any, old: Any, path: str = "") -> Iterator[str]:
    """The paths at which two JSON values differ."""
    if isinstance(new, dict) and isinstance(old, dict):
        for key in sorted({*new, *old}):
            yield from differences(new.get(key), old.get(key), f"{path}/{key}")
    elif new != old:
        yield path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("earlier", type=Path, nargs="?")
    parser.add_argument("--cases", type=lambda text: text.split(","), default=list(CASES))
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    spark, changed = get_spark(conf={"spark.sql.shuffle.partitions": "3"}), False
    for case in given.cases:
        found = dict(results(spark, table(given.folder, CASES[case][0]), case))
        (given.output / f"{case}.json").write_text(text := json.dumps(found, indent=1))
        if given.earlier:
            earlier = json.loads((given.earlier / f"{case}.json").read_text())
            paths = list(differences(json.loads(text), earlier))
            changed |= bool(paths)
        print(case, (paths or "is the same") if given.earlier else "is recorded", flush=True)
    sys.exit(changed)


if __name__ == "__main__":
    main()

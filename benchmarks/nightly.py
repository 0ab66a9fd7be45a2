"""The nightly job on real tables: a year of flights, with and without broken feeds, and M5.

python -m benchmarks.nightly flights [--broken] [--days 1] [--refit never]
python -m benchmarks.nightly m5 --table FOLDER/series/m5.parquet
python -m benchmarks.nightly time

Each night sees the table as it would have stood then. The history and the page stay in --folder.
"""

import argparse
import datetime as dt
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import cqrspark
from benchmarks.flights import FLIGHTS, SETTINGS, read_flights
from cqrspark.conformal.metrics import interval_scores
from cqrspark.lake import get_spark, read_table, write_table
from cqrspark.spark.compat import collect_arrow

START, END, LABEL = dt.date(2013, 4, 1), dt.date(2014, 1, 1), "arr_delay"
# A night's few rows never repay planning each stage again, or compiling it. No result changes.
QUICK = {
    "spark.sql.shuffle.partitions": 2,
    "spark.sql.adaptive.enabled": False,
    "spark.sql.codegen.wholeStage": False,
}


def _half_loaded(rows: pd.DataFrame, on: pd.Series) -> pd.DataFrame:
    return rows[~on | (rows["id"] % 2 == 0)]


def _labels(change):
    return lambda rows, on: rows.assign(**{LABEL: rows[LABEL].mask(on, change(rows))})


# For each fault: its first day, how many days it hits, and what it does to them.
FAULTS = {
    "times 100": (dt.date(2013, 5, 8), 1, _labels(lambda rows: 100 * rows[LABEL])),
    "all zeros": (dt.date(2013, 6, 17), 7, _labels(lambda rows: 0)),
    "half the rows": (dt.date(2013, 8, 6), 1, _half_loaded),
    "in hours": (dt.date(2013, 9, 23), 7, _labels(lambda rows: rows[LABEL] / 60)),
    "half zeros": (dt.date(2013, 11, 7), 1, _labels(lambda rows: rows[LABEL] * (rows["id"] % 2))),
}


def flights_table(path: str) -> pd.DataFrame:
    rows = collect_arrow(read_flights(get_spark(), path)).to_pandas()
    return rows.sort_values(["time_hour", "carrier", "flight"]).assign(id=range(len(rows)))


def as_it_stood(rows: pd.DataFrame, as_of: dt.date, days: int) -> pd.DataFrame:
    """Each fault is seen by two nights, and mended for the third."""
    for first, length, damage in FAULTS.values():
        seen = first + dt.timedelta(
            length - 1 + days - (first + dt.timedelta(length - 1) - START).days % days
        )
        if as_of < seen + dt.timedelta(2 * days):
            rows = damage(
                rows, rows["date"].between(first, min(first + dt.timedelta(length), as_of), "left")
            )
    return rows


def replay(rows, nights, folder: Path, stood=None, **settings) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    paths = {name: str(folder / name) for name in ("model", "output", "history")}
    table, found = folder / "table.parquet", []
    for i, as_of in enumerate(nights):
        if stood or not i:
            (stood(as_of) if stood else rows).to_parquet(table, index=False, coerce_timestamps="us")
        page = str(folder) + "/page" if as_of == nights[-1] else None
        night = cqrspark.nightly(input=str(table), as_of=as_of, report=page, **paths, **settings)
        found.append(night)
        if night.alerts or night.refit or night.drift:
            print(night, flush=True)
    label, keys = settings["label_col"], settings.get("series_cols") or ["id"]
    written = collect_arrow(read_table(get_spark(), paths["output"]).frame).to_pandas()
    keys = [*keys, settings["time_col"]]
    latest = written.sort_values("as_of").drop_duplicates(keys, keep="last").drop(columns=label)
    both = latest.merge(rows[[*keys, label]].dropna(), on=keys)
    lower, upper, truth = (both[name].to_numpy(float) for name in ("lower_90", "upper_90", label))
    print(
        f"{len(both):,} rows: coverage {np.mean((lower <= truth) & (truth <= upper)):.4f}, "
        f"interval score {interval_scores(lower, upper, truth, 0.9).mean():.2f}. Of {len(found)} "
        f"nights, {sum(not night.passed for night in found)} exited with 3, "
        f"{sum(night.refit == 'made' for night in found)} refitted and "
        f"{sum(night.refit == 'refused' for night in found)} refused a refit."
    )


def flights(given: argparse.Namespace) -> None:
    rows = flights_table(given.table or FLIGHTS)
    nights = [START + dt.timedelta(day) for day in range(0, (END - START).days, given.days)]
    stood = (lambda as_of: as_it_stood(rows, as_of, given.days)) if given.broken else None
    settings = {"time_col": "date", "key_cols": "id", "refit": given.refit, **SETTINGS}
    replay(rows, nights, given.folder, stood, horizon=f"{given.days} days", **settings)


def m5(given: argparse.Namespace) -> None:
    rows = pd.read_parquet(given.table)
    rows["t"] = pd.to_datetime(rows["t"]).dt.date
    first = dt.date(2015, 11, 15)
    rows = rows[rows["t"] >= first - dt.timedelta(730)]
    nights = [first + dt.timedelta(day) for day in range(0, 56, given.days)]
    settings = {"label_col": "y", "time_col": "t", "series_cols": ["store_id", "item_id"]}
    replay(rows, nights, given.folder, horizon="28 days", refit=given.refit, **settings)


def times(given: argparse.Namespace) -> None:
    """Both ways merge a week of flights into a Delta table, each from a process of its own."""
    spark, folder = get_spark("delta"), given.folder
    shutil.rmtree(folder, ignore_errors=True)
    rows = read_flights(spark, given.table or FLIGHTS).selectExpr(
        "*", "monotonically_increasing_id() id"
    )
    for name in ("one", "three"):
        write_table(rows.repartitionByRange(12, "date"), folder / name / "table", format="delta")
    spark.stop()
    shared = {"time_col": "date", "key_cols": "id", "horizon": "7 days", **SETTINGS}
    for name in ("one", "three"):
        own = {"input": str(folder / name / "table"), "model": str(folder / name / "model")}
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(shared | own))

    def timed(name: str, *commands: list) -> float:
        start = time.monotonic()
        for command in commands:
            arguments = [*map(str, command), "--config", str(folder / f"{name}.yaml")]
            done = subprocess.run(
                [sys.executable, "-m", "cqrspark", *arguments], capture_output=True
            )
            assert done.returncode in (0, 3), done.stderr.decode()
        return time.monotonic() - start

    def week(number: int) -> list[str]:
        first, end = (START + dt.timedelta(7 * each) for each in (number, number + 1))
        return ["--where", f"date >= '{first}' AND date < '{end}'"]

    extras = ["--history", folder / "history", "--report", folder / "page", "--set", "refit=never"]
    timed("one", ["nightly", "--as-of", START, *extras])
    timed("three", ["fit", "--where", f"date < '{START}'"], ["score", *week(0), "--mode", "merge"])
    for number in (1, 2, 3):
        one = timed("one", ["nightly", "--as-of", START + dt.timedelta(7 * number), *extras])
        three = timed(
            "three",
            ["evaluate", *week(number - 1), "--report", folder / "report"],
            ["recalibrate", *week(number - 1), "--adapt", "--output", folder / "three/model"],
            ["score", *week(number), "--mode", "merge"],
        )
        print(f"one command {one:.1f} s, three {three:.1f} s: {one / three:.2f}", flush=True)


def main() -> None:
    runs = {"flights": flights, "m5": m5, "time": times}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", choices=runs)
    parser.add_argument("--table")
    parser.add_argument("--days", type=int, default=7, help="between two nights")
    parser.add_argument("--broken", action="store_true")
    parser.add_argument("--refit", default="auto")
    parser.add_argument("--folder", type=Path, default=Path("out/nightly"))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.run != "time":
        get_spark(conf=QUICK)
    runs[given.run](given)


if __name__ == "__main__":
    main()

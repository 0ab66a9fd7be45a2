"""Four real tables of series, each forecast from its own past with the default settings.

python -m benchmarks.series FOLDER [--tables tourism,m5] [--earlier]

The folder holds timed/retail.parquet, and under series/ the files m5.parquet, tourism.parquet and
IfSG_Influenzafaelle.tsv. docs/benchmarks.md names their sources. `--earlier` moves every origin
back, to the windows on which the design was chosen.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from benchmarks.tables import markdown
from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor
from cqrspark.conformal.metrics import interval_scores
from cqrspark.lake import get_spark

Results = Iterator[dict[str, Any]]
QUANTILES = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
_SCRATCH = tempfile.TemporaryDirectory()


def frame(spark: SparkSession, rows: pd.DataFrame) -> DataFrame:
    """Through a file, since Spark plans slowly around a large table that it holds in the driver."""
    path = str(Path(_SCRATCH.name, uuid4().hex))
    rows.to_parquet(path, index=False, coerce_timestamps="us", row_group_size=len(rows) // 2 + 1)
    return spark.read.parquet(path)


def fit(spark: SparkSession, rows: pd.DataFrame, **settings: Any) -> ConformalQuantileModel:
    estimator = ConformalQuantileRegressor(label_col="y", time_col="t", **settings)
    return estimator.fit(frame(spark, rows))


def judged(model: ConformalQuantileModel, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with the model's outputs, and with `covered` and `score`."""
    rows = rows.join(model.predict_pandas(rows))
    lower, upper, label = (rows[name].to_numpy() for name in ("lower_90", "upper_90", "y"))
    scores = interval_scores(lower, upper, label, 0.9)
    return rows.assign(covered=(lower <= label) & (label <= upper), score=scores)


def figures(rows: pd.DataFrame) -> dict[str, float]:
    return {"coverage": rows["covered"].mean(), "score": rows["score"].mean()}


def tourism(spark: SparkSession, folder: Path, earlier: bool) -> Results:
    """The last 24 months. The score is the weighted quantile loss."""
    rows = pd.read_parquet(folder / "series/tourism.parquet")
    months = np.sort(rows["t"].unique())[: -24 if earlier else None]
    settings = {"series_cols": "id", "horizon": "24 months", "quantiles": QUANTILES}
    model = fit(spark, rows[rows["t"] < months[-24]], **settings)
    later = judged(model, rows[rows["t"].isin(months[-24:])])
    errors = ((p, later["y"] - later[f"quantile_{round(100 * p)}"]) for p in QUANTILES)
    losses = [2 * (error * (p - (error < 0))).sum() / later["y"].sum() for p, error in errors]
    yield {"origin": str(months[-24])[:10], **figures(later), "score": np.mean(losses)}


def retail(spark: SparkSession, folder: Path, earlier: bool) -> Results:
    """The 3% of the rows after each of four origins."""
    rows = pd.read_parquet(folder / "timed/retail.parquet")
    for share in (0.65, 0.745, 0.835, 0.925) if earlier else (0.70, 0.79, 0.88, 0.97):
        places = (min(int(each * len(rows)), len(rows) - 1) for each in (share, share + 0.03))
        start, end = (rows["t"].iloc[place] for place in places)
        model = fit(spark, rows[rows["t"] < start], series_cols=["state", "industry"])
        later = judged(model, rows[rows["t"].between(start, end)])
        yield {"origin": str(start)[:10], **figures(later)}


def m5(spark: SparkSession, folder: Path, earlier: bool) -> Results:
    """The 28 days after each of three origins, from the 730 days up to it."""
    rows, names = pd.read_parquet(folder / "series/m5.parquet"), ["store_id", "item_id"]
    origins = ("2015-11-15", "2015-12-13", "2016-03-27")
    for origin in ("2015-03-29", "2015-07-05", "2015-09-27") if earlier else origins:
        days = (rows["t"] - pd.Timestamp(origin)).dt.days
        history = rows[days.between(-729, 0)]
        model = fit(spark, history, series_cols=names, horizon="28 days")
        later = judged(model, rows[days.between(1, 28)])
        fifths = pd.qcut(history.groupby(names)["y"].mean(), 5, labels=False).rename("fifth")
        by_fifth = later.join(fifths, on=names).groupby("fifth")["covered"].mean()
        by_week = later.groupby((days[later.index] - 1) // 7)["covered"].mean()
        lowest = {"lowest fifth": by_fifth.min(), "lowest week": by_week.min()}
        yield {"origin": origin, **figures(later), **lowest}


def influenza(spark: SparkSession, folder: Path, earlier: bool) -> Results:
    """16 weeks of a winter, each scored and then taken in."""
    rows = pd.read_csv(folder / "series/IfSG_Influenzafaelle.tsv", sep="\t", encoding="utf-8-sig")
    rows = rows.rename(columns={"Meldewoche": "t", "Fallzahl": "y"}).drop(columns="Inzidenz")
    weeks = np.sort(rows["t"].unique())
    weeks = weeks[weeks >= ("2024-W47" if earlier else "2025-W47")][:16]
    settings = {"series_cols": ["Region", "Altersgruppe"], "horizon": "7 days"}
    model, scored = fit(spark, rows[rows["t"] < weeks[0]], **settings), []
    for week in (rows[rows["t"] == each] for each in weeks):
        scored.append(judged(model, week))
        model = model.recalibrate(frame(spark, week), adapt=True)
    yield {"origin": weeks[0], **figures(pd.concat(scored))}


TABLES = {table.__name__: table for table in (tourism, retail, m5, influenza)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", default=",".join(TABLES))
    parser.add_argument("--earlier", action="store_true", help="use the windows of the design")
    given = parser.parse_args()
    spark = get_spark(conf={"spark.sql.shuffle.partitions": 2, "spark.sql.session.timeZone": "UTC"})
    found = []
    for name in given.tables.split(","):
        began = time.monotonic()
        for result in TABLES[name](spark, given.folder, given.earlier):
            found.append({"table": name, **result, "seconds": time.monotonic() - began})
            print(found[-1], flush=True)
            began = time.monotonic()
    table = pd.DataFrame(found)
    print(markdown(table.set_index("table")), end="\n\n")
    print(markdown(table.drop(columns="origin").groupby("table", sort=False).mean()))


if __name__ == "__main__":
    main()

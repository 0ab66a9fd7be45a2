"""Four real tables, each scored forward in time from four origins.

python -m benchmarks.later_rows FOLDER [--tables seoul,metro] [--split] [--as-series]

The folder holds seoul, metro, homes and flights as Parquet, sorted by the time `t` and
with the label `y`. docs/benchmarks.md names their sources.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from benchmarks.tables import markdown
from cqrspark import ConformalQuantileRegressor
from cqrspark.conformal.metrics import interval_scores
from cqrspark.lake import get_spark

ORIGINS, WINDOW = (0.70, 0.79, 0.88, 0.97), 0.03  # shares of the rows
# CQR on two default LightGBM models: the better of a random split and a split by time.
PEER = {"seoul": 924.6, "metro": 1934.5, "homes": 471_310, "flights": 68.91}


def forward(
    spark: SparkSession, path: Path, origins: list[float], with_split: bool, as_series: bool
) -> Iterator[dict[str, Any]]:
    rows, frame = pd.read_parquet(path), spark.read.parquet(str(path))
    settings, series = {"label_col": "y", "time_col": "t"}, "all" if as_series else None
    if series:
        rows, frame = rows.assign(all=0), frame.withColumn(series, F.lit(0))
    for origin in origins:
        places = (min(int(share * len(rows)), len(rows) - 1) for share in (origin, origin + WINDOW))
        start, end = (rows["t"].iloc[place] for place in places)
        history = frame.where(F.col("t") < F.lit(str(start)).cast(frame.schema["t"].dataType))
        began = time.monotonic()
        model = ConformalQuantileRegressor(**settings, series_cols=series).fit(history)
        result = {"table": path.stem, "origin": origin, "seconds": time.monotonic() - began}
        if with_split:
            began = time.monotonic()
            ConformalQuantileRegressor(**settings, calibration="split").fit(history)
            result["split seconds"] = time.monotonic() - began
        later = rows[rows["t"].between(start, end)]
        scored, label = model.predict_pandas(later), later["y"].to_numpy()
        lower, upper = scored["lower_90"].to_numpy(), scored["upper_90"].to_numpy()
        result["coverage"] = np.mean((lower <= label) & (label <= upper))
        result["score"] = interval_scores(lower, upper, label, 0.9).mean()
        print(result, flush=True)
        yield result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", default=",".join(PEER))
    parser.add_argument("--origins", type=float, nargs="+", default=ORIGINS)
    parser.add_argument("--split", action="store_true", help="also time a fit with a split")
    parser.add_argument("--as-series", action="store_true", help="fit each table as one series")
    given = parser.parse_args()
    spark = get_spark(conf={"spark.sql.shuffle.partitions": 2, "spark.sql.session.timeZone": "UTC"})
    paths = (given.folder / f"{name}.parquet" for name in given.tables.split(","))
    found = pd.DataFrame(
        r
        for path in paths
        for r in forward(spark, path, given.origins, given.split, given.as_series)
    )
    print(markdown(found.set_index("table")), end="\n\n")
    means = found.drop(columns="origin").groupby("table", sort=False).mean()
    means["over the peer"] = means["score"] / pd.Series(PEER)
    print(markdown(means))
    print(f"Geometric mean over the peer: {np.exp(np.log(means['over the peer']).mean()):.3f}")


if __name__ == "__main__":
    main()

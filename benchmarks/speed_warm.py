"""A fit in a running session, over what a user would do by hand: `toPandas` and three models."""

from collections.abc import Iterator
from pathlib import Path

from pyspark.sql import SparkSession

from benchmarks.timing import Result, medians, ratio
from cqrspark import ConformalQuantileRegressor


def warm_fit(spark: SparkSession, data: Path, name: str, runs: int) -> Iterator[Result]:
    """Both sides read the table from Parquet, without its time, and may use every core."""
    import lightgbm

    spark.conf.set("spark.sql.execution.arrow.pyspark.enabled", "true")
    table = spark.read.parquet(str(data / f"timed/{name}.parquet")).drop("t")

    def by_hand() -> None:
        rows = table.toPandas()
        rows = rows.astype(dict.fromkeys(rows.select_dtypes(object), "category"))
        for alpha in (0.05, 0.5, 0.95):
            model = lightgbm.LGBMRegressor(objective="quantile", alpha=alpha, verbose=-1)
            model.fit(rows.drop(columns="y"), rows["y"])

    estimator = ConformalQuantileRegressor(label_col="y")
    work = {"cqrspark": lambda: estimator.fit(table), "by hand": by_hand}
    for _ in range(2):  # The JVM compiles, and the workers start.
        for each in work.values():
            each()
    yield ratio(f"a warm fit on {name}", medians(work, runs, spark), "cqrspark", "by hand")

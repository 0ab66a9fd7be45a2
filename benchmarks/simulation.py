"""The simulation of Sesia and Candès (2019): five of the features matter, through their sum."""

from pathlib import Path

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

ORACLE_WIDTH = 8.91


def simulate(rows: int, features: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    inputs = rng.random((rows, features))
    index = inputs[:, :5].sum(axis=1)
    mean = 2 * np.sin(np.pi * index) + np.pi * index
    return inputs, mean + rng.normal(size=rows) * np.sqrt(1 + index**2)


def simulated_table(spark: SparkSession, folder: Path, rows: int, features: int) -> DataFrame:
    """The same as a Parquet table, written on first use."""
    path = folder / f"simulated-{rows}x{features}"
    if not (path / "_SUCCESS").exists():
        inputs = [F.rand(1000 * i).alias(f"x{i}") for i in range(features)]
        index = F.expr("x0 + x1 + x2 + x3 + x4")
        label = 2 * F.sin(np.pi * index) + np.pi * index + F.randn(-1000) * F.sqrt(1 + index**2)
        table = spark.range(rows, numPartitions=max(2, rows * features // 12_500_000))
        table.select(*inputs).withColumn("label", label).write.mode("overwrite").parquet(str(path))
    return spark.read.parquet(str(path))

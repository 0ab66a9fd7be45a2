"""Each slice's counts and widths, summed by Spark."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.engine import runtime
from cqrspark.report.slices import Cut


def full_figures(
    rows: DataFrame, levels: Sequence[float], shared: list[Cut], per_level: list[Cut]
) -> pd.DataFrame:
    """Every figure, overall and by period, width and group."""
    has_groups = "group" in rows.columns
    cells = []
    for i, level in enumerate(levels):
        keys = [cut.code.cast("string") for cut in (*shared, per_level[i])]
        ends = [F.col(f"{end}_{i}").alias(end) for end in ("lower", "upper")]
        for kind, key in enumerate([*keys, *([F.col("group")] if has_groups else [])]):
            place = [F.lit(level).alias("level"), F.lit(kind).alias("kind"), key.alias("key")]
            cells.append(F.struct(*place, *ends))
    label, lower, upper = F.col("label"), F.col("lower"), F.col("upper")
    miss = F.greatest(lower - label, label - upper, F.lit(0.0))
    figures = (
        rows.select("label", F.inline(F.array(*cells)))
        .where(F.col("key").isNotNull())
        .groupBy("level", "kind", "key")
        .agg(
            F.count("*").alias("rows"),
            F.count_if(label < lower).alias("below"),
            F.count_if(label > upper).alias("above"),
            F.avg(upper - lower).alias("mean_width"),
            F.percentile_approx(upper - lower, 0.5).alias("median_width"),
            F.avg(upper - lower + 2 / (1 - F.col("level")) * miss).alias("interval_score"),
        )
    )
    table = runtime.collect_arrow(figures).to_pandas()
    dimensions = np.array([*(cut.dimension for cut in shared), "width", "group"])
    table["by"] = dimensions[table["kind"]]
    coded = table["by"] != "group"
    table["code"] = table["key"].where(coded, "0").astype(np.int64)
    cuts = {level: [*shared, cut] for level, cut in zip(levels, per_level, strict=True)}
    table["slice"] = table["key"]
    table.loc[coded, "slice"] = [
        cuts[row.level][row.kind].name(row.code) for row in table[coded].itertuples()
    ]
    table = table.sort_values(["kind", "level", "code", "key"])
    return table.drop(columns=["kind", "key", "code"])


def feature_counts(rows: DataFrame, levels: Sequence[float], cuts: list[Cut]) -> pd.DataFrame:
    """Only the misses, since feature slices are many and sums are far cheaper than medians."""
    misses = {}
    for i in range(len(levels)):
        misses[f"below_{i}"] = F.col("label") < F.col(f"lower_{i}")
        misses[f"above_{i}"] = F.col("label") > F.col(f"upper_{i}")
    codes = F.posexplode(F.array(*(cut.code.cast("int") for cut in cuts))).alias("cut", "code")
    counted = (
        rows.select(codes, *(test.alias(name) for name, test in misses.items()))
        .groupBy("cut", "code")
        .agg(F.count("*").alias("rows"), *(F.count_if(name).alias(name) for name in misses))
    )
    found = sorted(counted.collect())
    return pd.DataFrame(
        {
            "level": level,
            "by": "feature",
            "feature": cuts[row["cut"]].dimension,
            "slice": cuts[row["cut"]].name(row["code"]),
            "rows": row["rows"],
            "below": row[f"below_{i}"],
            "above": row[f"above_{i}"],
        }
        for i, level in enumerate(levels)
        for row in found
    )

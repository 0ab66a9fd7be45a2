"""Each slice's counts and widths, summed by Spark.

Each slice also gets `squares`, from which `independent_rows` gives its effective sample size.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.columns import LOWER, UPPER, bound_names
from cqrspark.conformal.evidence import observed_effective_rows
from cqrspark.conformal.ranks import independent_rows
from cqrspark.data.schema import Schema
from cqrspark.report.judgement import EffectiveRows
from cqrspark.spark.aggregates import aggregate, collect
from cqrspark.spark.counting import key_squares
from cqrspark.spark.deferred import together
from cqrspark.spark.expressions import interval_score, weighted_count, weighted_mean
from cqrspark.workflows.evaluate.slices import Slicing


async def effective_rows(
    labelled: DataFrame, schema: Schema, levels: Sequence[float], without_keys: int
) -> EffectiveRows:
    """The labelled rows' effective sample size. `without_keys` serves if they have no key."""
    evenness = F.expr("avg(weight) * sum(weight) / sum(weight * weight)")
    found, weights = await together(
        _by_keys(labelled, levels) if schema.has_keys else None,
        aggregate(labelled, evenness) if schema.has_weights else None,
    )
    found = found or EffectiveRows(without_keys, [without_keys] * len(levels))
    if not weights:
        return found
    least, *observed = (max(round(weights[0] * n), 1) for n in (found.least, *found.observed))
    return EffectiveRows(least, observed)


async def _by_keys(labelled: DataFrame, levels: Sequence[float]) -> EffectiveRows:
    label = F.col("label")
    covers = [label.between(*map(F.col, bound_names(level))) for level in levels]
    counts = (F.count_if(test).alias(f"covered_{i}") for i, test in enumerate(covers))
    by_key = labelled.groupBy("key").agg(F.count("*").alias("rows"), *counts)
    size = F.col("rows").cast("double")
    moments = [
        F.array(F.sum(count), F.sum(count * size), F.sum(count * count))
        for count in (F.col(f"covered_{i}").cast("double") for i in range(len(levels)))
    ]
    keys, rows, squares, *sums = await aggregate(
        by_key, F.count("*"), F.sum("rows"), F.sum(size * size), *moments
    )
    least, observed = int(independent_rows(rows, squares)), []
    for covered, products, covered_squares in sums:
        coverage = covered / rows
        spread = covered_squares - 2 * coverage * products + coverage**2 * squares
        observed.append(max(least, int(observed_effective_rows(rows, coverage, keys, spread))))
    return EffectiveRows(least, observed)


async def full_figures(
    rows: DataFrame,
    schema: Schema,
    levels: Sequence[float],
    shared: list[Slicing],
    per_level: list[Slicing],
) -> pd.DataFrame:
    """A row for each level and slice, with its counts, widths and interval score.

    Any groups are slices too.

    Args:
        rows: The rows with a label and an interval.
        shared: The slicings that are the same at every level, such as that by period.
        per_level: For each level, the slicing by its intervals' width.
    """
    has_groups, is_weighted = schema.has_groups, schema.has_weights
    cells = []
    for i, level in enumerate(levels):
        parts = [cut.code.cast("string") for cut in (*shared, per_level[i])]
        ends = [F.col(end.name(level)).alias(end.stem) for end in (LOWER, UPPER)]
        for kind, part in enumerate([*parts, *([F.col("group")] if has_groups else [])]):
            place = [F.lit(level).alias("level"), F.lit(kind).alias("kind"), part.alias("part")]
            cells.append(F.struct(*place, *ends))
    label, lower, upper = F.col("label"), F.col("lower"), F.col("upper")
    score = interval_score(label, lower, upper, F.col("level"))
    placed = rows.select("label", *_key_and_weight(schema), F.inline(F.array(*cells))).where(
        "part IS NOT NULL"
    )
    figures = placed.groupBy("level", "kind", "part").agg(
        F.count("*").alias("rows"),
        weighted_count(label < lower, is_weighted).alias("below"),
        weighted_count(label > upper, is_weighted).alias("above"),
        weighted_mean(upper - lower, is_weighted).alias("mean_width"),
        F.percentile_approx(upper - lower, 0.5).alias("median_width"),
        weighted_mean(score, is_weighted).alias("interval_score"),
        *_unevenness(schema),
    )
    table = await _with_squares(figures, placed, schema, ["level", "kind", "part"])
    dimensions = np.array([*(cut.dimension for cut in shared), "width", "group"])
    table["by"] = dimensions[table["kind"]]
    coded = table["by"] != "group"
    table["code"] = table["part"].where(coded, "0").astype(np.int64)
    cuts = {level: [*shared, cut] for level, cut in zip(levels, per_level, strict=True)}
    table["slice"] = table["part"]
    table.loc[coded, "slice"] = [
        cuts[row.level][row.kind].name(row.code) for row in table[coded].itertuples()
    ]
    table = table.sort_values(["kind", "level", "code", "part"])
    return table.drop(columns=["kind", "part", "code"])


async def feature_counts(
    rows: DataFrame, schema: Schema, levels: Sequence[float], cuts: list[Slicing]
) -> pd.DataFrame:
    """A row for each level and slice of a feature, with its counts of rows and misses.

    It has no widths, since these slices are many and sums are far cheaper than medians.
    """
    misses = {}
    for i, (lower, upper) in enumerate(map(bound_names, levels)):
        misses[f"below_{i}"] = F.col("label") < F.col(lower)
        misses[f"above_{i}"] = F.col("label") > F.col(upper)
    codes = F.posexplode(F.array(*(cut.code.cast("int") for cut in cuts))).alias("cut", "code")
    placed = rows.select(
        codes, *_key_and_weight(schema), *(test.alias(name) for name, test in misses.items())
    )
    counted = placed.groupBy("cut", "code").agg(
        F.count("*").alias("rows"),
        *(weighted_count(F.col(name), schema.has_weights).alias(name) for name in misses),
        *_unevenness(schema),
    )
    found = await _with_squares(counted, placed, schema, ["cut", "code"])
    found = found.sort_values(["cut", "code"])
    return pd.DataFrame(
        {
            "level": level,
            "by": "feature",
            "feature": cuts[row["cut"]].dimension,
            "slice": cuts[row["cut"]].name(row["code"]),
            "rows": row["rows"],
            "squares": row["squares"],
            "below": row[f"below_{i}"],
            "above": row[f"above_{i}"],
        }
        for i, level in enumerate(levels)
        for row in found.to_dict("records")
    )


def _key_and_weight(schema: Schema) -> list[str]:
    return schema.batch(str, (), "key", "weight").columns()


def _unevenness(schema: Schema) -> list[Column]:
    """By what factor unequal weights cut the rows' effective sample size."""
    factor = "avg(weight * weight) / pow(avg(weight), 2) uneven"
    return [F.expr(factor)] if schema.has_weights else []


async def _with_squares(
    figures: DataFrame, placed: DataFrame, schema: Schema, by: list[str]
) -> pd.DataFrame:
    counting = collect(key_squares(placed, *by)) if schema.has_keys else None
    found, squares = await together(collect(figures), counting)
    table = found.to_pandas()
    if schema.has_keys:
        table = table.merge(squares.to_pandas(), on=by)
    else:
        table = table.assign(squares=table["rows"])
    if schema.has_weights:
        table["squares"] = table["squares"] * table.pop("uneven")
    return table

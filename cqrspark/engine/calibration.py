"""Corrections from calibration rows: one run of the model, then exact selection."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.rule import Rule
from cqrspark.engine import runtime
from cqrspark.engine.encoding import doubles
from cqrspark.engine.fitted import BandSource, Calibration
from cqrspark.engine.rows import Tally
from cqrspark.engine.selection import select_ranks
from cqrspark.engine.split import Part
from cqrspark.engine.udf import batch_column
from cqrspark.errors import DataError
from cqrspark.settings import Settings

MAX_GROUPS = 1_000_000


def check_group_count(rows: DataFrame) -> None:
    """Refuse too many groups before anything is trained. An estimate spares the exact count."""
    groups = rows.agg(F.approx_count_distinct("group", 0.02)).collect()[0][0]
    if groups > 0.8 * MAX_GROUPS:
        groups = rows.select("group").distinct().count()
    if groups > MAX_GROUPS:
        raise DataError(
            f"group_cols makes {groups:,} groups, and the limit is {MAX_GROUPS:,}. "
            "Group by fewer or coarser columns."
        )


def calibrate(
    part: Part,
    inputs: Sequence[str],
    source: BandSource,
    rule: Rule,
    settings: Settings,
    levels: Sequence[float],
) -> Calibration:
    """`inputs` are the source's columns in `part`, and `levels` the working coverage levels."""
    shape = (*rule.shape, len(levels))
    names = [f"score_{i}" for i in range(np.prod(shape))]
    spark = part.frame.sparkSession
    handle = runtime.shipped(spark, (source, rule))
    outputs = {**dict.fromkeys(names, "double"), "flat": "boolean"}
    columns = [F.col(name) for name in (*inputs, "label")]
    result = batch_column(spark, _scores, handle, columns, outputs)
    # Joining on a number takes under half the time of joining on the group's text.
    keys = ["group", "group_hash"] if settings.group_cols else []
    frame = part.frame.withColumn("group_hash", F.xxhash64("group")) if keys else part.frame
    outside = ~F.col("label").between(rule.lowest, rule.highest)
    scores = frame.select(*keys, "hash", outside.alias("outside"), result.alias("result"))

    with runtime.cached(scores.select(*keys, "hash", "outside", "result.*")) as scores:
        flags = [F.count_if(name).alias(name) for name in ("flat", "outside")]
        counted = runtime.collect_arrow(scores.groupBy(*keys).agg(*Tally.columns(), *flags))
        totals = {name: int(counted[name].to_numpy().sum()) for name in counted.schema.names[-4:]}
        part.confirm(Tally(totals["rows"], totals["checksum"]))

        def select(sizes: np.ndarray, groups: tuple[str, pa.Array] | None) -> np.ndarray:
            distinct, position = np.unique(sizes, return_inverse=True)
            ranks = [
                [_rank(rule, int(n), nominal, working, settings.confidence) for n in distinct]
                for nominal, working in zip(settings.coverage, levels, strict=True)
            ]
            by_score = np.tile(np.array(ranks)[:, position], (shape[0] * shape[1], 1))
            return select_ranks(scores, names, by_score, sizes, groups).reshape(*shape, -1)

        sizes, groups = np.array([totals["rows"]]), []
        corrections = select(sizes, None)
        if keys:
            counted = counted.sort_by("group")
            own_sizes, values = counted["rows"].to_numpy(), counted["group"].combine_chunks()
            distinct_hashes = len(counted["group_hash"].unique()) == len(counted)
            key = "group_hash" if distinct_hashes else "group"
            own = select(own_sizes, (key, counted[key].combine_chunks()))
            large_enough = ~np.isnan(own).all(axis=(0, 1, 2))
            corrections = np.concatenate([corrections, own[..., large_enough]], axis=-1)
            sizes = np.concatenate([sizes, own_sizes[large_enough]])
            groups = values.filter(pa.array(large_enough)).to_pylist()
        if not runtime.is_cached(scores):
            part.confirm(Tally.of(part.frame))

    _warn(rule, totals)
    rule, corrections = rule.settle(corrections, totals["flat"] > 0)
    return Calibration(rule, corrections.copy(), sizes, tuple(groups), tuple(levels))


def _rank(rule: Rule, rows: int, nominal: float, working: float, confidence: float | None) -> int:
    """Adaptation never takes a group's own correction away: at most it takes its largest score."""
    rank = rule.rank(rows, working, confidence)
    if rank > rows and working > nominal and rule.rank(rows, nominal, confidence) <= rows:
        return rows
    return rank


def _scores(shipped: tuple[BandSource, Rule], columns: list[Any]) -> list[np.ndarray]:
    source, rule = shipped
    band, _ = source.bands(columns[:-1])
    scores = rule.scores(band, doubles(columns[-1]))
    return [*scores.reshape(np.prod(scores.shape[:3]), -1), rule.flat(band)]


def _warn(rule: Rule, totals: dict[str, int]) -> None:
    rows, flat, outside = totals["rows"], totals["flat"], totals["outside"]
    falls_back = rule.shape[0] == 2
    if flat > (0 if falls_back else rows / 100):
        warnings.warn(
            f"{flat:,} of {rows:,} calibration rows have zero-width bands, which {rule.method} "
            "has to divide by. That makes cqr the better method here"
            + (", and this model uses it." if falls_back else ": set method='cqr'."),
            stacklevel=2,
        )
    if outside:
        warnings.warn(
            f"{outside:,} of {rows:,} calibration labels lie outside bounds. No interval can cover "
            "such rows, so coverage may fall short. Widen bounds or mend the labels.",
            stacklevel=2,
        )

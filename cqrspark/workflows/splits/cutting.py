"""Cutting rows into parts of exact sizes, in a way that no partitioning or retry can change.

Every row gets a *position* that depends on nothing but its content and the seed. The parts are
ranges of positions, and exact selection finds the cuts that give each its size. The position is

- with `time_col`, the row's time;
- with only `key_cols`, a draw from the key's hash;
- otherwise, a draw from the row's hash and its copy number among identical rows. Which copy gets
  which number does not matter, since the copies cannot be told apart.
"""

from collections.abc import Awaitable
from typing import NamedTuple

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.ranks import part_ends
from cqrspark.errors import SourceChangedError
from cqrspark.spark.aggregates import aggregate
from cqrspark.spark.caching import Cache
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.deferred import together
from cqrspark.spark.expressions import opaque
from cqrspark.spark.selection.ranks import select_ranks
from cqrspark.workflows.rows.labelled import LabelledRows

# So many hashes of repeated rows fit a broadcast join. With more, every row is shuffled.
_MAX_BROADCAST_HASHES = 2_000_000
# A row's copies are numbered so many at a time, so that a billion need no array of that length.
_COPIES_PER_CHUNK = 100_000
# Fewer rows than these do not repay the start of a task.
_ROWS_PER_TASK = 50_000
_NO_ROWS = RowChecksum(0, 0)


class Cut(NamedTuple):
    """A table's usable rows in four parts, and two unions of them.

    Attributes:
        training: The rows that the learner sees.
        surplus: The rows that only the cap keeps from training.
        beside_surplus: The rows that are neither of those, nor held out.
        held_out: The rows that the fit never sees.
        calibration: `beside_surplus`, and without a time the surplus too. With a time the surplus
            is old, and would spoil a calibration on the latest rows.
        history: All but the held-out rows.
        dropped: The number of rows that are not usable.
    """

    training: Part
    surplus: Part
    beside_surplus: Part
    held_out: Part
    calibration: Part
    history: Part
    dropped: int


async def cut_rows(
    rows: LabelledRows,
    train_fraction: float,
    test_fraction: float,
    cap: Awaitable[int] | None,
    seed: int,
    cache: Cache,
) -> Cut:
    """Cut the usable rows into their parts. Only hashes and repeated rows are shuffled.

    Args:
        train_fraction: The share that trains, of the rows that are not held out.
        test_fraction: The share that is held out.
        cap: Gives the most rows that may train. It shares the first query.
        cache: Keeps the narrow table of hashes, which the parts' frames go on reading.
    """
    by_time, by_row = bool(rows.schema.time), not (rows.schema.time or rows.schema.has_keys)
    if by_row:
        census = cache(rows.every.groupBy("hash").agg(F.count("*").alias("copies")))
    else:
        census = cache(
            rows.every.select("hash", "time" if by_time else "key", F.lit(1).alias("copies"))
        )
    copies, is_usable = F.col("copies"), F.col("hash").isNotNull()
    is_repeated = is_usable & (copies > 1)
    figures = (
        *RowChecksum.columns(copies),
        F.sum(copies),
        F.count_if(is_repeated),
        F.sum(F.when(is_repeated, copies)),
    )
    (*sums, total, repeated, twins), most = await together(aggregate(census, *figures), cap)
    usable = RowChecksum.read(*sums)

    # `light` has only the positions, and `full` has every column beside them.
    light = census.where(is_usable)
    if by_row:
        light = _in_few_tasks(light, usable.rows)
        light = _by_copy(_each_copy(light) if repeated else _only_copy(light), seed)
        full = _by_copy(_numbered(rows.usable, census.where(is_repeated), repeated, twins), seed)
    else:
        position = F.col("time") if by_time else _draw(seed, "key")
        light, full = (frame.withColumn("position", position) for frame in (light, rows.usable))

    training, kept = part_ends(usable.rows, train_fraction, test_fraction)
    ends = [training if by_time else min(training, most or training), training, kept]
    first, early, before_test = await _below_ranks(light, "position", ends, usable.rows)
    tests = [first, ~first & early, ~early & before_test, ~before_test]
    if set(ends) <= {0, usable.rows}:  # One part has every row, as in most backtests.
        checksums = [usable if size else _NO_ROWS for size in np.diff([0, *ends, usable.rows])]
    else:
        checksums = await _checksums(light, tests)
    if RowChecksum.total(checksums) != usable:
        raise SourceChangedError
    calibration = Part(full.where(~first & before_test), RowChecksum.total(checksums[1:3]))

    if most and (earlier := checksums[0].rows) > most:  # By time, a lot decides who trains.
        light, drawn = (frame.withColumn("lot", _draw(seed, "hash")) for frame in (light, full))
        (is_drawn,) = await _below_ranks(light.where(early), "lot", [most], earlier)
        tests[:2], full = (early & is_drawn, early & ~is_drawn), drawn
        checksums[:2] = await _checksums(light, tests[:2])
    trains, surplus, beside_surplus, held_out = map(Part, map(full.where, tests), checksums)
    history = Part(full.where(before_test), RowChecksum.total(checksums[:3]))
    dropped = (total or 0) - usable.rows
    return Cut(trains, surplus, beside_surplus, held_out, calibration, history, dropped)


async def all_calibrate(rows: LabelledRows) -> Cut:
    """The cut that needs no positions: every usable row calibrates."""
    part, dropped = await rows.counted()
    nothing = Part(rows.usable.limit(0), _NO_ROWS)
    return Cut(nothing, nothing, part, nothing, part, part, dropped)


def _draw(seed: int, *names: str) -> Column:
    """A uniform draw from 53 bits, which a double holds exactly."""
    mixed = F.xxhash64(F.lit(seed).cast("long"), *(F.col(name).cast("long") for name in names))
    return opaque(F.shiftrightunsigned(mixed, 11).cast("double"))


def _by_copy(frame: DataFrame, seed: int) -> DataFrame:
    return frame.withColumn("position", _draw(seed, "hash", "copy")).drop("copy", "copies")


def _numbered(rows: DataFrame, repeats: DataFrame, repeated: int, copies: int) -> DataFrame:
    """The rows with their copy numbers. Features are shuffled only for rows that have copies.

    `repeats` has the hashes of those. There are so many `repeated` hashes, of so many `copies`.
    """

    def numbered(frame: DataFrame) -> DataFrame:
        return _each_copy(frame.groupBy(*frame.columns).agg(F.count("*").alias("copies")))

    if not repeated:
        return _only_copy(rows)
    if repeated > _MAX_BROADCAST_HASHES:
        return numbered(rows)
    hashes = F.broadcast(repeats.select("hash"))
    rows = rows.withColumn("hash", opaque(F.col("hash")))
    singles = _only_copy(rows.join(hashes, "hash", "anti"))
    twins = numbered(rows.join(hashes, "hash", "semi"))
    return singles.unionByName(_in_few_tasks(twins, copies))


def _in_few_tasks(frame: DataFrame, rows: int) -> DataFrame:
    """A frame just after a shuffle. Spark does not join small partitions if a cache reads them."""
    return frame.coalesce(1 + rows // _ROWS_PER_TASK)


def _only_copy(frame: DataFrame) -> DataFrame:
    return frame.drop("copies").withColumn("copy", F.lit(0).cast("long"))


def _each_copy(counted: DataFrame) -> DataFrame:
    last, chunk = F.col("copies") - 1, F.col("chunk")
    chunks = F.sequence(F.lit(0), last, F.lit(_COPIES_PER_CHUNK))
    numbers = F.sequence(chunk, F.least(chunk + _COPIES_PER_CHUNK - 1, last))
    exploded = counted.withColumn("chunk", F.explode(chunks)).withColumn("copy", F.explode(numbers))
    return exploded.drop("chunk", "copies")


async def _below_ranks(frame: DataFrame, name: str, counts: list[int], rows: int) -> list[Column]:
    """For each count, a test that the first so many rows pass, or fewer if the cut meets a tie."""
    wanted = sorted({count for count in counts if 0 < count < rows})
    ranks = np.array(wanted, np.int64)[:, None] + 1
    cuts = (await select_ranks(frame, [name] * len(wanted), ranks, np.array([rows])))[:, 0]
    tests = {count: F.col(name) < float(cut) for count, cut in zip(wanted, cuts, strict=True)}
    return [tests.get(count, F.lit(count > 0)) for count in counts]


async def _checksums(frame: DataFrame, tests: list[Column]) -> list[RowChecksum]:
    return await together(*(RowChecksum.of(frame, test.cast("long")) for test in tests))

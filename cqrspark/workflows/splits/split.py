"""Which rows train, which calibrate and which are held out.

Every row gets a *position* that depends on nothing but its content and the seed, so no
partitioning, retry or recomputation can move it. The parts are ranges of positions, and exact
selection finds the cuts that give each part its size. The position is

- with `time_col`, the row's time;
- with only `key_cols`, a draw from the key's hash;
- otherwise, a draw from the row's hash and its copy number among identical rows. Which copy gets
  which number does not matter, since the copies cannot be told apart.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.ranks import part_ends
from cqrspark.errors import SourceChangedError
from cqrspark.spark import caching
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.expressions import opaque
from cqrspark.spark.selection.ranks import select_ranks
from cqrspark.workflows.rows.labelled import LabelledRows

_MAX_BROADCAST_HASHES = 2_000_000
_COPIES_PER_CHUNK = 100_000


@dataclass(frozen=True)
class Split:
    training: Part
    calibration: Part
    held_out: Part
    dropped: int  # rows without a usable label
    unused: int  # earlier rows beyond the cap, with `time_col`
    # The rows that only the cap keeps from training. They are unused, or part of `calibration`.
    surplus: Part | None = None
    beside_surplus: Part | None = None  # the other calibration rows
    for_entities: int = 0  # the surplus, once it has gone into entities
    history: Part | None = None  # all but the held-out rows

    def changed(self, change: Callable[[DataFrame], DataFrame]) -> "Split":
        """With more columns in every part but the held-out one."""
        names = ("training", "calibration", "surplus", "beside_surplus", "history")
        parts = {name: part for name in names if (part := getattr(self, name))}
        return replace(self, **{n: replace(p, frame=change(p.frame)) for n, p in parts.items()})

    @property
    def counts(self) -> dict[str, int]:
        parts = {name: getattr(self, name) for name in ("training", "calibration", "held_out")}
        sizes = {name: part.tally.rows for name, part in parts.items()}
        sizes |= {"dropped": self.dropped, "unused": self.unused}
        return {**sizes, "for_entities": self.for_entities} if self.for_entities else sizes


def whole(rows: LabelledRows) -> Split:
    """Every usable row calibrates."""
    usable, checksum, total = rows.every.agg(*RowChecksum.columns(), F.count("*")).collect()[0]
    nothing = Part(rows.usable.limit(0), RowChecksum(0, 0))
    every_row = Part(rows.usable, RowChecksum.read(usable, checksum))
    return Split(nothing, every_row, nothing, total - usable, 0)


@contextmanager
def split(
    rows: LabelledRows, train_fraction: float, cap: int | None, test_fraction: float, seed: int
) -> Iterator[Split]:
    """The parts can be used inside the block, which keeps the table of hashes cached."""
    cut_by = next((name for name in ("time", "key") if name in rows.usable.columns), None)
    if cut_by:
        census = rows.every.select("hash", cut_by, F.lit(1).alias("copies"))
    else:
        census = rows.every.groupBy("hash").agg(F.count("*").alias("copies"))
    with caching.cached(census) as census:
        copies = F.col("copies")
        repeats = F.col("hash").isNotNull() & (copies > 1)
        usable, checksum, total, repeated = census.agg(
            *RowChecksum.columns(copies), F.sum(copies), F.count_if(repeats)
        ).collect()[0]
        light = census.where(F.col("hash").isNotNull())
        if cut_by:
            position = F.col("time") if cut_by == "time" else _draw(seed, "key")
            light, full = (f.withColumn("position", position) for f in (light, rows.usable))
        else:
            light = _by_copy(_each_copy(light) if repeated else _only_copy(light), seed)
            full = _by_copy(_numbered(rows.usable, census.where(repeats), repeated), seed)

        training, kept = part_ends(usable, train_fraction, test_fraction)
        capped = training if cut_by == "time" else min(training, cap or training)
        first, early, before_test = _below_ranks(
            light, "position", [capped, training, kept], usable
        )
        tests = [first, ~first & early, ~early & before_test, ~before_test]
        tallies = _tallies(light, tests)
        if RowChecksum.total(tallies) != RowChecksum.read(usable, checksum):
            raise SourceChangedError

        calibrating, unused = (~first & before_test, RowChecksum.total(tallies[1:3])), 0
        if cap and (earlier := tallies[0].rows) > cap:
            # Old rows would spoil a calibration on the latest ones, so the surplus goes unused.
            light, full = (f.withColumn("lot", _draw(seed, "hash")) for f in (light, full))
            drawn = _below_ranks(light.where(early), "lot", [cap], earlier)[0]
            tests[:2] = early & drawn, early & ~drawn
            tallies[:2] = _tallies(light, tests[:2])
            unused = tallies[1].rows
        train, surplus, beside, held_out = map(Part, map(full.where, tests), tallies)
        calibration = Part(full.where(calibrating[0]), calibrating[1])
        parts = Split(train, calibration, held_out, (total or 0) - usable, unused)
        parts = replace(
            parts, history=Part(full.where(before_test), RowChecksum.total(tallies[:3]))
        )
        yield (
            replace(parts, surplus=surplus, beside_surplus=beside) if surplus.tally.rows else parts
        )


def _draw(seed: int, *names: str) -> Column:
    """A uniform draw from 53 bits, which a double holds exactly."""
    mixed = F.xxhash64(F.lit(seed).cast("long"), *(F.col(name).cast("long") for name in names))
    return opaque(F.shiftrightunsigned(mixed, 11).cast("double"))


def _by_copy(frame: DataFrame, seed: int) -> DataFrame:
    return frame.withColumn("position", _draw(seed, "hash", "copy")).drop("copy", "copies")


def _numbered(rows: DataFrame, repeats: DataFrame, repeated: int) -> DataFrame:
    """The rows with their copy numbers. Features are shuffled only for rows that have copies."""

    def numbered(frame: DataFrame) -> DataFrame:
        return _each_copy(frame.groupBy(*frame.columns).agg(F.count("*").alias("copies")))

    if not repeated:
        return _only_copy(rows)
    if repeated > _MAX_BROADCAST_HASHES:
        return numbered(rows)
    hashes = F.broadcast(repeats.select("hash"))
    rows = rows.withColumn("hash", opaque(F.col("hash")))
    singles = _only_copy(rows.join(hashes, "hash", "anti"))
    return singles.unionByName(numbered(rows.join(hashes, "hash", "semi")))


def _only_copy(frame: DataFrame) -> DataFrame:
    return frame.drop("copies").withColumn("copy", F.lit(0).cast("long"))


def _each_copy(counted: DataFrame) -> DataFrame:
    # In chunks, so that a row with a billion copies never needs an array of that length.
    last, chunk = F.col("copies") - 1, F.col("chunk")
    chunks = F.sequence(F.lit(0), last, F.lit(_COPIES_PER_CHUNK))
    numbers = F.sequence(chunk, F.least(chunk + _COPIES_PER_CHUNK - 1, last))
    exploded = counted.withColumn("chunk", F.explode(chunks)).withColumn("copy", F.explode(numbers))
    return exploded.drop("chunk", "copies")


def _below_ranks(frame: DataFrame, name: str, counts: list[int], rows: int) -> list[Column]:
    """For each count, a test that the first so many rows pass, or fewer if the cut meets a tie."""
    wanted = sorted({count for count in counts if 0 < count < rows})
    ranks = np.array(wanted, np.int64)[:, None] + 1
    cuts = select_ranks(frame, [name] * len(wanted), ranks, np.array([rows]))[:, 0]
    tests = {count: F.col(name) < float(cut) for count, cut in zip(wanted, cuts, strict=True)}
    return [tests.get(count, F.lit(count > 0)) for count in counts]


def _tallies(frame: DataFrame, tests: list[Column]) -> list[RowChecksum]:
    sums = frame.agg(
        *(c for test in tests for c in RowChecksum.columns(test.cast("long")))
    ).collect()[0]
    return [RowChecksum.read(*sums[i : i + 2]) for i in range(0, len(sums), 2)]

"""A labelled table reduced to what fitting needs, under plain column names.

x0, x1, ...  the model's inputs          group   the group's key, with `group_cols`
label        the label                   key     a hash of `key_cols`
hash         of all the other columns    time    the row's place in time, with `time_col`
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.engine.columns import Columns, finite
from cqrspark.engine.encoding import Feature, check_width
from cqrspark.engine.fitted import group_key
from cqrspark.errors import DataError
from cqrspark.progress import log
from cqrspark.settings import Settings

CHECKSUM_MODULUS = 2**31


class Tally(NamedTuple):
    """A count and a sum of hashes: equal for equal sets of rows, in any order."""

    rows: int
    checksum: int

    @staticmethod
    def columns(copies: Column | None = None) -> list[Column]:
        """Aggregates over the rows whose `hash` is not null."""
        term = F.pmod(F.col("hash"), F.lit(CHECKSUM_MODULUS))
        copies = F.lit(1) if copies is None else copies
        sums = {"rows": F.when(term.isNotNull(), copies), "checksum": term * copies}
        return [F.coalesce(F.sum(value), F.lit(0)).alias(name) for name, value in sums.items()]

    @classmethod
    def of(cls, frame: DataFrame) -> "Tally":
        return cls(*frame.agg(*cls.columns()).collect()[0])


@dataclass(frozen=True)
class LabelledRows:
    every: DataFrame  # `hash` is null for a row that cannot be used
    features: tuple[Feature, ...]
    usable: DataFrame

    @classmethod
    def of(
        cls, frame: DataFrame, settings: Settings, features: Sequence[Feature], time_zone: str
    ) -> "LabelledRows":
        columns = Columns(frame)
        values = {f"x{i}": columns.feature(f, time_zone) for i, f in enumerate(features)}
        values["label"] = columns.number(settings.label_col, "label_col")
        needed = list(values) if settings.quantile_cols else ["label"]
        # The hash skips nulls, and (1, null) is not (null, 1). So a null number becomes NaN, which
        # the learners treat alike, and any other null is hashed as a flag.
        kinds = {f"x{i}": feature.kind for i, feature in enumerate(features)}
        nullable = [name for name, kind in kinds.items() if kind in ("text", "vector")]
        for name in values.keys() - nullable:
            values[name] = _null_as_nan(values[name])
        for name, feature in zip(kinds, features, strict=True):
            if getattr(columns.field(feature.name, "a feature").dataType, "containsNull", False):
                values[name] = F.transform(values[name], _null_as_nan)
        if settings.group_cols:
            values["group"] = columns.key(settings.group_cols, "group_cols")
        if settings.time_col:
            # A row without a time counts as the oldest.
            values["time"] = F.coalesce(columns.time(settings.time_col), F.lit(float("-inf")))
        parts = [*map(F.isnull, nullable), *map(F.col, values)]
        if settings.key_cols:
            values["key"] = columns.key(settings.key_cols, "key_cols")
        plain = frame.select(*(value.alias(name) for name, value in values.items()))
        if settings.key_cols:
            # Rows without any key have nothing in common, so each is its own key.
            keyless = F.col("key") == group_key([None] * len(settings.key_cols))
            key = F.when(keyless, F.xxhash64(*parts)).otherwise(F.xxhash64("key"))
            plain, parts = plain.withColumn("key", key), [*parts, F.col("key")]

        usable = F.lit(True)
        for name in needed:
            usable &= finite(F.col(name))
        row_hash = F.xxhash64(*parts)
        return cls(
            plain.withColumn("hash", F.when(usable, row_hash)),
            tuple(features),
            plain.where(usable).withColumn("hash", row_hash),
        )

    def inputs(self, features: Sequence[Feature]) -> list[str]:
        """The plain names of some of the features."""
        positions = {feature.name: i for i, feature in enumerate(self.features)}
        return [f"x{positions[feature.name]}" for feature in features]


def _null_as_nan(value: Column) -> Column:
    return F.coalesce(value, F.lit(float("nan")))


def measure_vectors(frame: DataFrame, features: Sequence[Feature], chosen: bool) -> list[Feature]:
    """Give each vector its length. One without a fixed length is dropped, unless `chosen`."""
    vectors = [feature for feature in features if feature.kind == "vector"]
    columns = Columns(frame)
    sizes = [F.array_size(columns.feature(vector, "UTC")) for vector in vectors]
    found = frame.agg(*(F.array(F.min(size), F.max(size)) for size in sizes)).collect()[0]
    lengths = dict(zip(vectors, found, strict=True))
    kept = []
    for feature in features:
        shortest, longest = lengths.get(feature, (0, 0))
        if feature.kind != "vector" or (shortest and shortest == longest):
            kept.append(replace(feature, length=longest))
        elif chosen:
            raise DataError(
                f"Column {feature.name!r} holds from {shortest or 0} to {longest or 0} values a "
                "row, and a feature needs one fixed length. Pad it or take it out of feature_cols."
            )
        else:
            log.info("Not a feature: %r has no fixed length", feature.name)
    check_width(kept)
    return kept

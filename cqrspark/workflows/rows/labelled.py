"""A labelled table reduced to what fitting needs, under plain column names.

x0, x1, ...  the model's inputs          group   the group as text, with `group_cols`
label        the label                   key     a hash of `key_cols`
hash         of all the other columns    time    the row's place in time, with `time_col`
weight       with `weight_col`           bundle  a hash of `total_cols`, or null if they all are
                                         clock   the time on the wall clock, or null
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import KINDS, kind_of
from cqrspark.diagnostics.time.reading import check_times, find_time_format
from cqrspark.errors import SettingsError
from cqrspark.saved.contents import ModelContents
from cqrspark.scoring.weights import check_weights
from cqrspark.settings import Settings
from cqrspark.spark import runtime, shipping
from cqrspark.spark.expressions import finite
from cqrspark.transforms.series.ids import with_series_ids
from cqrspark.workflows.rows import features as feature_choice
from cqrspark.workflows.rows.keys import bundle_column, check_keys_fit_bundles, key_columns
from cqrspark.workflows.score.dataframe import with_outputs


@dataclass(frozen=True)
class LabelledRows:
    every: DataFrame  # `hash` is null for a row that cannot be used
    features: tuple[Feature, ...]
    usable: DataFrame
    time_zone: str
    time_type: str | None = None  # of `time_col`: "number", or the name of its Spark type
    time_format: str | None = None  # of its numbers or texts, as a key of `FORMATS`

    @classmethod
    def of(
        cls,
        frame: DataFrame,
        settings: Settings,
        features: Sequence[Feature],
        time_zone: str,
        time_format: str | None = None,
        is_batch: bool = False,
    ) -> "LabelledRows":
        """Saved models know a batch by its checksum, which leaves out the key and the time."""
        columns = Columns(frame)
        values = {f"x{i}": columns.feature(f, time_zone) for i, f in enumerate(features)}
        values["label"] = columns.number(settings.label_col, "label_col")
        needed = [*(f"x{i}" for i in range(len(settings.quantile_cols or ()))), "label"]
        needed += ["x0"] if settings.point_col else []
        # The hash skips nulls, and (1, null) is not (null, 1). So a null number becomes NaN, which
        # the learners treat alike, and any other null is hashed as a flag.
        forms = {f"x{i}": KINDS[feature.kind].arrow_type for i, feature in enumerate(features)}
        nullable = [name for name, form in forms.items() if form != pa.float64()]
        for name in values.keys() - nullable:
            values[name] = _null_as_nan(values[name])
        for name, feature in zip(forms, features, strict=True):
            if getattr(columns.source(feature)[1], "containsNull", False):
                values[name] = F.transform(values[name], _null_as_nan)
        if settings.group_cols:
            values["group"] = columns.key(settings.group_cols, "group_cols")
        if settings.weight_col:
            values["weight"] = _null_as_nan(columns.number(settings.weight_col, "weight_col"))
        if settings.time_col:
            # A row without a time counts as the oldest.
            time = columns.time(settings.time_col, None, time_format)
            values["time"] = F.coalesce(time, F.lit(float("-inf")))
        parts = [
            *map(F.isnull, nullable),
            *(F.col(n) for n in values if n != "time" or not is_batch),
        ]
        if settings.time_col:
            values["clock"] = columns.time(settings.time_col, time_zone, time_format)
        if settings.total_cols:
            values["bundle"] = bundle_column(columns, settings.total_cols)
        if settings.tied_cols:
            values["key"] = columns.key(settings.tied_cols, "key_cols")
        plain = frame.select(*(value.alias(name) for name, value in values.items()))
        if settings.tied_cols:
            alone = F.coalesce(*(["bundle"] if settings.total_cols else []), F.xxhash64(*parts))
            keys = key_columns(F.col("key"), len(settings.tied_cols), alone)
            if not (is_batch or settings.quantile_cols or settings.time_col):
                del keys["keyless"]  # a split by key moves identical ones as one, so they count so
            plain = plain.withColumns(keys)
            parts += [] if is_batch else [F.col("key")]

        usable = F.col("weight") != 0 if settings.weight_col else F.lit(True)
        for name in needed:
            usable &= finite(F.col(name))
        row_hash = F.xxhash64(*parts)
        return cls(
            plain.withColumn("hash", F.when(usable, row_hash)),
            tuple(features),
            plain.where(usable).withColumn("hash", row_hash),
            time_zone,
            _time_type(columns, settings),
            time_format,
        )

    def check_weights(self, settings: Settings) -> None:
        if settings.weight_col:
            check_weights(self.usable, F.col("weight"), settings.weight_col)

    @property
    def is_calendar(self) -> bool:
        return self.time_type != "number" or bool(self.time_format)

    def where(self, test: Column) -> "LabelledRows":
        return replace(self, every=self.every.where(test), usable=self.usable.where(test))

    def inputs(self, features: Sequence[Feature]) -> list[str]:
        """The plain names of some of the features."""
        return self.named([feature.name for feature in features])

    def named(self, names: Sequence[str]) -> list[str]:
        positions = {feature.name.lower(): i for i, feature in enumerate(self.features)}
        return [f"x{positions[name.lower()]}" for name in names]

    def scored(self, model: ModelContents) -> DataFrame:
        """The usable rows with the model's output columns, which have no prefix here."""
        names = self.inputs(model.source.encoding.features)
        names += ["group"] if model.settings.group_cols else []
        names += ["weight"] if model.settings.weight_col else []
        handle = shipping.shipped(self.usable.sparkSession, model)
        return with_outputs(self.usable, [*map(F.col, names)], model, handle)


def labelled_rows(frame: DataFrame, settings: Settings) -> LabelledRows:
    """The rows with every column that may become a feature."""
    features = feature_choice.candidates(Columns(frame), settings)
    zone = runtime.conf(frame.sparkSession, "spark.sql.session.timeZone", "UTC")
    # Building the rows checks the rest of the schema, before the first job.
    rows = LabelledRows.of(frame, settings, features, zone)
    rows.check_weights(settings)
    check_keys_fit_bundles(frame, settings)
    chosen, time_format = features, None
    if name := settings.time_col:
        time_format = find_time_format(frame, name, zone)
        check_times(frame, name, time_format)
        _check_horizon(Columns(frame), settings, rows.is_calendar, time_format)
    if name and time_format:
        chosen = [
            replace(f, kind=time_format, spelling=zone) if f.name.lower() == name.lower() else f
            for f in chosen
        ]
    chosen = feature_choice.confirmed(frame, settings, chosen, time_format)
    chosen = with_series_ids(frame, settings, chosen)
    if chosen == features and not time_format:
        return rows
    return LabelledRows.of(frame, settings, chosen, zone, time_format)


def _time_type(columns: Columns, settings: Settings) -> str | None:
    if not settings.time_col:
        return None
    found = columns.field(settings.time_col, "time_col").dataType
    return "number" if kind_of(found) == "number" else found.typeName()


def _check_horizon(
    columns: Columns, settings: Settings, is_calendar: bool, time_format: str | None
) -> None:
    """Times such as 20240301 take both kinds of horizon."""
    if settings.horizon and not time_format and is_calendar != isinstance(settings.horizon, str):
        name = settings.time_col or ""
        found = columns.field(name, "time_col").dataType.simpleString()
        wanted = "a length of time such as '7 days'" if is_calendar else "a number in its unit"
        raise SettingsError(
            f"time_col {name!r} is {found:.80}, so horizon needs {wanted}, and got "
            f"{settings.horizon!r}."
        )


def _null_as_nan(value: Column) -> Column:
    return F.coalesce(value, F.lit(float("nan")))

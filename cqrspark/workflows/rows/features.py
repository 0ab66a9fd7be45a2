"""Which columns a fit learns from. Text that looks like an id is dropped later, in encoding."""

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from cqrspark.data.columns import Columns
from cqrspark.data.encoding import check_width
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import KINDS, TIMES, kind_of
from cqrspark.data.text.categories import MOSTLY_DISTINCT
from cqrspark.errors import DataError
from cqrspark.progress import log
from cqrspark.settings import Settings
from cqrspark.spark.aggregates import aggregate
from cqrspark.warning import warn
from cqrspark.workflows.rows.not_features import bookkeeping, earlier_outputs

# Keys are only told apart as mostly distinct or not, so their count may have this relative error.
_COUNT_ERROR = 0.02


def candidate_features(columns: Columns, settings: Settings) -> list[Feature]:
    """The features that the settings and the columns' types allow. It starts no Spark job."""
    limits = [columns.field(name, "bounds", ["number"]) for name in settings.limit_cols if name]
    if settings.quantile_cols:
        given = [columns.field(n, "quantile_cols", ["number"]) for n in settings.quantile_cols]
        return [Feature(field.name, "number") for field in (*given, *limits)]
    excluded = {f.name for n in settings.exclude_cols or () for f in _named(columns, n, "exclude")}
    excluded.add(columns.field(settings.label_col, "label_col").name)
    point = (
        [columns.field(settings.point_col, "point_col", ["number"])] if settings.point_col else []
    )
    excluded.update(field.name for field in point)
    if settings.feature_cols:
        fields = [f for name in settings.feature_cols for f in _named(columns, name, "feature")]
    else:
        if settings.weight_col:  # A weight such as revenue may give the label away.
            excluded.add(columns.field(settings.weight_col, "weight_col", ["number"]).name)
        tops = sorted(columns.fields, key=lambda field: field.name)
        fields = [inner for field in tops for inner in _opened(columns, field)]
        outputs, predictions = earlier_outputs(field.name for field in fields)
        if outputs := [name for name in outputs if name not in (f.name for f in point)]:
            log.info("Not features: %s come from earlier scoring", ", ".join(outputs))
        for name in (name for name in predictions if name not in excluded):
            warn(
                f"{name!r} is a feature. If it comes from a model that trained on these rows, the "
                "intervals will be too narrow: put it in exclude_cols. If not, make it point_col."
            )
        excluded.update(outputs)
        roles = settings.time_col, *(settings.series_cols or ()), *(settings.group_cols or ())
        others = {field.name for field in fields if field.name not in (*roles, *excluded)}
        if added := bookkeeping(sorted(others)):
            log.info("Not features: %s only serve a tool's bookkeeping", ", ".join(added))
        excluded.update(added)
    # The series' columns and their time are features, whatever else is.
    if settings.series_cols and settings.time_col:
        kinds = ["number", "text", *TIMES]
        fields += [columns.field(name, "series_cols", kinds) for name in settings.series_cols]
        fields += [columns.field(settings.time_col, "time_col", kinds)]
    # Any `point_col` has to be the first feature.
    features = {field.name: Feature(field.name, "number") for field in point}
    for field in (field for field in fields if field.name not in excluded):
        if kind := kind_of(field.dataType):
            path, _ = columns.inner_fields.get(field.name, ((None,), None))
            features[field.name] = Feature(field.name, kind, parent=path[0])
        else:
            log.info("Not a feature: %r is %.80s", field.name, field.dataType.simpleString())
    features |= {field.name: Feature(field.name, "number") for field in limits}
    check_width(list(features.values()))
    return list(features.values())


def _opened(columns: Columns, field: StructField) -> list[StructField]:
    """A struct stands for its fields, under dotted names."""
    inner = columns.inner_fields.items()
    return [StructField(n, found) for n, (path, found) in inner if path[0] == field.name] or [field]


def _named(columns: Columns, name: str, role: str) -> list[StructField]:
    """A column, or the fields at or under a dotted name."""
    inner = [
        StructField(each, found)
        for each, (_, found) in columns.inner_fields.items()
        if f"{each}.".lower().startswith(f"{name}.".lower())
    ]
    if inner and (name not in columns or columns.field(name, role).dataType.typeName() == "struct"):
        return inner
    kinds = [n for n, kind in KINDS.items() if role == "feature" and not kind.is_read_from_text]
    return [columns.field(name, f"{role}_cols", kinds)]


async def confirmed_features(
    frame: DataFrame, settings: Settings, features: list[Feature], time_format: str | None
) -> list[Feature]:
    """Drop the candidates that the rows show to be keys, and give each vector its length.

    Only keys and vectors cost a query.
    """
    if settings.key_cols and not (settings.feature_cols or settings.quantile_cols):
        features = await _without_keys(frame, settings.key_cols, settings, features, time_format)
    if len(bundle := settings.total_cols or ()) == 1 and not (
        settings.feature_cols or settings.quantile_cols
    ):
        # A single column that names a bundle, such as an order's id, is treated as a key.
        features = await _without_keys(frame, bundle, settings, features, time_format)
    if any(feature.kind == "vector" for feature in features):
        features = await _measure_vectors(frame, features, chosen=bool(settings.feature_cols))
    check_width(features)
    return features


async def _without_keys(
    frame: DataFrame,
    key_cols: Sequence[str],
    settings: Settings,
    features: list[Feature],
    time_format: str | None,
) -> list[Feature]:
    """A key that many rows share, such as a customer, is no feature: new rows bring new ones.

    That does not hold for a key that names each row, such as store, product and day, or for one
    that comes back all the time. Its columns stay, unless one is an id by itself.
    """
    time_col = settings.time_col
    always = {name.lower() for name in (time_col, *(settings.series_cols or ())) if name}
    always |= {name.lower() for name in settings.limit_cols if name}
    names = {name.lower() for name in key_cols} - always
    keys = [feature for feature in features if feature.name.lower() in names]
    kept = []
    if keys and (time_col or len(key_cols) > 1 or keys[0].kind in TIMES):
        columns = Columns(frame)
        values = [columns.key(each, "key_cols") for each in (key_cols, *([k.name] for k in keys))]
        counts = (F.approx_count_distinct(value, _COUNT_ERROR) for value in values)
        rows, whole, *each = await aggregate(frame, F.count("*"), *counts)
        most = MOSTLY_DISTINCT * rows
        time = columns.time(time_col, None, time_format) if time_col else None
        if whole > most or (time is not None and await _come_back(frame, values[0], time)):
            kept = [k for k, n in zip(keys, each, strict=True) if n <= most or k.kind in TIMES]
    if kept:
        log.info("Keys that stay features: %s", _listed(kept))
    if dropped := [key for key in keys if key not in kept]:
        log.info("Not features: the keys %s", _listed(dropped))
    return [feature for feature in features if feature not in dropped]


async def _come_back(frame: DataFrame, key: Column, time: Column) -> bool:
    """Whether a row's key is, on average, present for over half of the table's time."""
    spans = frame.groupBy(key.alias("key")).agg(
        F.count("*").alias("rows"), F.min(time).alias("first"), F.max(time).alias("last")
    )
    test = "2 * sum(rows * (last - first)) > sum(rows) * (max(last) - min(first))"
    return bool((await aggregate(spans, F.expr(test)))[0])


def _listed(features: Sequence[Feature]) -> str:
    return ", ".join(feature.name for feature in features)


async def _measure_vectors(
    frame: DataFrame, features: Sequence[Feature], chosen: bool
) -> list[Feature]:
    """Give each vector its length. One without a fixed length is dropped, unless `chosen`."""
    vectors = [feature for feature in features if feature.kind == "vector"]
    columns = Columns(frame)
    sizes = [F.array_size(columns.feature(vector, "UTC")) for vector in vectors]
    found = await aggregate(frame, *(F.array(F.min(size), F.max(size)) for size in sizes))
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
    return kept

"""The first step of an evaluation: a scored table under the plain names of a `Schema`."""

from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.schema import Schema
from cqrspark.data.time.timing import Timing
from cqrspark.saved.contents import ModelContents
from cqrspark.settings import Settings
from cqrspark.workflows.rows.keys import bundle_column, key_columns
from cqrspark.workflows.rows.labelled import LabelledRows
from cqrspark.workflows.score.dataframe import with_plain_outputs


@dataclass(frozen=True)
class ScoredTable:
    """Rows with their `label` and the model's numeric outputs, which have no prefix here.

    Attributes:
        frame: If the schema has a time, the column `time` is on the wall clock.
        schema: Its features are those of the model that the table still has.
        timing: The model's, if the rows' time is its `time_col`.
        rows_per_key: How many rows count as one, if the table lacks the model's keys.
        whole_table: If these are held-out rows, all the rows that they were taken from.
    """

    frame: DataFrame
    schema: Schema
    timing: Timing | None
    rows_per_key: float = 1.0
    whole_table: DataFrame | None = None


def number_columns(settings: Settings) -> list[str]:
    """The output columns that an evaluation reads, without the prefix."""
    return [name for name, output in settings.all_outputs.items() if not output.words]


def was_scored(columns: Columns, model: ModelContents) -> bool:
    """Whether a user's table holds the model's output columns already."""
    settings, inputs = model.settings, model.source.encoding.names
    added = (settings.output_prefix + n for n in number_columns(settings) if n in settings.outputs)
    return all(name in columns and name not in inputs for name in added)


def scored_table(
    frame: DataFrame,
    model: ModelContents,
    time_col: str | None,
    keys: tuple[str, ...] | None,
    rows_per_key: float,
) -> ScoredTable:
    """Reduce a user's table that has the output columns. It may lack some of the inputs.

    Args:
        time_col: The column that sets the report's periods, in place of the model's own.
        keys: The model's keys if the table has them. With `rows_per_key`, see `keys_to_count`.
    """
    settings, encoding, columns = model.settings, model.source.encoding, Columns(frame)
    features = tuple(feature for feature in encoding.features if columns.has(feature))
    groups, bundles = (
        names if names and all(name in columns for name in names) else None
        for names in (settings.group_cols, settings.total_cols)
    )
    values = {"label": columns.number(settings.label_col, "label_col")}
    for name in number_columns(settings):
        values[name] = columns.number(settings.output_prefix + name, "a scored column")
    values |= {f"x{i}": columns.feature(f, encoding.time_zone) for i, f in enumerate(features)}
    if groups:
        values["group"] = columns.key(groups, "group_cols")
    if settings.weight_col:
        values["weight"] = columns.number(settings.weight_col, "weight_col")
    if bundles:
        values["bundle"] = bundle_column(columns, bundles)
    if keys:
        values |= key_columns(columns.key(keys, "key_cols"), len(keys), F.lit(0))

    time, timing = None, None
    if not time_col and settings.time_col and settings.time_col in columns:
        time_col = settings.time_col
    if time_col:
        is_own = time_col.lower() == (settings.time_col or "").lower()
        time_format, timing = (model.time_format, model.timing) if is_own else (None, None)
        values["time"] = columns.time(time_col, encoding.time_zone, time_format)
        time = columns.time_column(time_col, time_format, encoding.time_zone)
    schema = Schema(
        features,
        encoding.time_zone,
        time,
        has_groups=bool(groups),
        has_weights=bool(settings.weight_col),
        has_keys=bool(keys),
        has_keyless=bool(keys),
        has_bundles=bool(bundles),
    )
    rows = frame.select(*(value.alias(name) for name, value in values.items()))
    return ScoredTable(rows, schema, timing, rows_per_key)


def held_out_table(rows: LabelledRows, model: ModelContents) -> ScoredTable:
    """Score the rows that a fit has kept from the model, which are given as the `usable` ones."""
    schema, features = rows.schema, model.source.encoding.features
    has_keys = schema.has_keys and bool(model.settings.counted_keys)
    own = replace(schema, features=features, has_keys=has_keys)
    own = replace(own, has_keyless=has_keys and schema.has_keyless)
    names = own.batch(str, (), "label", "group", "weight", "key").columns()
    names += ["keyless"] * own.has_keyless + ["bundle"] * own.has_bundles
    columns = [F.col(name) for name in (*names, *number_columns(model.settings))]
    columns += [F.col(schema.column_of(f.name)).alias(f"x{i}") for i, f in enumerate(features)]
    columns += [F.col("clock").alias("time")] if schema.time else []
    frame = with_plain_outputs(rows.usable, schema, model).select(*columns)
    return ScoredTable(frame, own, model.timing, whole_table=rows.every)

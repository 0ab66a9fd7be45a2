"""A pandas frame's columns in their Arrow forms, the same as `columns.py` gives from Spark."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

from cqrspark.data.ids import id_from_pandas
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import KINDS
from cqrspark.errors import DataError, suggestion


def pandas_numbers(frame: pd.DataFrame, name: str, role: str) -> pa.Array:
    """A numeric column as Arrow doubles. `role` says in an error what the column is for."""
    series = pandas_column(frame, name, role)
    values = (
        pa.nulls(len(series), pa.float64())
        if series.isna().all()
        else KINDS["number"].from_pandas(series, "UTC")
    )
    if values is None:
        raise DataError(f"Column {name!r} ({role}) has to be a number. Convert it.")
    return values


def pandas_source(frame: pd.DataFrame, feature: Feature) -> pd.Series:
    """The series that holds a feature, which may be a field of a struct.

    A struct comes as dicts or Rows, or flat under dotted names as from `json_normalize`.
    """
    if not feature.parent or feature.name.lower() in (str(name).lower() for name in frame.columns):
        return pandas_column(frame, feature.name)
    path = feature.name[len(feature.parent) + 1 :].lower()
    structs = pandas_column(frame, feature.parent)
    found = [_field(struct, path) for struct in structs]
    if structs.notna().any() and not any(found):
        raise DataError(
            f"Column {feature.parent!r} has no field {path!r} (an input of the model). Give it as "
            f"in training, or add a column {feature.name!r}."
        )
    return pd.Series([each[0] if each else None for each in found], dtype=object)


def _field(struct: Any, path: str) -> list[Any]:
    """The value at a dotted path, in a list that is empty if there is none."""
    fields = struct.asDict() if hasattr(struct, "asDict") else struct
    for key, value in fields.items() if isinstance(fields, Mapping) else ():
        name = str(key).lower()
        if name == path or (value is None and path.startswith(f"{name}.")):
            return [value]
        if path.startswith(f"{name}.") and (inner := _field(value, path[len(name) + 1 :])):
            return inner
    return []


def pandas_column(frame: pd.DataFrame, name: str, role: str = "an input of the model") -> pd.Series:
    """The one column of this name, in any case. One of codes or views becomes its plain values.

    Raises `DataError`, which names the `role`, if there is none. Several are an error too.
    """
    matches = [column for column in frame.columns if str(column).lower() == name.lower()]
    if len(matches) > 1:
        raise DataError(f"The frame has several columns {name!r}. Rename or drop one.")
    if not matches:
        hint = suggestion(name, map(str, frame.columns))
        raise DataError(f"The frame has no column {name!r} ({role}). {hint}")
    series = frame[matches[0]]
    if str(getattr(series.dtype, "pyarrow_dtype", "")).startswith(("dictionary", "string_view")):
        return pd.Series(pa.array(series).to_pylist(), series.index, object, series.name)
    return series.astype(object) if isinstance(series.dtype, pd.CategoricalDtype) else series


def pandas_feature(series: pd.Series, feature: Feature, time_zone: str) -> pa.Array:
    """A feature's series in its Arrow form. Raises `DataError` if it is of another kind."""
    kind = KINDS[feature.kind]
    if series.isna().all():
        return pa.nulls(len(series), kind.arrow_type)
    was = f"Column {feature.name!r} was {kind.described.removeprefix('a ')} in training, and"
    try:
        series = id_from_pandas(feature, series) if feature.is_id else series
        values = kind.from_pandas(series, time_zone)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{was} now holds a value of another kind ({error!s:.100}). Convert it."
        ) from None
    if values is None:
        raise DataError(f"{was} is now {pd.api.types.infer_dtype(series)}. Convert it.")
    return values

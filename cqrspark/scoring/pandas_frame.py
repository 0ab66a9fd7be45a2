"""Scoring a pandas frame without Spark."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cqrspark.contents.model_contents import ModelContents
from cqrspark.errors import DataError, suggestion
from cqrspark.features.encoding import Encoding
from cqrspark.features.ids import id_from_pandas
from cqrspark.features.key_text import group_key, key_from_pandas
from cqrspark.features.kind import Feature
from cqrspark.features.kinds import KINDS
from cqrspark.features.spelt import unreadable_sentence
from cqrspark.outputs.listed import PROBABILITY, output_columns
from cqrspark.outputs.output import Output
from cqrspark.scoring.batch import batch_outputs
from cqrspark.scoring.decisions import (
    distribution_in,
    limit_names,
    probabilities,
    row_moments,
    total_outputs,
    totals_in,
)
from cqrspark.scoring.past_horizon import PastHorizon, watched_timing
from cqrspark.scoring.unreadable import unreadable_in
from cqrspark.warning import warn


def pandas_outputs(model: ModelContents, frame: pd.DataFrame) -> pd.DataFrame:
    """The new columns alone, on the index of `frame`."""
    settings = model.settings
    results = _spelt(batch_outputs(model, _inputs(model, frame)), settings.outputs)
    return pd.DataFrame(results, index=frame.index).add_prefix(settings.output_prefix)


def pandas_probability(
    model: ModelContents, frame: pd.DataFrame, threshold: float | str
) -> pd.Series:
    distribution_in(model)
    if isinstance(threshold, str):
        given = _numbers(frame, threshold, "threshold")
    else:
        given = pa.array(np.full(len(frame), threshold))
    found = probabilities(model, [*_inputs(model, frame), given])[PROBABILITY]
    return pd.Series(found, frame.index, name=model.settings.output_prefix + PROBABILITY)


def pandas_totals(model: ModelContents, frame: pd.DataFrame) -> pd.DataFrame:
    totals_in(model)
    settings, features = model.settings, len(model.source.encoding.features)
    keys = [_column(frame, name) for name in settings.total_cols or ()]
    texts = key_from_pandas(keys).to_numpy(zero_copy_only=False)
    bundles, inputs = (
        pd.factorize(texts)[0],
        _inputs(model, frame, with_groups=settings.totals_have_groups),
    )
    firsts, moments = (
        np.unique(bundles, return_index=True)[1],
        row_moments(model, inputs[:features]),
    )
    mean, deviation = moments["mean"], moments["deviation"]
    mean[texts == group_key([None] * len(keys))] = np.nan
    # In rising order, as Spark adds them.
    sums = [
        np.bincount(bundles[np.argsort(each)], np.sort(each))
        for each in (mean, deviation, deviation**2, *(moments[name] for name in limit_names(model)))
    ]
    rows = np.bincount(bundles)
    columns = [
        *map(pa.array, (rows, *sums)),
        *(each.take(pa.array(firsts)) for each in inputs[features:]),
    ]
    results = _spelt(total_outputs(model, columns), output_columns(settings.coverage))
    outputs = pd.DataFrame(results).add_prefix(settings.output_prefix)[settings.total_output_cols]
    named = pd.DataFrame({key.name: key.iloc[firsts].reset_index(drop=True) for key in keys})
    return pd.concat([named.assign(rows=rows), outputs], axis=1)


def _inputs(model: ModelContents, frame: pd.DataFrame, with_groups: bool = True) -> list[pa.Array]:
    encoding, settings = model.source.encoding, model.settings
    columns = [_feature(_source(frame, f), f, encoding.time_zone) for f in encoding.features]
    if counts := unreadable_in(encoding.features, columns):
        warn(unreadable_sentence(counts), raised=True)
    _warn_past_horizon(model, frame)
    if settings.group_cols and with_groups:
        columns.append(key_from_pandas([_column(frame, name) for name in settings.group_cols]))
    if settings.weight_col:
        columns.append(_numbers(frame, settings.weight_col, "weight_col"))
    return columns


def _warn_past_horizon(model: ModelContents, frame: pd.DataFrame) -> None:
    """`time_col` need not be a feature, so a frame may lack it, or hold something else there."""
    timing, name = watched_timing(model), model.settings.time_col or ""
    if not timing or sum(str(each).lower() == name.lower() for each in frame.columns) != 1:
        return
    zone = model.source.encoding.time_zone
    kind = model.time_format or ("timestamp_text" if timing.is_calendar else "number")
    time = Feature(name, kind, spelling=zone)
    try:
        form = _feature(_column(frame, name), time, zone)
    except DataError:
        return
    found = PastHorizon.of(Encoding((time,), zone).matrix([form])[:, 0], timing)
    if found.past:
        warn(found.warning(timing))


def _spelt(
    results: Mapping[str, np.ndarray], outputs: Mapping[str, tuple[Output, int | None]]
) -> dict[str, np.ndarray]:
    return {
        name: np.array(output.words, object)[results[name]] if output.words else results[name]
        for name, (output, _) in outputs.items()
    }


def _numbers(frame: pd.DataFrame, name: str, role: str) -> pa.Array:
    series = _column(frame, name, role)
    values = (
        pa.nulls(len(series), pa.float64())
        if series.isna().all()
        else KINDS["number"].from_pandas(series, "UTC")
    )
    if values is None:
        raise DataError(f"Column {name!r} ({role}) has to be a number. Convert it.")
    return values


def _source(frame: pd.DataFrame, feature: Feature) -> pd.Series:
    """A struct comes as dicts or Rows, or flat under dotted names as from `json_normalize`."""
    if not feature.parent or feature.name.lower() in (str(name).lower() for name in frame.columns):
        return _column(frame, feature.name)
    path = feature.name[len(feature.parent) + 1 :].lower()
    structs = _column(frame, feature.parent)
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


def _column(frame: pd.DataFrame, name: str, role: str = "an input of the model") -> pd.Series:
    matches = [column for column in frame.columns if str(column).lower() == name.lower()]
    if len(matches) > 1:
        raise DataError(f"The frame has several columns {name!r}. Rename or drop one.")
    if not matches:
        hint = suggestion(name, map(str, frame.columns))
        raise DataError(f"The frame has no column {name!r} ({role}). {hint}")
    series = frame[matches[0]]
    return series.astype(object) if isinstance(series.dtype, pd.CategoricalDtype) else series


def _feature(series: pd.Series, feature: Feature, time_zone: str) -> pa.Array:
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

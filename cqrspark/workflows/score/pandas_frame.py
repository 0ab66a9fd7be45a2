"""Scoring a pandas frame without Spark."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from cqrspark.conformal.outputs import PROBABILITY, Output, output_columns
from cqrspark.data.encoding import Encoding
from cqrspark.data.keys import group_key, key_from_pandas
from cqrspark.data.kind import Feature
from cqrspark.data.pandas_columns import (
    pandas_column,
    pandas_feature,
    pandas_numbers,
    pandas_source,
)
from cqrspark.data.text.parsed import unreadable_sentence
from cqrspark.data.text.unreadable import unreadable_in
from cqrspark.diagnostics.time.past_horizon import PastHorizon, watched_timing
from cqrspark.errors import DataError
from cqrspark.saved.contents import ModelContents
from cqrspark.warning import warn
from cqrspark.workflows.score.batch import (
    batch_outputs,
    distribution_in,
    limit_names,
    probabilities,
    row_moments,
    total_outputs,
    totals_in,
)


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
        given = pandas_numbers(frame, threshold, "threshold")
    else:
        given = pa.array(np.full(len(frame), threshold))
    found = probabilities(model, [*_inputs(model, frame), given])[PROBABILITY]
    return pd.Series(found, frame.index, name=model.settings.output_prefix + PROBABILITY)


def pandas_totals(model: ModelContents, frame: pd.DataFrame) -> pd.DataFrame:
    totals_in(model)
    settings, features = model.settings, len(model.source.encoding.features)
    keys = [pandas_column(frame, name) for name in settings.total_cols or ()]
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
    columns = [
        pandas_feature(pandas_source(frame, f), f, encoding.time_zone) for f in encoding.features
    ]
    if counts := unreadable_in(encoding.features, columns):
        warn(unreadable_sentence(counts), raised=True)
    _warn_past_horizon(model, frame)
    if settings.group_cols and with_groups:
        columns.append(
            key_from_pandas([pandas_column(frame, name) for name in settings.group_cols])
        )
    if settings.weight_col:
        columns.append(pandas_numbers(frame, settings.weight_col, "weight_col"))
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
        form = pandas_feature(pandas_column(frame, name), time, zone)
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

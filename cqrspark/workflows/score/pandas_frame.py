"""Scoring a pandas frame without Spark."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from cqrspark.conformal.columns import PROBABILITY, Output
from cqrspark.data.batch import Batch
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
from cqrspark.diagnostics.time.past_horizon import PastHorizon
from cqrspark.errors import DataError
from cqrspark.saved.contents import ModelContents
from cqrspark.transforms.series.state import SeriesState, warn_of_too_early
from cqrspark.warning import warn
from cqrspark.workflows.score.batch import (
    batch_outputs,
    distribution_in,
    limit_names,
    probabilities,
    row_moments,
    shown_total_columns,
    total_columns,
    total_outputs,
    totals_in,
)


def pandas_outputs(model: ModelContents, frame: pd.DataFrame) -> pd.DataFrame:
    """The new columns alone, on the index of `frame`."""
    settings = model.settings
    results = _with_words(batch_outputs(model, pandas_inputs(model, frame)), settings.outputs)
    return pd.DataFrame(results, index=frame.index).add_prefix(settings.output_prefix)


def pandas_probability(
    model: ModelContents, frame: pd.DataFrame, threshold: float | str
) -> pd.Series:
    """The probability that each label exceeds a number, or a column, on the index of `frame`."""
    distribution_in(model)
    found = probabilities(model, pandas_inputs(model, frame, threshold=threshold))
    name = model.settings.output_prefix + PROBABILITY
    return pd.Series(found[PROBABILITY], frame.index, name=name)


def pandas_totals(model: ModelContents, frame: pd.DataFrame) -> pd.DataFrame:
    """A row for each bundle: its `total_cols`, its `rows` and its outputs."""
    totals_in(model)
    settings = model.settings
    keys = [pandas_column(frame, name) for name in settings.total_cols or ()]
    texts = key_from_pandas(keys).to_numpy(zero_copy_only=False)
    bundles = pd.factorize(texts)[0]
    batch = pandas_inputs(model, frame, settings.totals_have_groups)
    moments = row_moments(model, batch)
    # Rows without any of `total_cols` are no bundle, and are only counted.
    moments["mean"][texts == group_key([None] * len(keys))] = np.nan
    moments["variance"] = moments["deviation"] ** 2

    def summed(values: np.ndarray) -> pa.Array:  # It adds in rising order, as Spark does.
        return pa.array(np.bincount(bundles[np.argsort(values)], np.sort(values)))

    rows, firsts = np.bincount(bundles), np.unique(bundles, return_index=True)[1]
    names = ("mean", "deviation", "variance", *limit_names(model))
    sums = {"rows": pa.array(rows), **{name: summed(moments[name]) for name in names}}
    group = None if batch.group is None else batch.group.take(pa.array(firsts))
    results = _with_words(
        total_outputs(model, Batch(group=group, others=sums)), total_columns(model)
    )
    outputs = pd.DataFrame(results)[shown_total_columns(model)].add_prefix(settings.output_prefix)
    named = pd.DataFrame({key.name: key.iloc[firsts].reset_index(drop=True) for key in keys})
    return pd.concat([named.assign(rows=rows), outputs], axis=1)


def pandas_inputs(
    model: ModelContents,
    frame: pd.DataFrame,
    with_groups: bool = True,
    threshold: float | str | None = None,
) -> Batch:
    """The frame as the batch that scoring takes. It warns of what it finds on the way."""
    encoding, settings = model.source.encoding, model.settings
    zone = model.source.encoding.time_zone
    batch = Batch(
        {f.name: pandas_feature(pandas_source(frame, f), f, zone) for f in encoding.features}
    )
    if counts := unreadable_in(encoding.features, batch):
        warn(unreadable_sentence(counts), raised=True)
    _warn_past_horizon(model, frame)
    if isinstance(series := model.source.series, SeriesState):
        warn_of_too_early(series.count_too_early(batch.features), len(frame))
    if settings.group_cols and with_groups:
        groups = [pandas_column(frame, name) for name in settings.group_cols]
        batch = replace(batch, group=key_from_pandas(groups))
    if settings.weight_col:
        batch = replace(batch, weight=pandas_numbers(frame, settings.weight_col, "weight_col"))
    if isinstance(threshold, str):
        return replace(batch, others={"threshold": pandas_numbers(frame, threshold, "threshold")})
    if threshold is not None:
        return replace(batch, others={"threshold": pa.array(np.full(len(frame), threshold))})
    return batch


def _warn_past_horizon(model: ModelContents, frame: pd.DataFrame) -> None:
    """`time_col` need not be a feature, so a frame may lack it, or hold something else there."""
    timing, name = model.watched_timing, model.settings.time_col or ""
    if not timing or sum(str(each).lower() == name.lower() for each in frame.columns) != 1:
        return
    zone = model.source.encoding.time_zone
    kind = model.time_format or ("timestamp_text" if timing.is_calendar else "number")
    time = Feature(name, kind, spelling=zone)
    try:
        form = pandas_feature(pandas_column(frame, name), time, zone)
    except DataError:
        return
    found = PastHorizon.of(Encoding((time,), zone).matrix({name: form})[:, 0], timing)
    if found.past:
        warn(found.warning(timing))


def _with_words(
    results: Mapping[str, np.ndarray], outputs: Mapping[str, Output]
) -> dict[str, np.ndarray]:
    return {
        name: np.array(output.words, object)[results[name]] if output.words else results[name]
        for name, output in outputs.items()
    }

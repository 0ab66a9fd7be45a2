"""A DataFrame's drift, in one pass. Each task counts its rows into the profile's cells."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.batch import Batch
from cqrspark.data.columns import Columns
from cqrspark.data.kind import doubles
from cqrspark.data.time.timing import Timing
from cqrspark.diagnostics.drift.findings import (
    LIMITS,
    findings,
    no_findings,
    with_finding,
    with_unknown_series,
)
from cqrspark.diagnostics.time.past_horizon import PastHorizon
from cqrspark.saved.contents import ModelContents
from cqrspark.spark import shipping
from cqrspark.spark.aggregates import collect
from cqrspark.transforms.entities.tables import tables_in
from cqrspark.transforms.series.state import SeriesState, warn_of_too_early
from cqrspark.warning import warn

# After the profile's cells come these: all rows, unknown series, those older than their series'
# memory, and those past and far past the horizon.
_MORE_CELLS = 5


async def drift(frame: DataFrame, model: ModelContents) -> pd.DataFrame:
    """The drift findings of a user's table, as `drift_of` gives them.

    Its time is held against the horizon only if it is of the model's kind, a date or a number.
    """
    columns, encoding, name = Columns(frame), model.source.encoding, model.settings.time_col or ""
    inputs, timing = Batch(columns.features(encoding)), model.watched_timing
    if timing and columns.has_one(name) and columns.holds_times(name):
        time = columns.time_column(name, model.time_format, encoding.time_zone)
        if time.is_calendar == timing.is_calendar:
            inputs = replace(inputs, time=columns.time(name, time.zone, time.format))
    return await drift_of(frame, inputs, model)


async def drift_of(frame: DataFrame, inputs: Batch, model: ModelContents) -> pd.DataFrame:
    """A table of `findings` with a row for each feature. It is empty without a profile.

    Args:
        inputs: The frame's features, and its time if that is to be held against the horizon.
    """
    source, timing = model.source, None if inputs.time is None else model.watched_timing
    if not (source.profile and source.learner):
        return no_findings()
    parts = replace(source, learner=None, training_rows=None), tables_in(source.learner.predictor)
    handle, layout = shipping.shipped(frame.sparkSession, parts), inputs.without_columns()
    size = int(source.profile.ends[-1])

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        known, entities = handle.value
        counts, farthest = np.zeros(size + _MORE_CELLS, np.int64), -np.inf
        for batch in (layout.with_columns(each.columns) for each in batches):
            counts[:size] += known.profile.count(known.encoding, entities, batch.features)
            unknown = known.series.is_unknown(batch.features).sum() if known.series else 0
            is_state = isinstance(known.series, SeriesState)
            early = known.series.count_too_early(batch.features) if is_state else 0
            ahead = (
                PastHorizon.of(doubles(batch.time), timing) if timing else PastHorizon(0, 0, 0, 0)
            )
            counts[size:] += batch.rows, unknown, early, ahead.past, ahead.far
            farthest = max(farthest, ahead.farthest)
        cells = np.flatnonzero(counts)
        found = {"cell": cells, "rows": counts[cells]}
        yield pa.RecordBatch.from_pydict(
            {**found, "farthest": np.full(len(cells), farthest, float)}
        )

    named = frame.select(*(value.alias(f"input_{i}") for i, value in enumerate(inputs.columns())))
    counted = named.mapInArrow(task, "cell long, rows long, farthest double")
    sums = F.sum("rows").alias("rows"), F.max("farthest").alias("farthest")
    summed = await collect(counted.groupBy("cell").agg(*sums))
    cells, rows = summed["cell"].to_numpy().astype(np.int64), doubles(summed["rows"])
    counts = np.bincount(cells, rows, size + _MORE_CELLS).astype(np.int64)
    total, unknown, early, past, far = counts[size:].tolist()
    warn_of_too_early(early, total)
    table = findings(source.encoding, source.profile, counts[:size])
    if source.series and model.timing:
        names, usual = source.series.names, model.timing.new_series
        table = with_unknown_series(table, names, unknown, total, usual)
    if timing and past:
        found = PastHorizon(total, past, far, doubles(summed["farthest"]).max())
        table = _with_horizon(table, found, timing, model)
    return table


def _with_horizon(
    table: pd.DataFrame, found: PastHorizon, timing: Timing, model: ModelContents
) -> pd.DataFrame:
    """An inferred horizon is only a guess at how the model is used, so it stops no gate."""
    flagged = bool(model.settings.horizon) and found.far > LIMITS["outside_range"] * found.rows
    if not flagged:
        warn(found.warning(timing))
    name, share = model.settings.time_col or "", found.past / found.rows
    return with_finding(table, name, "outside_range", share, found.words(timing), flagged)

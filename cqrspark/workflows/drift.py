"""A DataFrame's drift, in one pass. Each task counts its rows into the profile's cells."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.kind import doubles
from cqrspark.diagnostics.drift.findings import (
    LIMITS,
    findings,
    no_findings,
    with_finding,
    with_unknown_series,
)
from cqrspark.diagnostics.time.past_horizon import PastHorizon, watched_timing
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.history import Timing
from cqrspark.spark import compat, shipping
from cqrspark.transforms.entities.tables import tables_in
from cqrspark.warning import warn


def drift(frame: DataFrame, model: ModelContents) -> pd.DataFrame:
    columns, encoding, name = Columns(frame), model.source.encoding, model.settings.time_col or ""
    time, timing = None, watched_timing(model)
    if (
        timing
        and columns.has_one(name)
        and columns.holds_times(name)
        and columns.is_calendar(name, model.time_format) == timing.is_calendar
    ):
        time = columns.time(name, encoding.time_zone, model.time_format)
    return drift_of_inputs(frame, columns.features(encoding), model, time)


def drift_of_inputs(
    frame: DataFrame, inputs: Sequence[Column], model: ModelContents, time: Column | None = None
) -> pd.DataFrame:
    """A row for each feature, or none if the model has no profile.

    Args:
        inputs: The features in their Arrow forms.
        time: Each row's time on the wall clock, if it is to be held against the horizon.
    """
    source, timing = model.source, None if time is None else watched_timing(model)
    if not (source.profile and source.learner):
        return no_findings()
    parts = replace(source, learner=None, training_rows=None), tables_in(source.learner.predictor)
    handle, size = shipping.shipped(frame.sparkSession, parts), int(source.profile.ends[-1])

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        # Four more cells count all rows, unknown series, and rows past and far past the horizon.
        (known, entities), counts, farthest = handle.value, np.zeros(size + 4, np.int64), -np.inf
        for batch in batches:
            *columns, times = batch.columns
            counts[:size] += known.profile.count(known.encoding, entities, columns)
            unknown = known.series.is_unknown(known.by_name(columns)).sum() if known.series else 0
            ahead = PastHorizon.of(doubles(times), timing) if timing else PastHorizon(0, 0, 0, 0)
            counts[size:] += len(batch), unknown, ahead.past, ahead.far
            farthest = max(farthest, ahead.farthest)
        cells = np.flatnonzero(counts)
        found = {
            "cell": cells,
            "rows": counts[cells],
            "farthest": np.full(len(cells), farthest, float),
        }
        yield pa.RecordBatch.from_pydict(found)

    values = [*inputs, F.lit(None).cast("double") if time is None else time]
    named = frame.select(*(value.alias(f"x{i}") for i, value in enumerate(values)))
    counted = named.mapInArrow(task, "cell long, rows long, farthest double")
    summed = counted.groupBy("cell").agg(F.sum("rows"), F.max("farthest"))
    cells, rows, farthest = (each.to_numpy() for each in compat.collect_arrow(summed).columns)
    counts = np.bincount(cells.astype(np.int64), rows, size + 4).astype(np.int64)
    total, unknown, past, far = counts[size:].tolist()
    table = findings(source.encoding, source.profile, counts[:size])
    if source.series:
        usual = model.facts["backtest"].get("new_series")
        table = with_unknown_series(table, source.series.follower.names, unknown, total, usual)
    if timing and past:
        table = _with_horizon(table, PastHorizon(total, past, far, farthest.max()), timing, model)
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

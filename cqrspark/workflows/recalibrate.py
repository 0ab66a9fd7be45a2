"""A recalibration, from top to bottom: new corrections for a fitted learner, from recent rows."""

from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.adaptation import Adaptation
from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.calibrator import CalibrationContext
from cqrspark.conformal.columns import bound_names
from cqrspark.data.columns import Columns
from cqrspark.data.schema import Schema
from cqrspark.diagnostics.time.counts import latest_label
from cqrspark.errors import DataError
from cqrspark.progress import step
from cqrspark.saved.contents import BeforeBatch, Decisions, ModelContents
from cqrspark.saved.format_2_series.in_spark import updated_series
from cqrspark.saved.format_2_series.table import SeriesTable
from cqrspark.spark import caching
from cqrspark.spark.aggregates import aggregate
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.deferred import together
from cqrspark.spark.expressions import finite_max, weighted_count
from cqrspark.transforms.series.state import SeriesState
from cqrspark.warning import collected, warn
from cqrspark.workflows.calibrate import (
    calibrate,
    calibration_rows,
    prepared_calibrators,
    score_rows,
)
from cqrspark.workflows.fit import effective_count, now
from cqrspark.workflows.rows.fresh import fresh_part
from cqrspark.workflows.rows.keys import keys_to_count
from cqrspark.workflows.rows.labelled import LabelledRows
from cqrspark.workflows.rows.recent import batch_rows, with_sound_times
from cqrspark.workflows.rows.series_batch import SeriesBatch
from cqrspark.workflows.score.dataframe import with_plain_outputs
from cqrspark.workflows.splits.split import enough_to_calibrate, warn_of_dropped

# An adapting model knows so many batches again, by their checksums or their ids.
_REMEMBERED_BATCHES = 1000


async def recalibrate(
    frame: DataFrame,
    model: ModelContents,
    adapt_step: float | None,
    batch_id: str | None,
    source: dict[str, Any] | None,
) -> ModelContents:
    """Return the model with new corrections and series, or the same object if nothing changes.

    Args:
        frame: The user's table of recent labelled rows.
        adapt_step: With it, the new corrections also rest on the model's earlier batches.
        batch_id: The user's name for the batch.
        source: Where the table came from and its version, for `model.facts`.
    """
    with collected() as warnings:
        found = await _recalibrated(frame, model, adapt_step, batch_id)
    if found is model:
        return model
    facts = {**found.facts, "recalibrated_at": now(), "calibration_source": source}
    facts.pop("recalibration_warnings", None)
    facts |= {"recalibration_warnings": [*warnings]} if warnings else {}
    return replace(found, facts=facts)


async def _recalibrated(
    frame: DataFrame, model: ModelContents, adapt_step: float | None, batch_id: str | None
) -> ModelContents:
    settings, series, timing = model.settings, model.source.series, model.timing
    keys, rows_per_key = keys_to_count(Columns(frame), model)
    rows = batch_rows(frame, model, keys)
    _, sound, (given, dropped) = await together(
        rows.check(settings), with_sound_times(rows, frame, model), rows.counted()
    )
    if sound is not rows:
        rows, (given, dropped) = sound, await sound.counted()

    # A series knows which rows it has had, whatever their batch was called.
    names = ["rows:{}:{}".format(*given.checksum)]
    names += [] if batch_id is None or series else [f"id:{batch_id}"]
    batch, scoring = None, model
    if isinstance(series, SeriesState):
        batch = await SeriesBatch.of(given, rows.schema, model, bool(adapt_step))
        fresh, scoring = batch.fresh, batch.before
    elif adapt_step and names[0] in model.calibration.batches:
        warn("This batch has been counted before, so the model stays as it is.")
        return model
    else:
        fresh = await fresh_part(given, rows.schema, model)
    warn_of_dropped(dropped, settings)
    if batch and given.rows and not fresh.rows:
        return model
    part = await _if_enough(fresh, given, rows.schema, model, rows_per_key)
    if not (part or (series and fresh.rows)):
        return model

    # The rows are scored by the series as they were, so none is scored with its own label.
    calibrated, updated, latest = await together(
        _calibrated(part, rows, scoring, adapt_step, names) if part else None,
        updated_series(fresh, rows.schema, series, settings.coverage[-1])
        if isinstance(series, SeriesTable)
        else None,
        latest_label(fresh.frame) if timing and rows.schema.time else None,
    )
    calibration, decisions = calibrated or (scoring.calibration, scoring.decisions)
    before_batch = scoring.before_batch
    if batch and batch.update:
        updated = batch.update.after
        if part:
            before_batch = BeforeBatch(batch.update.span, scoring.calibration, scoring.decisions)
    counts = {**model.facts["rows"]}
    if part:
        counts.pop("left_out", None)
        counts |= {"calibration": part.rows, "dropped": dropped}
        counts |= effective_count(calibration, settings)
        counts |= {"left_out": given.rows - part.rows} if part.rows < given.rows else {}
    if timing:  # Series keep their earlier labels, and any other model has only this batch's.
        times = latest, timing.latest_label if series else None
        timing = replace(
            timing, latest_label=max((t for t in times if t is not None), default=None)
        )
    return replace(
        model,
        facts={**model.facts, "rows": counts},
        source=replace(model.source, series=updated) if series else model.source,
        calibration=calibration,
        decisions=decisions,
        backtest=timing,
        latest_batch=tuple(given.checksum),
        before_batch=before_batch,
    )


async def _if_enough(
    fresh: Part, given: Part, schema: Schema, model: ModelContents, rows_per_key: float
) -> Part | None:
    """The fresh rows with their keys counted, or None if the corrections have to stay."""
    settings, are_all = model.settings, fresh.checksum == given.checksum
    remedy = "Use more recent rows" + ("." if are_all else " that did not train the model.")
    try:
        return await enough_to_calibrate(fresh, schema, settings, remedy, rows_per_key)
    except DataError as too_few:
        # A backtest trains on its whole history, and a series can use even one new row.
        if not (given.rows and settings.backtests and (model.source.series or not are_all)):
            raise
        warn(f"The corrections stay as they are: {too_few}")
        return None


async def _calibrated(
    part: Part, rows: LabelledRows, model: ModelContents, adapt_step: float | None, names: list[str]
) -> tuple[Calibration, Decisions | None]:
    """Without `adapt_step` the nominal levels return, and with them the exact guarantee."""
    settings, before = model.settings, model.calibration
    context = CalibrationContext(replace(before.rule, method=settings.method), model.calibrated)
    to_score = calibration_rows(part, rows.schema, rows.every, settings)
    calibrators = await prepared_calibrators(settings, to_score, context.earlier, bool(adapt_step))
    with step(f"Calibrating on {part.rows:,} rows"), caching.scope() as cache:
        scores = score_rows(to_score, model.source, context.rule, calibrators, cache)
        if not adapt_step:
            return await calibrate(scores, calibrators, context)
        measuring = _adaptation(part, rows.schema, model, names[-1], adapt_step)
        _, batch = await together(scores.counts(), measuring)
        context = replace(context, adaptation=batch)
        calibration, decisions = await calibrate(scores, calibrators, context)
    batches = tuple(dict.fromkeys([*before.batches, *names]))[-_REMEMBERED_BATCHES:]
    return replace(calibration, batches=batches), decisions


async def _adaptation(
    part: Part, schema: Schema, model: ModelContents, name: str, adapt_step: float
) -> Adaptation:
    """The batch, with the share of it that the model's own intervals cover."""
    covers = (
        weighted_count(F.col("label").between(*map(F.col, bound_names(level))), schema.has_weights)
        for level in model.settings.coverage
    )
    time = finite_max(F.col("time") if schema.time else F.lit(None).cast("double"))
    scored = with_plain_outputs(part.frame, schema, model)
    count, checksum, latest, *hits = await aggregate(scored, *RowChecksum.columns(), time, *covers)
    part.confirm(RowChecksum.read(count, checksum))
    covered = None if name in model.calibration.batches else [each / count for each in hits]
    if covered is None:
        warn("This batch replaces the earlier one of its id, and the level stays.")
    follows_backtest = model.calibration.measured is not None
    return Adaptation(name, latest, adapt_step, covered, follows_backtest)

"""New corrections for a fitted learner, from recent labelled rows."""

from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.adaptation import AdaptedBatch, adapted
from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.corrections import correct
from cqrspark.conformal.distribution.in_spark import ties_in
from cqrspark.conformal.outputs import bound_names
from cqrspark.data.columns import Columns
from cqrspark.diagnostics.time.counts import latest_label
from cqrspark.errors import DataError
from cqrspark.fitting.decisions.calibrating import Adapting, decide
from cqrspark.fitting.parts import check_group_count, with_enough_rows
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.decisions import Decisions
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.expressions import finite, weighted_count
from cqrspark.transforms.series.following import advanced
from cqrspark.warning import collected, warn
from cqrspark.workflows.calibrate import scores_of
from cqrspark.workflows.fit import effective_rows, now
from cqrspark.workflows.rows.fresh import fresh_part
from cqrspark.workflows.rows.keys import keys_to_count
from cqrspark.workflows.rows.labelled import LabelledRows
from cqrspark.workflows.rows.recent import batch_rows, with_sound_times
from cqrspark.workflows.splits.split import whole

_REMEMBERED_BATCHES = 1000


def recalibrate(
    frame: DataFrame,
    model: ModelContents,
    adapt_step: float | None,
    batch_id: str | None,
    source: dict[str, Any] | None,
) -> ModelContents:
    """With `adapt_step`, the new corrections also rest on the model's earlier batches."""
    with collected() as warnings:
        found = _recalibrated(frame, model, adapt_step, batch_id)
    if found is model:
        return model
    facts = {**found.facts, "recalibrated_at": now(), "calibration_source": source}
    facts.pop("recalibration_warnings", None)
    facts |= {"recalibration_warnings": [*warnings]} if warnings else {}
    return replace(found, facts=facts)


def _recalibrated(
    frame: DataFrame, model: ModelContents, adapt_step: float | None, batch_id: str | None
) -> ModelContents:
    """The same object if the batch changes nothing."""
    settings, series = model.settings, model.source.series
    keys, rows_per_key = keys_to_count(Columns(frame), model)
    rows = batch_rows(frame, model, keys)
    if settings.group_cols:
        check_group_count(rows.usable)
    rows.check_weights(settings)
    rows = with_sound_times(rows, frame, model)
    parts = whole(rows)
    given = parts.calibration.tally
    # A series knows which rows it has had, whatever their batch was called.
    names = [f"rows:{given.rows}:{given.checksum}"]
    names += [] if batch_id is None or series else [f"id:{batch_id}"]
    if adapt_step and names[0] in model.calibration.batches:
        warn("This batch has been counted before, so the model stays as it is.")
        return model
    part = fresh_part(parts.calibration, rows, model)
    remedy = "Use more recent rows" + (
        "." if part.tally == given else " that did not train the model."
    )
    counts = {**model.facts["rows"]}
    try:
        parts = with_enough_rows(replace(parts, calibration=part), settings, remedy, rows_per_key)
    except DataError as too_few:
        # A backtest trains on its whole history, and a series can use even one new row.
        if not (given.rows and settings.backtests and (series or part.tally != given)):
            raise
        warn(f"The corrections stay as they are: {too_few}")
        if not (series and part.tally.rows):
            return model
        calibration, decisions = model.calibration, model.decisions
    else:
        calibration, decisions = _calibration(parts.calibration, rows, model, adapt_step, names)
        counts |= {"calibration": part.tally.rows, "dropped": parts.dropped}
        counts |= effective_rows(calibration, settings)
        counts.pop("left_out", None)
        if left_out := given.rows - part.tally.rows:
            counts["left_out"] = left_out
    if series:  # only now, so that no row was scored with its own label
        series = advanced(part.frame, rows, series, settings.coverage[-1])
        part.confirm(RowChecksum.of(part.frame))
        model = replace(model, source=replace(model.source, series=series))
    facts = {**model.facts, "rows": counts, "latest_batch": [*given]}
    if timing := model.timing:
        times = latest_label(part.frame), timing.latest_label if series else None
        facts["latest_label"] = max((time for time in times if time is not None), default=None)
    return replace(model, facts=facts, calibration=calibration, decisions=decisions)


def _calibration(
    part: Part, rows: LabelledRows, model: ModelContents, step: float | None, names: list[str]
) -> tuple[Calibration, Decisions | None]:
    settings, before = model.settings, model.calibration
    rule = replace(before.rule, method=settings.method)
    inputs = rows.inputs(model.source.encoding.features)
    known = model.decisions and model.decisions.distribution
    ties = known.ties if step and known else ties_in(part, settings)  # one batch may show few
    with scores_of(part, rows, model.source, inputs, rule, settings, ties) as scores:
        if not step:  # the nominal levels return, and with them the exact guarantee
            calibration = correct(scores, scores.counts, rule, settings, settings.coverage)
            return calibration, decide(
                scores, rows.every, calibration, settings, ties, model.decisions
            )
        batch = _batch(part, rows, model, names[-1])
        if batch.name in before.batches:
            warn("This batch replaces the earlier one of its id, and the level stays.")
            batch = batch._replace(covered=None)
        calibration = adapted(before, scores, scores.counts, rule, settings, batch, step)
        decisions = decide(
            scores, rows.every, calibration, settings, ties, model.decisions, Adapting(batch, step)
        )
    batches = tuple(dict.fromkeys([*before.batches, *names]))[-_REMEMBERED_BATCHES:]
    return replace(calibration, batches=batches), decisions


def _batch(part: Part, rows: LabelledRows, model: ModelContents, name: str) -> AdaptedBatch:
    covers = (
        weighted_count(part.frame, F.col("label").between(*map(F.col, bound_names(level))))
        for level in model.settings.coverage
    )
    time = F.col("time") if "time" in part.frame.columns else F.lit(None).cast("double")
    scored = replace(rows, usable=part.frame).scored(model)
    figures = scored.agg(*RowChecksum.columns(), F.max(F.when(finite(time), time)), *covers)
    count, checksum, latest, *covered = figures.collect()[0]
    part.confirm(RowChecksum.read(count, checksum))
    follows_backtest = model.calibration.measured is not None
    return AdaptedBatch(name, latest, [hits / count for hits in covered], follows_backtest)

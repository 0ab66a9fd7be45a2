"""New corrections for a fitted learner, from recent labelled rows."""

from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.adaptation import next_level
from cqrspark.engine import runtime
from cqrspark.engine.calibration import calibrate, check_group_count
from cqrspark.engine.fitted import FittedModel
from cqrspark.engine.fitting import check_calibration_rows, now
from cqrspark.engine.rows import LabelledRows, Tally
from cqrspark.engine.scoring import score_rows
from cqrspark.engine.split import Part, whole
from cqrspark.progress import log, step

_REMEMBERED_BATCHES = 1000


def recalibrate(
    frame: DataFrame,
    model: FittedModel,
    adapt_step: float | None,
    batch_id: str | None,
    source: dict[str, Any] | None,
) -> FittedModel:
    """With `adapt_step`, the working levels first move by the coverage that `model` has here."""
    settings, encoding, before = model.settings, model.source.encoding, model.calibration
    unsplit = replace(settings, key_cols=None, time_col=None)
    rows = LabelledRows.of(frame, unsplit, encoding.features, encoding.time_zone)
    if settings.group_cols:
        check_group_count(rows.usable)
    parts = whole(rows)
    part = parts.calibration
    check_calibration_rows(parts, settings, "Use more recent rows.")

    # Without adaptation the nominal levels return, and with them the exact guarantee.
    levels, batches = (
        (before.working_levels, before.batches) if adapt_step else (settings.coverage, ())
    )
    content = f"rows:{part.tally.rows}:{part.tally.checksum}"
    names = (content,) if batch_id is None else (content, f"id:{batch_id}")
    if adapt_step and set(names) & set(batches):
        log.warning("This batch has moved the working level before, and does not move it again")
    covered = list(settings.coverage)
    if adapt_step and not set(names) & set(batches):
        covered = _coverage(part, rows, model)
        batches = (*batches, *names)[-_REMEMBERED_BATCHES:]

    def attainable(level: float) -> bool:
        return settings.rule.rank(part.tally.rows, level, settings.confidence) <= part.tally.rows

    move = partial(next_level, step=adapt_step or 0.0, attainable=attainable)
    levels = tuple(map(move, levels, settings.coverage, covered))
    rule = replace(settings.rule, unit_floor=before.rule.unit_floor)
    with step(f"Calibrating on {part.tally.rows:,} rows"):
        inputs = rows.inputs(encoding.features)
        calibration = calibrate(part, inputs, model.source, rule, settings, levels)
    counts = {**model.facts["rows"], "calibration": part.tally.rows, "dropped": parts.dropped}
    facts = {**model.facts, "rows": counts, "recalibrated_at": now(), "calibration_source": source}
    return replace(model, facts=facts, calibration=replace(calibration, batches=batches))


def _coverage(part: Part, rows: LabelledRows, model: FittedModel) -> list[float]:
    scored = score_rows(rows, model, runtime.shipped(part.frame.sparkSession, model))
    covers = [
        F.count_if(F.col("label").between(F.col(f"lower_{i}"), F.col(f"upper_{i}")))
        for i in range(len(model.settings.coverage))
    ]
    count, checksum, *covered = scored.agg(*Tally.columns(), *covers).collect()[0]
    part.confirm(Tally(count, checksum))
    return [hits / count for hits in covered]

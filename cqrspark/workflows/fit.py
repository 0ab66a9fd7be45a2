"""A fit, from top to bottom: rows, split, train, calibrate."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, timezone
from typing import Any

from pyspark.sql import DataFrame

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.corrections import correct
from cqrspark.conformal.distribution.in_spark import ties_in
from cqrspark.conformal.totals.in_spark import check_bundles
from cqrspark.diagnostics.time.counts import TimeCounts
from cqrspark.diagnostics.time.far_dates import end_of_history, without_far_dates
from cqrspark.diagnostics.time.late_labels import warn_of_late_labels
from cqrspark.fitting.backtest import backtest
from cqrspark.fitting.decisions.calibrating import decide
from cqrspark.fitting.parts import split_rows
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.decisions import Decisions
from cqrspark.settings import Settings
from cqrspark.spark import barrier as worker_slots
from cqrspark.spark import runtime, shipping
from cqrspark.version import __version__
from cqrspark.warning import collected
from cqrspark.workflows.calibrate import scores_of
from cqrspark.workflows.rows.labelled import LabelledRows, labelled_rows
from cqrspark.workflows.splits.backtest import cut_history
from cqrspark.workflows.splits.split import Split
from cqrspark.workflows.train.folds import TrainedSource, train_source

HeldOutReader = Callable[[ModelContents, LabelledRows], Any]


def fit(
    frame: DataFrame,
    settings: Settings,
    source_facts: dict[str, Any] | None,
    test_fraction: float = 0.0,
    read_held_out: HeldOutReader | None = None,
) -> tuple[ModelContents, Any]:
    """The model, and what `read_held_out` makes of the `test_fraction` of rows kept from it."""
    settings.check_trainable()
    with ExitStack() as stack:
        warnings = stack.enter_context(collected())
        rows = labelled_rows(frame, settings)
        tasks = worker_slots.reserve(frame.sparkSession, settings)
        timeline = None
        if settings.time_col:
            counts = TimeCounts.of(rows)
            end = end_of_history(counts) if settings.backtests else math.inf
            rows = without_far_dates(rows, end)
            warn_of_late_labels(counts.take(counts.times <= end), rows)
        if settings.backtests:
            parts, timeline = stack.enter_context(cut_history(rows, settings, test_fraction))
        else:
            parts = stack.enter_context(split_rows(rows, settings, test_fraction))
        if settings.total_cols:
            check_bundles(parts.calibration, rows.every, settings)
        if timeline:
            trained, calibration, decisions = backtest(parts, timeline, rows, settings, tasks)
        else:
            trained, calibration, decisions = _train_and_calibrate(parts, rows, settings, tasks)
        source, _, learner_facts, parts, _ = trained

        facts = {
            **({"source": source_facts} if source_facts else {}),
            "rows": parts.counts | effective_rows(calibration, settings),
            **learner_facts,
            **({"time_format": rows.time_format} if rows.time_format else {}),
            **({"warnings": [*warnings]} if warnings else {}),
            "fitted_at": now(),
            "cqrspark_version": __version__,
        }
        model = ModelContents(settings.to_plain(), facts, source, calibration, decisions)
        if runtime.is_connect(frame.sparkSession):
            shipping.shipped(frame.sparkSession, model)  # refuse now what could not score later
        if not (read_held_out and parts.held_out.tally.rows):
            return model, None
        return model, read_held_out(model, replace(rows, usable=parts.held_out.frame))


def _train_and_calibrate(
    parts: Split, rows: LabelledRows, settings: Settings, tasks: int
) -> tuple[TrainedSource, Calibration, Decisions | None]:
    source, rule, _, parts, _ = trained = train_source(parts, rows, settings, tasks)
    inputs = rows.inputs(source.encoding.features)
    ties = ties_in(parts.calibration, settings)
    with scores_of(parts.calibration, rows, source, inputs, rule, settings, ties) as scores:
        calibration = correct(scores, scores.counts, rule, settings, settings.coverage)
        return trained, calibration, decide(scores, rows.every, calibration, settings, ties)


def effective_rows(calibration: Calibration, settings: Settings) -> dict[str, int]:
    return {"effective": int(calibration.worth[0])} if settings.weight_col else {}


def now() -> str:
    return datetime.now(timezone.utc).isoformat(timespec="seconds")

"""Training and calibrating on rolling origins. Each score comes from a model of earlier rows."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from pyspark.sql import functions as F

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.corrections import correct
from cqrspark.conformal.distribution.in_spark import ties_in
from cqrspark.data.time.timeline import Timeline
from cqrspark.diagnostics.time.counts import latest_label
from cqrspark.fitting.decisions.calibrating import decide
from cqrspark.fitting.rehearsals import Rehearsals
from cqrspark.fitting.training_table import OF_SERIES, Backtest
from cqrspark.fitting.windows import next_window, window_facts
from cqrspark.progress import log
from cqrspark.saved.decisions import Decisions
from cqrspark.settings import Settings
from cqrspark.transforms.series.absent_zeros import warn_of_absent_zeros
from cqrspark.transforms.series.baseline import MATURITY
from cqrspark.transforms.series.choosing import choose_follower
from cqrspark.transforms.series.following import with_series
from cqrspark.workflows.calibrate import scores_of
from cqrspark.workflows.rows.labelled import LabelledRows
from cqrspark.workflows.splits.split import Split
from cqrspark.workflows.train.folds import TrainedSource, train_source


def backtest(
    parts: Split, timeline: Timeline, rows: LabelledRows, settings: Settings, tasks: int
) -> tuple[TrainedSource, Calibration, Decisions | None]:
    assert parts.history
    history = parts.history.frame
    with ExitStack() as stack:
        follower = series = None
        if settings.series_cols:
            follower, pool = choose_follower(parts, timeline, rows, settings)
            following = with_series(parts, timeline, rows, follower, pool, settings.coverage[-1])
            parts, series = stack.enter_context(following)
            warn_of_absent_zeros(history, series)
        trained = train_source(parts, rows, settings, tasks, Backtest(timeline, follower))
        source, rule, facts, parts, rehearsals = trained
        inputs = [*rows.inputs(source.encoding.features), *(OF_SERIES if series else ()), "block"]
        models = Rehearsals(timeline.first, rehearsals)
        ties = ties_in(parts.calibration, settings)
        with scores_of(parts.calibration, rows, models, inputs, rule, settings, ties) as scores:
            calibration = correct(scores, scores.counts, rule, settings, settings.coverage)
            decisions = decide(scores, rows.every, calibration, settings, ties)
            windows = window_facts(scores, calibration, rows)
        if series:
            is_new = (F.col(OF_SERIES[MATURITY]) == 0).cast("int")
            share = parts.calibration.frame.agg(F.avg(is_new)).collect()[0][0]
            facts["backtest"]["new_series"] = round(share, 6)
    facts["latest_label"] = latest_label(history)
    facts["backtest"] |= {
        "horizon": timeline.horizon,
        "horizon_length": float(timeline.length),
        "origins": len(rehearsals),
        "until": float(timeline.end),
        "windows": windows,
    }
    calibration = replace(calibration, measured=next_window(windows, calibration.worth[0]))
    _log(facts["backtest"], settings)
    return trained._replace(source=replace(source, series=series)), calibration, decisions


def _log(facts: dict[str, Any], settings: Settings) -> None:
    if hidden := facts["hidden"]:
        log.info("Hidden from the learner, since they only tell the time: %s", ", ".join(hidden))
    if facts["trend"]:
        log.info("The label drifts over time, and the intervals follow it")
    log.info(
        "Coverage is estimated by a backtest, and is not exact. At %s, window by window:",
        ", ".join(f"{level:g}" for level in settings.coverage),
    )
    for window in facts["windows"]:
        shares = ", ".join(f"{share:.1%}" for share in window["coverage"])
        span = " to ".join(dict.fromkeys([window["start"], window["end"]]))
        log.info("  %s: %s of %s rows", span, shares, f"{window['rows']:,}")

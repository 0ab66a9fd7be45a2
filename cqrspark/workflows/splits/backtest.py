"""The second step of a backtest: every row trains, and the latest ones also calibrate."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
from pyspark.sql import Column
from pyspark.sql import functions as F

from cqrspark.data.kind import doubles
from cqrspark.data.time.formats import FORMATS
from cqrspark.data.time.timeline import Timeline
from cqrspark.errors import DataError
from cqrspark.fitting.parts import check_group_count, with_enough_rows
from cqrspark.progress import log, step
from cqrspark.settings import Settings
from cqrspark.spark import compat
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.expressions import finite
from cqrspark.transforms.series.choosing import check_series_count
from cqrspark.workflows.rows.labelled import LabelledRows
from cqrspark.workflows.splits.split import Split, split
from cqrspark.workflows.train import on_driver as collecting
from cqrspark.workflows.train.model import MIN_TRAINING_ROWS

_MAX_TIMES = 200_000
_REMEDY = (
    "Use more labelled rows, a lower coverage or a lower train_fraction. Rows with one time stay "
    "together, so those may be too coarse to cut at train_fraction and test_fraction."
)


@contextmanager
def cut_history(
    rows: LabelledRows, settings: Settings, test_fraction: float
) -> Iterator[tuple[Split, Timeline]]:
    """The parts, whose rows have a `block`, can be used inside the block."""
    if settings.group_cols:
        check_group_count(rows.usable)
    if settings.series_cols:
        check_series_count(rows, settings)
    with ExitStack() as stack:
        with step("Cutting the history into windows"):
            cap = collecting.row_cap(rows, settings) if settings.train_on == "driver" else None
            parts = stack.enter_context(split(rows, 1.0, cap, test_fraction, settings.seed))
            history = parts.history
            assert history
            timeline = _timeline(history, rows, settings)
            parts = parts.changed(lambda f: f.withColumn("block", place_among(timeline.edges)))
            assert parts.history
            windows = parts.history.frame.where(F.col("block") >= timeline.first)
            windows = windows.withColumn("window", place_among(timeline.shown) - 1)
            parts = replace(parts, calibration=Part(windows, RowChecksum.of(windows)))
        _check_early_rows(history.tally.rows - parts.calibration.tally.rows, timeline, settings)
        log.info("Horizon: %s%s", timeline.horizon, "" if settings.horizon else _HOW_INFERRED)
        yield with_enough_rows(parts, settings, _REMEDY), timeline


_HOW_INFERRED = ", inferred from the history. Set horizon to how far ahead you score"


def place_among(edges: np.ndarray) -> Column:
    """How many of the edges lie below a row's time."""
    return sum(((F.col("time") > edge).cast("int") for edge in edges.tolist()), F.lit(0))


def _timeline(history: Part, rows: LabelledRows, settings: Settings) -> Timeline:
    counted = history.frame.groupBy("time").count()
    table = compat.collect_arrow(counted.orderBy(F.xxhash64("time")).limit(_MAX_TIMES))
    times, counts = doubles(table["time"]), doubles(table["count"])
    if len(times) in (0, _MAX_TIMES):  # a sample needs the last time too
        last = history.frame.agg(F.max(F.when(finite(F.col("time")), F.col("time")))).collect()[0][
            0
        ]
        counts = np.append(counts[times != last], 1)
        times = np.append(times[times != last], last or 0.0)
    order = np.argsort(times)
    if rows.time_format and settings.horizon and not isinstance(settings.horizon, str):
        settings = replace(settings, horizon=FORMATS[rows.time_format].horizon(settings.horizon))
    return Timeline.of(times[order], counts[order], history.tally.rows, rows.is_calendar, settings)


def _check_early_rows(rows: int, timeline: Timeline, settings: Settings) -> None:
    if rows < MIN_TRAINING_ROWS:
        remedy = "a shorter horizon" if settings.horizon else "a higher train_fraction"
        raise DataError(
            f"{MIN_TRAINING_ROWS} training rows are needed before the backtest's first window, and "
            f"with a horizon of {timeline.horizon} there are {rows}. Use more labelled rows, more "
            f"distinct times in {settings.time_col!r}, or {remedy}."
        )

"""The second step of a fit: the split that its settings ask for, checked before any training."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.ranks import independent_rows
from cqrspark.data.kinds import width_of
from cqrspark.data.schema import Schema
from cqrspark.data.time.timeline import Timeline
from cqrspark.learners.interface import check_training_rows
from cqrspark.progress import step
from cqrspark.settings import Settings
from cqrspark.spark import compat
from cqrspark.spark.aggregates import aggregate
from cqrspark.spark.caching import Cache
from cqrspark.spark.checksum import Part
from cqrspark.spark.counting import total_key_squares
from cqrspark.warning import warn
from cqrspark.workflows.rows.keys import with_keyless_apart
from cqrspark.workflows.rows.labelled import LabelledRows
from cqrspark.workflows.splits.cutting import Cut, all_calibrate, cut_rows

# The driver trains on at most so many rows, and on at most so many bytes of encoded rows. Both are
# fixed, so that the split does not depend on the machine.
_DEFAULT_CAP, _MEMORY_BUDGET = 1_000_000, 800_000_000
# Spark counts a little more than the rows' own bytes against `spark.driver.maxResultSize`.
_SHARE_OF_RESULT_LIMIT = 0.8
# Series add at most about so many columns. Their seasons are not known yet when the rows are cut.
_SERIES_COLUMNS = 50


@dataclass(frozen=True)
class Split:
    """A history's parts. `folds.settle_folds` decides what becomes of their surplus.

    Attributes:
        parts: In a backtest all of them train, and `calibration` is the latest windows.
        timeline: In a backtest, how the history is cut into blocks of time.
        is_judged: Whether the fit will be judged by its last block. That block's model then trains
            as fully as the final one, since a quick model would lose to any finished one.
    """

    parts: Cut
    schema: Schema
    timeline: Timeline | None = None
    is_judged: bool = False

    def with_columns(
        self, add: Callable[[DataFrame], DataFrame], schema: Schema, names: Iterable[str]
    ) -> "Split":
        """With more columns in the parts of these `names`. `schema` says which they are."""
        parts = {name: getattr(self.parts, name) for name in names}
        changed: Any = {name: replace(part, frame=add(part.frame)) for name, part in parts.items()}
        return replace(self, parts=self.parts._replace(**changed), schema=schema)


async def split_rows(
    rows: LabelledRows, settings: Settings, test_fraction: float, cache: Cache
) -> Split:
    """Split into a part that trains and one that calibrates: at random, by key or by time."""
    fraction = 0.0 if settings.quantile_cols else settings.train_fraction
    with step("Splitting the rows"):
        if fraction or test_fraction:
            cap = row_cap(rows, settings) if fraction and settings.train_on == "driver" else None
            parts = await cut_rows(rows, fraction, test_fraction, cap, settings.seed, cache)
        else:
            parts = await all_calibrate(rows)
    warn_of_dropped(parts.dropped, settings)
    calibration = await enough_to_calibrate(
        parts.calibration, rows.schema, settings, _remedy(settings)
    )
    if fraction:
        check_training_rows(parts.training.rows)
    return Split(parts._replace(calibration=calibration), rows.schema)


async def row_cap(rows: LabelledRows, settings: Settings) -> int:
    """The most rows that may train on the driver. Text features cost a query for their lengths."""
    if settings.max_train_rows:
        return settings.max_train_rows
    schema, added = rows.schema, _SERIES_COLUMNS if settings.series_cols else 0
    row_bytes = 32 + 8 * (width_of(*schema.features) + added)
    if texts := [schema.column_of(f.name) for f in schema.features if f.kind == "text"]:
        lengths = (F.try_divide(F.sum(F.octet_length(name)), F.count("*")) for name in texts)
        row_bytes += sum(int(mean or 0) for mean in await aggregate(rows.usable, *lengths))
    limit = compat.result_limit(rows.usable.sparkSession) or 2 * _MEMORY_BUDGET
    return min(_DEFAULT_CAP, min(_MEMORY_BUDGET, int(_SHARE_OF_RESULT_LIMIT * limit)) // row_bytes)


def warn_of_dropped(rows: int, settings: Settings) -> None:
    """Say how many rows were not usable, if any."""
    if rows:
        what = "label or quantile" if settings.quantile_cols else "label"
        what += " or point_col" if settings.point_col else ""
        what += ", or a weight of 0" if settings.weight_col else ""
        warn(f"Dropped {rows:,} rows with a null, NaN or infinite {what}.")


async def enough_to_calibrate(
    part: Part, schema: Schema, settings: Settings, remedy: str, rows_per_key: float = 1.0
) -> Part:
    """The part with its keys counted. It raises `DataError` if its rows are too few.

    Args:
        remedy: The sentence that ends that error.
        rows_per_key: How many rows count as one, if the table lacks the model's keys.
    """
    frame, squares = with_keyless_apart(part.frame, schema), part.rows * rows_per_key
    if part.rows and settings.counted_keys and schema.has_keys:
        squares = await total_key_squares(frame) or squares
    independent = int(independent_rows(part.rows, squares))
    for calibrator in settings.calibrators:
        calibrator.check_rows(part.rows, independent, remedy)
    return Part(frame, part.checksum, independent)


def _remedy(settings: Settings) -> str:
    remedy = "Use more labelled rows or a lower coverage"
    remedy += "." if settings.quantile_cols else ", or lower train_fraction."
    if settings.time_col or settings.tied_cols:
        remedy += (
            f" Rows with one {'time' if settings.time_col else 'key'} stay together, so those may "
            "be too coarse to cut at train_fraction and test_fraction."
        )
    return remedy

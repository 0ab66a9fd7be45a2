"""The second step of a fit: the split that its settings ask for, checked before any training."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.ranks import independent_rows
from cqrspark.errors import DataError
from cqrspark.progress import step
from cqrspark.settings import Settings
from cqrspark.spark.checksum import Part
from cqrspark.warning import warn
from cqrspark.workflows.rows.keys import key_squares, with_keyless_apart
from cqrspark.workflows.rows.labelled import LabelledRows
from cqrspark.workflows.splits.split import Split, split, whole
from cqrspark.workflows.train import on_driver as collecting
from cqrspark.workflows.train.model import check_training_rows

MAX_GROUPS = 1_000_000


@contextmanager
def split_rows(rows: LabelledRows, settings: Settings, test_fraction: float) -> Iterator[Split]:
    """The parts can be used inside the block."""
    if settings.group_cols:
        check_group_count(rows.usable)
    with ExitStack() as stack:
        with step("Splitting the rows"):
            fraction = 0.0 if settings.quantile_cols else settings.train_fraction
            on_driver = fraction and settings.train_on == "driver"
            cap = collecting.row_cap(rows, settings) if on_driver else None
            if fraction or test_fraction:
                parts = stack.enter_context(
                    split(rows, fraction, cap, test_fraction, settings.seed)
                )
            else:
                parts = whole(rows)
        parts = with_enough_rows(parts, settings, _remedy(settings))
        if fraction:
            check_training_rows(parts.training.tally.rows)
        yield parts


def with_enough_rows(
    parts: Split, settings: Settings, remedy: str, rows_per_key: float = 1.0
) -> Split:
    """Check the calibration part, and count its keys. `rows_per_key` serves without keys."""
    if parts.dropped:
        what = "label or quantile" if settings.quantile_cols else "label"
        what += " or point_col" if settings.point_col else ""
        what += ", or a weight of 0" if settings.weight_col else ""
        warn(f"Dropped {parts.dropped:,} rows with a null, NaN or infinite {what}.")
    frame, rows = with_keyless_apart(parts.calibration.frame), parts.calibration.tally.rows
    squares = rows * rows_per_key
    if rows and settings.counted_keys and "key" in frame.columns:
        squares = key_squares(frame).collect()[0][0] or squares
    independent = int(independent_rows(rows, squares))
    for each in (settings, *settings.one_sided().values()):
        cause = "" if each is settings else "That is for one of the quantiles. "
        each.rule.check_rows(rows, each.coverage[-1], each.confidence, cause + remedy, independent)
    return replace(parts, calibration=Part(frame, parts.calibration.tally, independent))


def with_surplus_training(parts: Split, settings: Settings) -> Split | None:
    """The parts once the surplus has gone into entities, unless calibration needs those rows."""
    assert parts.surplus and parts.beside_surplus
    used = replace(parts, unused=0, for_entities=parts.surplus.tally.rows)
    if settings.backtests:  # where a row that trains can also calibrate
        return used
    fewer = replace(parts, calibration=parts.beside_surplus, dropped=0)
    try:
        calibration = with_enough_rows(fewer, settings, "").calibration
    except DataError:
        return None
    return replace(used, calibration=calibration)


def _remedy(settings: Settings) -> str:
    remedy = "Use more labelled rows or a lower coverage"
    remedy += "." if settings.quantile_cols else ", or lower train_fraction."
    if settings.time_col or settings.tied_cols:
        remedy += (
            f" Rows with one {'time' if settings.time_col else 'key'} stay together, so those may "
            "be too coarse to cut at train_fraction and test_fraction."
        )
    return remedy


def check_group_count(rows: DataFrame) -> None:
    """Refuse too many groups before anything is trained."""
    if groups := count_beyond(rows.select("group"), MAX_GROUPS):
        raise DataError(
            f"group_cols makes {groups:,} groups, and the limit is {MAX_GROUPS:,}. "
            "Group by fewer or coarser columns."
        )


def count_beyond(values: DataFrame, limit: int) -> int | None:
    """One column's distinct values, if past the limit. An estimate spares the exact count."""
    count = values.agg(F.approx_count_distinct(values.columns[0], 0.02)).collect()[0][0]
    return count if count > 0.8 * limit and (count := values.distinct().count()) > limit else None

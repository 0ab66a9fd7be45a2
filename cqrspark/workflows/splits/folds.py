"""Which rows each model trains on, and which it scores. A split is one fold, a backtest several."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from cqrspark.data.time.timeline import Timeline
from cqrspark.errors import DataError
from cqrspark.learners.interface import TrainingSet, check_training_rows
from cqrspark.learners.registry import ON_WORKERS
from cqrspark.progress import log
from cqrspark.settings import Settings
from cqrspark.spark.checksum import Part
from cqrspark.warning import warn
from cqrspark.workflows.splits.split import Split, enough_to_calibrate

# A quick model trains on this share of its rows, or on so many.
_QUICK_SHARE, _FEWEST_QUICK_ROWS = 0.25, 15_000


class Fold(NamedTuple):
    """One model of a fit.

    Attributes:
        end: It trains on the blocks of time before this one. None, in a split, means all its rows.
        scores: Whether it scores calibration rows: in a backtest those of the block `end`.
        is_final: Whether it is the model that the user gets.
        is_quick: Whether it trains on a sample and with less effort, since it only scores windows.
    """

    end: int | None = None
    scores: bool = True
    is_final: bool = True
    is_quick: bool = False

    def training_rows(self, data: TrainingSet) -> TrainingSet:
        """The rows of `data` that this fold trains on. Too few raise a `DataError`."""
        if self.end is None:
            return data
        assert data.blocks is not None
        rows = data.take(data.blocks < self.end)
        check_training_rows(len(rows))
        return rows

    def sample(self, data: TrainingSet, shares: int = 1) -> TrainingSet:
        """Those of its training rows that it learns from. `data` is one of so many `shares`."""
        if not self.is_quick:
            return data
        return data.sample(max(_FEWEST_QUICK_ROWS // shares, int(_QUICK_SHARE * len(data))))


def folds_of(timeline: Timeline | None, is_judged: bool = False) -> tuple[Fold, ...]:
    """A split has one fold. A backtest has one at each origin, and then a refit on every row."""
    if timeline is None:
        return (Fold(),)
    full = timeline.blocks - 1 if is_judged else None
    blocks = range(timeline.first, timeline.blocks)
    at_origins = (Fold(block, is_final=False, is_quick=block != full) for block in blocks)
    return (*at_origins, Fold(timeline.blocks, scores=False))


@dataclass(frozen=True)
class Folds:
    """The rows of a fit, as they are settled before any model trains.

    Attributes:
        each: The folds, in the order in which they train.
        for_entities: Rows beyond the cap, which train the entities and not the learner.
        calibration: The rows that the folds score.
        counts: The parts' sizes, as `model.facts["rows"]` shows them.
    """

    each: tuple[Fold, ...]
    for_entities: Part | None
    calibration: Part
    counts: dict[str, int]


async def settle_folds(split: Split, settings: Settings, has_entities: bool) -> Folds:
    """Settle the folds and their rows.

    The surplus goes to the entities, if the table has any and calibration can spare it.
    """
    parts, for_entities = split.parts, None
    calibration = parts.calibration
    if has_entities and parts.surplus.rows:
        with suppress(DataError):
            if not split.timeline:  # In a backtest a row that trains can also calibrate.
                beside = parts.beside_surplus
                calibration = await enough_to_calibrate(beside, split.schema, settings, "")
            for_entities = parts.surplus
    counts = {
        "training": parts.training.rows,
        "calibration": calibration.rows,
        "held_out": parts.held_out.rows,
        "dropped": parts.dropped,
        "unused": parts.surplus.rows if split.schema.time and not for_entities else 0,
        **({"for_entities": for_entities.rows} if for_entities else {}),
    }
    if parts.surplus.rows > parts.training.rows:
        _warn_of_cap(parts.training.rows, parts.history.rows, settings)
    elif counts["unused"]:
        log.info("%s earlier rows exceed max_train_rows and are not used", f"{counts['unused']:,}")
    return Folds(folds_of(split.timeline, split.is_judged), for_entities, calibration, counts)


def _warn_of_cap(training: int, rows: int, settings: Settings) -> None:
    remedy = "Raise max_train_rows, as far as the driver's memory allows"
    if settings.learner in ON_WORKERS:
        remedy += ", or set train_on='workers' to train on them all"
    warn(
        f"Only {training:,} of {rows:,} rows train the learner. More would usually give narrower "
        f"intervals. {remedy}."
    )

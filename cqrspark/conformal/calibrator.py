"""What a kind of calibrated output provides, and the loop that calibrates them all.

To add a kind, put a subclass of `Calibrator` in a new file in `outputs/`. It is found there, and
the fit, the backtest, recalibration, saving and scoring then take it along. `outputs/quantiles.py`
is a short one to start from.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from cqrspark.conformal.adaptation import Adaptation, adapted
from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.columns import Output, RowOutputs
from cqrspark.conformal.corrections import correct
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.guarantee import Guarantee
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scored_rows import ScoredRows
from cqrspark.data.batch import Batch
from cqrspark.discovery import subclasses_in
from cqrspark.spark.deferred import Deferred, together

if TYPE_CHECKING:
    from pyspark.sql import Column

    from cqrspark.conformal.spark_scores import CalibrationRows

INTERVALS = "intervals"  # The name under which the intervals' own calibration is stored.


@dataclass(frozen=True)
class CalibrationContext:
    """What a calibrator knows besides the scores.

    Attributes:
        rule: The intervals' rule, before calibration settles it.
        earlier: In a recalibration, all that the calibrators stored before, by name.
        adaptation: The batch, if the recalibration adapts.
        intervals: Await it for the intervals' new calibration. That costs queries of its own.
    """

    rule: Rule
    earlier: Mapping[str, Any] = field(default_factory=dict)
    adaptation: Adaptation | None = None
    intervals: Deferred[dict[str, Any]] | None = None

    async def corrected(
        self,
        stored_as: str,
        scores: ScoredRows,
        names: np.ndarray,
        rule: Rule,
        guarantee: Guarantee,
    ) -> Calibration:
        """Corrections for further scores of the calibration rows, adapted as the intervals' are.

        Args:
            stored_as: The name under which the calibrator stores the result.
            names: The scores' columns, as (variants, tails, levels) in the shape of `rule`.
        """
        if not (self.adaptation and (before := self.earlier.get(stored_as))):
            return await correct(scores, names, rule, guarantee, warns=False)
        batch = await self.adaptation.measured(scores, names, before)
        return await adapted(scores, names, rule, guarantee, before, batch, warns=False)


class Calibrator(ABC):
    """One kind of output. It travels to the executors, so it holds only what pickles.

    The model runs once on the calibration rows, and each calibrator's `scores` become columns of
    one cached table. Their `calibrate` methods then run side by side and share their queries.

    Attributes:
        position: Calibrators run in this order, and their columns stand in it.
        kinds_of_column: What it may add. A later fit knows such columns for no features.
        needs_curve: Whether the learner has to predict each row's whole distribution.
    """

    position: ClassVar[int] = 100
    kinds_of_column: ClassVar[tuple[Output, ...]] = ()
    needs_curve: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def of(cls, settings: Any) -> "Calibrator | None":
        """The calibrator that a model's `Settings` ask for, or None if they ask for none."""

    def check_rows(self, rows: int, independent: int, remedy: str) -> None:  # noqa: B027
        """Raise a `DataError` that ends with the `remedy` if the calibration rows are too few."""

    async def prepared(
        self, rows: "CalibrationRows", earlier: Mapping[str, Any], adapts: bool
    ) -> "Calibrator":
        """The calibrator once it has seen the calibration rows. A fit has not trained yet.

        Args:
            earlier: In a recalibration, all that the calibrators stored before. In a fit, empty.
            adapts: Whether this is a recalibration with `adapt=True`.
        """
        return self

    def spark_inputs(self) -> "dict[str, Column]":
        """Further columns by name, which `scores` finds among its batch's `others`."""
        return {}

    @abstractmethod
    def score_names(self, rule: Rule) -> list[str]:
        """The names of the columns that `scores` gives. No other calibrator may use them."""

    @abstractmethod
    def scores(self, forecast: Forecast, rule: Rule, batch: Batch) -> dict[str, np.ndarray]:
        """What it needs to know of each calibration row: arrays of (rows,), by name.

        Args:
            forecast: The model's, for these rows.
            rule: The intervals' rule.
            batch: The rows, with their label.
        """

    @abstractmethod
    async def calibrate(self, scores: ScoredRows, context: CalibrationContext) -> dict[str, Any]:
        """What the model is to store, by name. Each value is an array or a `storable` object."""

    def columns(self) -> dict[str, Output]:
        """The columns that it adds to scored rows, by name and in order."""
        return {}

    def predict(self, stored: Mapping[str, Any], forecast: Forecast, batch: Batch) -> RowOutputs:
        """The values of its `columns`.

        Args:
            stored: All that the calibrators stored, by name.
            forecast: The model's, for these rows.
            batch: The rows, with any groups and weights.
        """
        return RowOutputs({})


@cache
def calibrator_kinds() -> tuple[type[Calibrator], ...]:
    """Every calibrator in `outputs/`, by position. The intervals' comes first."""
    found = subclasses_in("cqrspark.conformal.outputs", Calibrator, "calibrator")
    return tuple(sorted(found, key=lambda kind: (kind.position, kind.__name__)))


async def calibrate_all(
    calibrators: Sequence[Calibrator], scores: ScoredRows, context: CalibrationContext
) -> dict[str, Any]:
    """All that the calibrators store, by name. The first of them is that of the intervals."""
    first, *others = calibrators
    intervals = Deferred(first.calibrate(scores, context))
    context = replace(context, intervals=intervals)
    found = await together(intervals, *(each.calibrate(scores, context) for each in others))
    return {name: value for stored in found for name, value in stored.items()}

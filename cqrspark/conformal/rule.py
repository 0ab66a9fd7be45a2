"""From bands and labels to scores, and from bands and corrections to intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cqrspark.conformal import ranks
from cqrspark.conformal.curve import Curve
from cqrspark.conformal.forecast import NO_LIMITS, Band, Forecast, Limits
from cqrspark.conformal.scores import METHODS, ConformityScore, Cqr, Proportional
from cqrspark.conformal.snapping import TiedLabels
from cqrspark.errors import TooFewRowsError
from cqrspark.storable import check, storable


class Intervals(NamedTuple):
    """Some rows' calibrated intervals, in the label's unit.

    Attributes:
        prediction: The median, moved into the narrowest interval, (rows,).
        lower: The lower bounds, (levels, rows).
        upper: The upper bounds, (levels, rows).
        collapsed: A mask of the rows whose corrected bounds had crossed at some level, (rows,).
    """

    prediction: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    collapsed: np.ndarray


@storable("rule")
@dataclass(frozen=True)
class Rule:
    """A conformal method with its options. Levels always run from lowest to highest.

    Scores and corrections share one layout: (variants, tails, levels, rows). There is one tail if
    `symmetric`, else two. A band of zero width is *flat*: cqr-r and cqr-m cannot divide by it.
    Where that can happen, a second variant holds the plain cqr scores. It serves every flat row,
    and all rows once any calibration row is flat. That choice treats the new row and the
    calibration rows alike, so the guarantee survives it.

    Attributes:
        method: The name of a conformity score in `scores.METHODS`.
        symmetric: False calibrates each tail by itself.
        unit_floor: The least width that a score divides by, in the label's unit.
        lowest: No bound lies under this.
        highest: No bound lies over this.
        never_negative: Whether no training label was negative. See `given`.
        origin: The label's zero, if its errors are in proportion to its size.
        by_width: Whether rows differ so much in scale that cqr is scored as cqr-r.
        tied: The labels that a band's edges are snapped to. Whole labels also get whole bounds.
    """

    method: str = "cqr"
    symmetric: bool = True
    unit_floor: float = 0.0
    lowest: float = -np.inf
    highest: float = np.inf
    never_negative: bool | None = None
    origin: float | None = None
    by_width: bool | None = None
    tied: TiedLabels | None = None

    def __post_init__(self) -> None:
        check(self.method in METHODS and self.lowest <= self.highest, "method")

    @property
    def score(self) -> ConformityScore:
        """The conformity score that the method and its options come to."""
        if self.is_proportional:
            return Proportional(self.unit_floor, self.origin or 0.0)
        method = "cqr-r" if self.by_width and self.method == "cqr" else self.method
        return METHODS[method](self.unit_floor)

    @property
    def is_proportional(self) -> bool:
        """Whether cqr measures a miss as a share of the band's edge. See `scores.Proportional`."""
        return self.method == "cqr" and self.origin is not None and not self.by_width

    def given(
        self, negatives: int, wanted: np.ndarray, rows: np.ndarray | int
    ) -> tuple["Rule", np.ndarray]:
        """The rule and its ranks, once so many of the calibration labels are known to be negative.

        Bounds stop at zero until one is. That is exact, since it treats all rows alike: among the
        calibration rows and the new one, a negative label that stands alone has an infinite score,
        and several have their plain scores. One may be alone, which costs a rank at most.
        """
        if not self.never_negative:
            return self, wanted
        lowest = -np.inf if negatives else 0.0
        return replace(self, lowest=lowest), wanted + ((negatives == 1) & (wanted < rows))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of variants and of tails."""
        may_be_flat = self.score.may_be_flat and self.unit_floor == 0
        return 2 if may_be_flat else 1, 1 if self.symmetric else 2

    def rank(self, rows: int, coverage: float, confidence: float | None = None) -> int:
        """The rank of the correction among so many scores. If it is above `rows`, there is none."""
        level = ranks.tail_level(coverage, self.symmetric)
        return ranks.conformal_rank(rows, level, self._tail_confidence(confidence))

    def ranks(
        self, rows: np.ndarray, independent: np.ndarray, coverage: float, confidence: float | None
    ) -> np.ndarray:
        """The `rank` in several sets of rows, given their sizes and effective sizes, each (sets,).

        Confidence rests on the independent rows alone, so their rank is scaled up to all the rows.
        """
        sizes = rows if confidence is None else independent
        distinct, position = np.unique(sizes, return_inverse=True)
        found = np.array([self.rank(int(n), coverage, confidence) for n in distinct], object)
        return (-(-found[position] * rows // sizes)).astype(np.int64)

    def check_rows(
        self,
        rows: int,
        coverage: float,
        confidence: float | None,
        remedy: str,
        independent: int | None = None,
    ) -> None:
        """Raise a `TooFewRowsError` that ends with the `remedy`, unless the rows give a correction.

        With `confidence`, their effective sample size `independent` has to be enough too.
        """
        level = ranks.tail_level(coverage, self.symmetric)
        needed = ranks.rows_needed(level, self._tail_confidence(confidence))
        asked = f"coverage {coverage}" + (f" at confidence {confidence}" if confidence else "")
        if rows < needed:
            raise TooFewRowsError(
                f"{needed:,} calibration rows are needed for {asked}, and there are {rows:,}. "
                + remedy
            )
        if confidence and independent and independent < needed:
            raise TooFewRowsError(
                f"{needed:,} calibration keys are needed for {asked}, and the {rows:,} calibration "
                f"rows are worth {independent:,}, since rows with one key are not independent. "
                "Use rows with more keys, or leave confidence out."
            )

    @property
    def is_whole(self) -> bool:
        """Whether bounds are rounded inwards to whole numbers, which loses no whole label."""
        return bool(self.tied and self.tied.is_whole)

    def conformity(self, band: Band, label: np.ndarray, limits: Limits = NO_LIMITS) -> np.ndarray:
        """The conformity scores of labels of (rows,), as (variants, tails, levels, rows)."""
        band, (down, up) = self._snapped(band, limits), self.to_reach(label)
        sides = [score.of_labels(band, down) for score in (self.score, Cqr())[: self.shape[0]]]
        if (down != up).any():
            uppers = (score.of_labels(band, up)[1] for score in (self.score, Cqr()))
            sides = [(pair[0], upper) for pair, upper in zip(sides, uppers, strict=False)]
        return np.array([[np.maximum(*pair)] if self.symmetric else pair for pair in sides])

    def to_reach(self, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the lower and the upper bound have to reach, before rounding, to cover the labels.

        Whole bounds cover 2.5 only from 2 to 3. So the guarantee also holds for such a label.
        """
        return (np.floor(label), np.ceil(label)) if self.is_whole else (label, label)

    def _snapped(self, band: Band, limits: Limits) -> Band:
        if not self.tied:
            return band
        low, median, high = map(limits.clip, band)
        width = high - low
        new_low = self.tied.snapped(low, width, limits.lowest)
        new_high = -self.tied.mirrored.snapped(-high, width, -limits.highest)
        if self.score.may_be_flat:  # A side that serves as a unit must not shrink to nothing.
            new_low = np.where(new_low < band.median, new_low, np.minimum(new_low, band.low))
            new_high = np.where(new_high > band.median, new_high, np.maximum(new_high, band.high))
        return Band(new_low, np.clip(median, new_low, new_high), new_high)

    def rising_curve(self, forecast: Forecast, side: str) -> Curve:
        """The curve of an "upper" one-sided bound, or that of a "lower" one, negated."""
        assert forecast.curve
        curve, limits = forecast.curve.limited, forecast.limits
        knots, width = limits.clip(curve.knots), forecast.band.high[-1] - forecast.band.low[-1]
        if self.tied and side == "lower":
            knots = self.tied.snapped(knots, width, limits.lowest)
        elif self.tied:
            knots = -self.tied.mirrored.snapped(-knots, width, -limits.highest)
        curve = replace(curve, knots=knots)
        return curve.mirrored if side == "lower" else curve

    def settle(self, corrections: np.ndarray, any_flat: bool) -> tuple["Rule", np.ndarray]:
        """The rule and the corrections to score with, given what calibration saw."""
        if any_flat and self.shape[0] == 2:
            return replace(self, method="cqr", unit_floor=0.0, by_width=None), corrections[1:]
        return self, corrections

    def calibrate(
        self,
        band: Band,
        label: np.ndarray,
        coverage: Sequence[float],
        confidence: float | None = None,
        independent: int | None = None,
    ) -> tuple["Rule", np.ndarray]:
        """Calibrate on rows held in memory, whose effective sample size is `independent`.

        Returns:
            The settled rule, and its corrections as (variants, tails, levels, 1).
        """
        self.check_rows(len(label), max(coverage), confidence, "Use more rows.", independent)
        values = self.conformity(band, label)
        sizes = np.array([[len(label)], [independent or len(label)]])
        wanted = np.concatenate([self.ranks(sizes[0], sizes[1], c, confidence) for c in coverage])
        rule, wanted = self.given(int((label < 0).sum()), wanted, len(label))
        corrections = np.empty((*values.shape[:3], 1))
        for index in np.ndindex(*values.shape[:3]):
            corrections[index] = ranks.kth_smallest(values[index], wanted[index[2]])
        return rule.settle(corrections, bool(self.score.flat(band).any()))

    def intervals(
        self, band: Band, corrections: np.ndarray, limits: Limits = NO_LIMITS
    ) -> Intervals:
        """Move the bands by their corrections, to intervals that are nested and within all limits.

        `corrections` are (variants, tails, levels, rows). A last axis of length one serves all
        rows.
        """
        chosen, median, band = corrections[0], band.median, self._snapped(band, limits)
        if self.shape[0] == 2:
            chosen = np.where(self.score.flat(band), corrections[1], chosen)
        lower, upper, crossed = self.score.inverse(band, chosen[0], chosen[-1])
        if self.tied and (chosen < 0).any():
            width = band.high - band.low
            lower = self.tied.held(lower, band.low, width, limits.lowest)
            upper = -self.tied.mirrored.held(-upper, -band.high, width, -limits.highest)
        if self.is_whole:
            # An interval that holds no whole number becomes the nearest one.
            lower = np.where(np.ceil(lower) <= upper, np.ceil(lower), np.rint(lower)) + 0.0
            upper = np.maximum(np.floor(upper), lower) + 0.0
        for level in range(1, len(lower)):
            np.minimum(lower[level], lower[level - 1], out=lower[level])
            np.maximum(upper[level], upper[level - 1], out=upper[level])
        lower, upper = (
            limits.clip(np.clip(side, self.lowest, self.highest)) for side in (lower, upper)
        )
        prediction = np.clip(median[0], lower[0], upper[0])
        return Intervals(prediction, lower, upper, np.logical_or.reduce(crossed))

    def _tail_confidence(self, confidence: float | None) -> float | None:
        # Two tails share the chance of failure, by the union bound.
        return confidence if confidence is None or self.symmetric else (1 + confidence) / 2

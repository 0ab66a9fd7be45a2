"""A label in its series' own unit: its distance from a baseline, over a scale.

    target = (power(label) - baseline) / scale

A product that sells 5 and one that sells 5,000 then have alike targets, and share one learner.
"""

from dataclasses import dataclass

import numpy as np

from cqrspark.conformal.forecast import Band
from cqrspark.learners.rounding import rounded
from cqrspark.storable import check, storable
from cqrspark.warning import warn

# These columns stand last in the matrix, so their places count from its end. No learner sees them.
# `columns.py` says what they hold.
OWN_COLUMNS = ("volume", "steps_ahead", "ceiling", "baseline", "scale")
VOLUME, STEPS_AHEAD, CEILING, BASELINE, SCALE = range(-len(OWN_COLUMNS), 0)
# These take the place of `steps_ahead` in a row with no earlier label: because its series is new,
# or because the row is older than all that the model has kept.
NEW, TOO_EARLY = 0, -1
# A target is cut to so many scales, so that no single row sways the learner.
_FARTHEST = 25.0
# Values are cut here, since their squares have to be finite. The exp of the second is under that.
MAX_VALUE, _LARGEST_LOG = 1e140, 320.0
# Each side of a band is at least this share of its series' scale.
_LEAST_SIDE = 0.02
# For counts it is at least this. Rounding takes that off again, and a miss stays a few widths.
_LEAST_COUNT_SIDE = 0.4


@storable("power_transform")
@dataclass(frozen=True)
class PowerTransform:
    """The scale on which series are forecast: that of the label, of its cube root or of its log.

    Attributes:
        root: 1 or 3, or 0 for the log.
        shift: What is added to a label first, so that a zero lies not too far under the others.
        least: On the log scale, this stands in for any smaller sum of the two.
    """

    root: int = 1
    shift: float = 0.0
    least: float = 0.0

    def __post_init__(self) -> None:
        check(self.root in (1, 3) or (self.root == 0 and self.least > 0), "series")

    def forward(self, labels: np.ndarray) -> np.ndarray:
        """The labels' *values*, as doubles."""
        labels = np.clip(labels.astype(np.float64, copy=False), -MAX_VALUE, MAX_VALUE)
        if self.root == 1:
            return labels
        if self.root == 3:
            return rounded(np.cbrt(labels + self.shift))
        return rounded(np.log(np.maximum(labels + self.shift, self.least)))

    def backward(self, values: np.ndarray) -> np.ndarray:
        """The labels that have these values."""
        if self.root == 1:
            return values
        if self.root == 3:
            return values * values * values - self.shift
        return rounded(np.exp(np.minimum(values, _LARGEST_LOG))) - self.shift

    def slope(self, values: np.ndarray) -> np.ndarray:
        """How far a label moves with one unit of its value."""
        if self.root == 1:
            return np.ones_like(values)
        return 3 * values * values if self.root == 3 else self.backward(values) + self.shift

    def times(self, values: np.ndarray, factor: float) -> np.ndarray:
        """The values of labels that are so many times as large, their shift included."""
        return values * factor ** (1 / self.root) if self.root else values + np.log(factor)

    def warn_of_negative(self, labels: np.ndarray) -> None:
        """Warn of labels that have come after the log was chosen, and that it cannot follow."""
        if not self.root and (count := int((labels < 0).sum())):
            warn(
                f"{count:,} labels are negative, and the series are forecast on the log scale, "
                "since no early label was. Mend them, or fit again with learner_params={'warp': "
                "False}."
            )

    def __str__(self) -> str:
        return {1: "the label", 3: "the label's cube root", 0: "the label's log"}[self.root]


@storable("series_target")
@dataclass(frozen=True)
class SeriesTarget:
    """The formula above, as a `Baseline` of the label's transform.

    Attributes:
        is_count: Whether labels are counts. The learner then trains on labels that are spread by
            half a unit to each side, and a quantile is rounded to the nearest count. That gives a
            count's own quantiles (Machado and Santos Silva 2005).
    """

    power: PowerTransform
    is_count: bool

    def spread_out(self, labels: np.ndarray, seed: int) -> np.ndarray:
        """Counts as the learner trains on them. Any other labels stay as they are."""
        if not self.is_count:
            return labels
        return labels + np.random.default_rng([seed, 2]).uniform(-0.5, 0.5, len(labels))

    def removed(self, features: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The targets of labels of (rows,). A row without an earlier label has 0."""
        distances = (self.power.forward(values) - features[:, BASELINE]) / features[:, SCALE]
        return np.where(is_new(features), 0, np.clip(distances, -_FARTHEST, _FARTHEST))

    def added(self, features: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The labels at these targets, (rows, quantiles)."""
        values = features[:, BASELINE, None] + features[:, SCALE, None] * targets
        if self.power.root != 1:
            values = self.power.backward(np.minimum(values, features[:, CEILING, None]))
        return np.rint(values) if self.is_count else values

    def label_scales(self, features: np.ndarray) -> np.ndarray:
        """Each row's scale in the label's unit, (rows,)."""
        # A root has no slope at 0, so that is taken a scale further out.
        middle = features[:, BASELINE] + np.copysign(features[:, SCALE], features[:, BASELINE]) * (
            self.power.root == 3
        )
        return features[:, SCALE] * self.power.slope(middle)

    def never_flat(self, band: Band, features: np.ndarray) -> Band:
        """The band, widened where it has no width. It is the unit of a series' correction."""
        low, median, high = band
        side = np.where(is_new(features), 0, _LEAST_SIDE * self.label_scales(features))
        side = np.maximum(side, _LEAST_COUNT_SIDE) if self.is_count else side
        return Band(np.minimum(low, median - side), median, np.maximum(high, median + side))


def is_new(features: np.ndarray) -> np.ndarray:
    """A mask of the rows that have no earlier label of their series to go by."""
    return features[:, STEPS_AHEAD] <= NEW

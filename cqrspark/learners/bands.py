"""From a learner's standardized quantiles to bands in the label's unit.

A `LabelScale` standardizes the label and restores it, a `QuantileWindow` says which two of a row's
quantiles make its band, and a `BandModel` joins both to a predictor.
"""

from dataclasses import dataclass

import numpy as np

from cqrspark.conformal.curve import Curve
from cqrspark.conformal.forecast import Band
from cqrspark.learners.interface import Predictor
from cqrspark.storable import check, check_array, storable

# An extreme that many rows share is a limit of the label, such as zero sales. It takes at least
# this many rows, and one row in this many.
_MIN_LIMIT_ROWS, _LIMIT_ONE_IN = 3, 200
# Where a row's quantiles are all equal, this many places of its curve span the label's scale.
_FLAT_PLACES_PER_SCALE = 4


@storable("window")
@dataclass(frozen=True)
class QuantileWindow:
    """The pairs of quantiles that may make a band. A row takes that of least width + handicap.

    One pair is the usual fixed band. Pairs of equal mass give each row its shortest window. A
    handicap that falls with the mass also moves coverage to the rows where it costs least width.

    Attributes:
        lower: (pairs,), the position of each pair's lower quantile in the grid.
        upper: (pairs,), the position of its upper quantile.
        handicap: (pairs,), in the unit of the standardized label.
        description: The choice in words, for the user.
    """

    lower: np.ndarray
    upper: np.ndarray
    handicap: np.ndarray
    description: str

    def __post_init__(self) -> None:
        check_array(self.lower, np.int64, (None,), "window")
        check_array(self.upper, np.int64, self.lower.shape, "window")
        check_array(self.handicap, np.float64, self.lower.shape, "window")

    def edges(self, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's lower and upper edge, from (quantiles, rows) that ascend in each row."""
        low, high = quantiles[self.lower[0]], quantiles[self.upper[0]]
        if len(self.lower) == 1:
            return low, high
        least, choice = high - low + self.handicap[0], np.zeros(len(low), np.int64)
        for pair in range(1, len(self.lower)):
            cost = quantiles[self.upper[pair]] - quantiles[self.lower[pair]] + self.handicap[pair]
            choice[cost < least] = pair
            least = np.minimum(least, cost)
        rows = np.arange(len(low))
        return quantiles[self.lower[choice], rows], quantiles[self.upper[choice], rows]


def bands(windows: tuple[QuantileWindow, ...], quantiles: np.ndarray, median: int) -> Band:
    """A band for each window, as arrays of (windows, rows).

    Args:
        quantiles: (quantiles, rows), ascending in each row.
        median: The median's position among them. It is clipped into each band.
    """
    low, high = np.array([window.edges(quantiles) for window in windows]).transpose(1, 0, 2)
    return Band(low, np.clip(quantiles[median], low, high), high)


@storable("label_scale")
@dataclass(frozen=True)
class LabelScale:
    """Learners see a standardized label, so that intervals scale with the label's unit.

    Attributes:
        shift: The label's median.
        scale: Its mean distance from the median, which is zero for a constant label.
        lowest: The least value that is predicted, in the label's unit, or minus infinity.
        highest: The greatest such value, or infinity.
    """

    shift: float
    scale: float
    lowest: float
    highest: float

    @classmethod
    def learn(cls, label: np.ndarray) -> "LabelScale":
        """Measure the scale and the limits on training labels of (rows,)."""
        shift = float(np.median(label))
        shared_by = max(_MIN_LIMIT_ROWS, len(label) / _LIMIT_ONE_IN)
        lowest, highest = (
            float(edge) if (label == edge).sum() >= shared_by else unlimited
            for edge, unlimited in ((label.min(), -np.inf), (label.max(), np.inf))
        )
        return cls(shift, float(np.abs(label - shift).mean()), lowest, highest)

    def standardize(self, label: np.ndarray) -> np.ndarray:
        """Labels as (label - shift) / scale, in doubles that are rounded to float32's precision."""
        # Rounding makes the result the same in any unit, and with it every choice of the learner.
        return ((label - self.shift) / (self.scale or 1)).astype(np.float32).astype(np.float64)

    def restore(self, standard: np.ndarray) -> np.ndarray:
        """Standardized values in the label's unit again, clipped to the limits."""
        return np.clip(standard * self.scale + self.shift, self.lowest, self.highest)

    def ordered(self, quantiles: np.ndarray) -> np.ndarray:
        """Standardized (rows, quantiles) as (quantiles, rows), uncrossed and within the limits."""
        quantiles = np.array(quantiles.T, order="C")
        crossed = (quantiles[1:] < quantiles[:-1]).any(axis=0)
        quantiles[:, crossed] = np.sort(quantiles[:, crossed], axis=0)
        lowest, highest = self.standardize(np.array([self.lowest, self.highest]))
        return np.clip(quantiles, lowest, highest, out=quantiles)


@storable("band_model")
@dataclass(frozen=True)
class BandModel:
    """A trained predictor, with what turns its quantiles into bands.

    Attributes:
        predictor: Predicts a grid of standardized quantiles, with the median in the middle.
        label_scale: Restores them to the label's unit.
        windows: One for each coverage level.
        probabilities: The grid's probabilities if the model needs a `Curve`, and else None.
    """

    predictor: Predictor
    label_scale: LabelScale
    windows: tuple[QuantileWindow, ...]
    probabilities: np.ndarray | None = None

    def __post_init__(self) -> None:
        check(self.windows, "windows")

    def bands(self, features: np.ndarray) -> Band:
        """The bands of features of (rows, columns), as (levels, rows) in the label's unit."""
        return self.bands_of(self.predictor.predict(features))

    def bands_of(self, predicted: np.ndarray) -> Band:
        """The same bands from the predictor's own output, of (rows, quantiles)."""
        quantiles = self.label_scale.ordered(predicted)
        standard = bands(self.windows, quantiles, len(quantiles) // 2)
        return Band(*map(self.label_scale.restore, standard))

    def bands_and_curve(self, features: np.ndarray) -> tuple[Band, Curve | None]:
        """The rows' bands, and their curve if the model needs one, from a single prediction."""
        predicted, scale = self.predictor.predict(features), self.label_scale
        if curve := self.blank_curve(len(features)):
            curve.knots[:] = np.sort(predicted, axis=1).T * scale.scale + scale.shift
        return self.bands_of(predicted), curve

    def blank_curve(self, rows: int) -> Curve | None:
        """A curve of this many rows with its knots yet to be filled, or None if none is needed."""
        if self.probabilities is None:
            return None
        knots, scale = np.empty((len(self.probabilities), rows)), self.label_scale
        flat_unit = scale.scale / _FLAT_PLACES_PER_SCALE or 1.0
        return Curve(knots, self.probabilities, flat_unit, (scale.lowest, scale.highest))

"""Which two of a row's predicted quantiles make its band."""

from dataclasses import dataclass

import numpy as np

from cqrspark.conformal.curve import Curve
from cqrspark.conformal.forecast import Band
from cqrspark.learners.interface import Predictor
from cqrspark.storable import check, check_array, storable


@storable("window")
@dataclass(frozen=True)
class QuantileWindow:
    """Pairs of positions in the grid of quantiles. A row takes the pair of least width + handicap.

    One pair is the usual fixed band. Pairs of equal mass give each row its shortest window. A
    handicap that falls with the mass also moves coverage to the rows where it costs least width.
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
        """`quantiles` is (quantiles, rows), ascending in each row."""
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
    low, high = np.array([window.edges(quantiles) for window in windows]).transpose(1, 0, 2)
    return Band(low, np.clip(quantiles[median], low, high), high)


@storable("label_scale")
@dataclass(frozen=True)
class LabelScale:
    """Learners see a standardized label, so that intervals scale with the label's unit."""

    shift: float
    scale: float  # zero for a constant label
    lowest: float
    highest: float

    @classmethod
    def learn(cls, label: np.ndarray) -> "LabelScale":
        shift = float(np.median(label))
        # An extreme that many rows share is a limit of the label, such as zero sales.
        lowest, highest = (
            float(edge) if (label == edge).sum() >= max(3, len(label) / 200) else unlimited
            for edge, unlimited in ((label.min(), -np.inf), (label.max(), np.inf))
        )
        return cls(shift, float(np.abs(label - shift).mean()), lowest, highest)

    def standardize(self, label: np.ndarray) -> np.ndarray:
        # Rounding makes the result the same in any unit, and with it every choice of the learner.
        return ((label - self.shift) / (self.scale or 1)).astype(np.float32).astype(np.float64)

    def restore(self, standard: np.ndarray) -> np.ndarray:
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
    predictor: Predictor
    label_scale: LabelScale
    windows: tuple[QuantileWindow, ...]  # one for each coverage level
    probabilities: np.ndarray | None = None  # of the predictor, if the model needs a `Curve`

    def __post_init__(self) -> None:
        check(self.windows, "windows")

    def bands(self, features: np.ndarray) -> Band:
        return self.bands_of(self.predictor.predict(features))

    def bands_of(self, predicted: np.ndarray) -> Band:
        quantiles = self.label_scale.ordered(predicted)
        standard = bands(self.windows, quantiles, len(quantiles) // 2)
        return Band(*map(self.label_scale.restore, standard))

    def bands_and_curve(self, features: np.ndarray) -> tuple[Band, Curve | None]:
        predicted, scale = self.predictor.predict(features), self.label_scale
        if curve := self.blank_curve(len(features)):
            curve.knots[:] = np.sort(predicted, axis=1).T * scale.scale + scale.shift
        return self.bands_of(predicted), curve

    def blank_curve(self, rows: int) -> Curve | None:
        """Its knots are still to be filled in."""
        if self.probabilities is None:
            return None
        knots, scale = np.empty((len(self.probabilities), rows)), self.label_scale
        return Curve(
            knots, self.probabilities, scale.scale / 4 or 1.0, (scale.lowest, scale.highest)
        )

"""Which two of a row's predicted quantiles make its band."""

from dataclasses import dataclass

import numpy as np

from cqrspark.conformal.forecast import Band
from cqrspark.storable import check_array, storable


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

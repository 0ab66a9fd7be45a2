"""The conformity scores, each beside its inverse."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cqrspark.conformal.forecast import Band


@dataclass(frozen=True)
class ConformityScore(ABC):
    """How far a label lies outside its band, in some unit on each side.

    A score of that form only names its `units`. Any other overrides `of_labels` and `inverse`.
    Bands, scores and bounds are (levels, rows).

    Attributes:
        name: The value of the setting `method` that chooses this score.
        may_be_flat: Whether a unit can be zero.
        floor: The least unit that the score divides by.
    """

    name: ClassVar[str]
    may_be_flat: ClassVar[bool] = True
    floor: float = 0.0

    @abstractmethod
    def units(self, band: Band) -> tuple[np.ndarray, np.ndarray]:
        """The unit of distance below and above the band."""

    def flat(self, band: Band) -> np.ndarray:
        """The rows whose band, at some level, is too narrow to serve as a unit."""
        return (np.minimum(*self.units(band)) <= self.floor * self.may_be_flat).any(axis=0)

    def of_labels(self, band: Band, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least corrections at which the lower and the upper bound reach the label."""
        below, above = self._safe_units(band)
        return _reaching(band.low, below, label), _reaching(-band.high, above, -label)

    def inverse(
        self, band: Band, down: np.ndarray, up: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lower and upper bounds for these corrections, and where they had crossed."""
        below, above = self._safe_units(band)
        lower, upper = band.low - down * below, band.high + up * above
        if (crossed := lower > upper).any():
            # The score is lowest where the two sides' excess distances meet.
            with np.errstate(invalid="ignore"):  # Other rows may be unbounded.
                meeting = upper + (lower - upper) * (above / (below + above))
            lower, upper = np.where(crossed, meeting, lower), np.where(crossed, meeting, upper)
        return lower, upper, crossed

    def _safe_units(self, band: Band) -> tuple[np.ndarray, np.ndarray]:
        """Without a floor, a flat row takes the unit 1, and so the plain cqr score."""
        below, above = self.units(band)
        if not self.may_be_flat:
            return below, above
        if self.floor:
            return np.maximum(below, self.floor), np.maximum(above, self.floor)
        flat = self.flat(band)
        return np.where(flat, 1.0, below), np.where(flat, 1.0, above)


def _reaching(low: np.ndarray, unit: np.ndarray, label: np.ndarray) -> np.ndarray:
    """A correction at which low - correction * unit, as rounded, reaches the label.

    The plain quotient can round so that the bound stops just short, and then every row tied with
    the chosen score would go uncovered. Such scores are raised until the bound does reach.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        score = (low - label) / unit
        raise_by = np.spacing(np.abs(score))
        while (short := low - score * unit > label).any():
            score = np.where(short, np.where(np.isinf(score), 0.0, score + raise_by), score)
            raise_by = raise_by * 2
    return np.where(np.isnan(score), np.inf, score)


class Cqr(ConformityScore):
    """The distance itself, so that every band moves by the same amount."""

    name, may_be_flat = "cqr", False

    def units(self, band: Band) -> tuple[np.ndarray, np.ndarray]:
        ones = np.broadcast_to(1.0, band.low.shape)
        return ones, ones


class CqrR(ConformityScore):
    """The distance over the band's width."""

    name = "cqr-r"

    def units(self, band: Band) -> tuple[np.ndarray, np.ndarray]:
        width = band.high - band.low
        return width, width


class CqrM(ConformityScore):
    """The distance over that side's distance from the median."""

    name = "cqr-m"

    def units(self, band: Band) -> tuple[np.ndarray, np.ndarray]:
        return band.median - band.low, band.high - band.median


@dataclass(frozen=True)
class Proportional(ConformityScore):
    """The distance as a share of the band's edge. One amount for all would swamp the cheap rows."""

    name, may_be_flat = "cqr", False
    origin: float = 0.0

    def units(self, band: Band) -> tuple[np.ndarray, np.ndarray]:
        least = max(1e-6 * self.floor, 1e-300)
        return np.maximum(band.low - self.origin, least), np.maximum(band.high - self.origin, least)


METHODS: dict[str, type[ConformityScore]] = {score.name: score for score in (Cqr, CqrM, CqrR)}

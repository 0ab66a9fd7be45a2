"""Choosing a band's two quantiles from out-of-fold predictions, with no refit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cqrspark.conformal.metrics import interval_scores
from cqrspark.conformal.rule import Rule
from cqrspark.learners.bands import QuantileWindow, bands
from cqrspark.learners.interface import QuantileGrid

OBJECTIVES = ("score", "width", "coverage", "none")

# Each objective tries these tails, as multiples of the nominal tail (1 - coverage) / 2.
_TAIL_FACTORS = {
    "none": (1,),
    "score": (0.5, 0.75, 1, 1.5, 2, 3),
    "coverage": (0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6),
    "width": (0.1, 0.25, 0.5, 1, 1.5),
}
# Tuning for width also tries unequal tails, so it needs quantiles all through the distribution.
_WIDTH_GRID = (0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45)
_WIDTH_ANCHORS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
# A curve traces each row's whole distribution, so it needs the far tails as well.
_CURVE_GRID = (0.005, 0.01, 0.025, 0.05, *_WIDTH_GRID)
_CURVE_ANCHORS = (0.05, 0.15, 0.3)
# Each anchor costs boosting a model, and each quantile costs scoring time. However many coverage
# levels there are, they share at most these numbers of tails.
_MAX_ANCHOR_TAILS = 3
_MAX_GRID_TAILS = 24
# No row's band may hold much less than half of the wanted mass, so a pair needs this share of it.
_MIN_MASS_SHARE = 0.55
# Fixed pairs are tried if their mass is near this share of the coverage, within this distance. They
# are thinned to at most this many.
_FIXED_MASS_SHARE, _FIXED_MASS_REACH, _MAX_FIXED_PAIRS = 0.9, 0.15, 64
# Each row's shortest window is tried at these shares of the coverage.
_SHORTEST_MASS_SHARES = [0.7, 0.8, 0.87, 0.94, 1.0]
# The width that a unit of mass may cost is tried at a typical width times these powers of this
# base.
_HANDICAP_BASE, _HANDICAP_POWERS = 1.5, range(-2, 7)


def _nominal_tail(coverage: float) -> float:
    return (1 - coverage) / 2


def _mirrored(tails: Sequence[float] | np.ndarray) -> np.ndarray:
    below = np.unique(np.round([tail for tail in tails if tail < 0.5], 12))
    return np.concatenate([below, [0.5], 1 - below[::-1]])


def _spread_out(values: list[float], most: int) -> np.ndarray:
    distinct = np.unique(np.round(values, 12))
    return distinct[np.linspace(0, len(distinct) - 1, most).round().astype(int)]


def grid_for(coverage: Sequence[float], tune: str) -> QuantileGrid:
    """The grid that holds every candidate of the objective `tune`, for these coverage levels.

    It is symmetric, with the median in the middle.
    """
    nominal = [_nominal_tail(level) for level in coverage]
    tails = [tail * factor for tail in nominal for factor in _TAIL_FACTORS[tune]]
    grid = [*nominal, *_spread_out(tails, _MAX_GRID_TAILS)]
    if tune == "width":
        return QuantileGrid(_mirrored([*grid, *_WIDTH_GRID]), np.array(_WIDTH_ANCHORS))
    anchors = _mirrored(_spread_out(nominal, _MAX_ANCHOR_TAILS))
    return QuantileGrid(_mirrored(grid), anchors, out_of_fold=tune != "none")


def with_curve(grid: QuantileGrid, quantiles: Sequence[float]) -> QuantileGrid:
    """The grid with enough probabilities to trace each row's whole distribution.

    The user's own `quantiles` are among them.
    """
    own = [min(p, 1 - p) for p in quantiles]
    anchors = [*grid.anchors, *_CURVE_ANCHORS, *([min(own)] if own else [])]
    probabilities = _mirrored([*grid.probabilities, *_CURVE_GRID, *own])
    return grid._replace(probabilities=probabilities, anchors=_mirrored(anchors))


@dataclass(frozen=True)
class Tuner:
    """Chooses each coverage level's window on the training rows.

    Attributes:
        grid: The quantiles' probabilities, ascending and symmetric.
        quantiles: The out-of-fold predictions, as (quantiles, rows), ascending in each row.
        label: (rows,), in the same unit as the quantiles.
        rule: Calibrates each candidate, which is then judged by its intervals.
        tune: One of `OBJECTIVES`.
    """

    grid: np.ndarray
    quantiles: np.ndarray
    label: np.ndarray
    rule: Rule
    tune: str

    def choose(self, coverage: float) -> tuple[QuantileWindow, float]:
        """The window for one level, and its out-of-fold objective (NaN with too few rows)."""
        nominal = int(np.abs(self.grid - _nominal_tail(coverage)).argmin())
        best = self._fixed(nominal, len(self.grid) - 1 - nominal)
        if self.rule.rank(len(self.label), coverage) > len(self.label):
            return best, np.nan
        if self.tune == "coverage":
            best = min(self._equal_tails(), key=lambda window: self._raw_gap(window, coverage))
        losses = self._losses(best, coverage)
        if self.tune in ("score", "width"):
            # Families come from plain to elaborate, and one must win by more than chance.
            for family in self._families(coverage):
                tried = ((window, self._losses(window, coverage)) for window in family)
                rival, rival_losses = min(tried, key=lambda t: t[1].mean(), default=(best, losses))
                gain = losses - rival_losses
                if gain.mean() > gain.std() / np.sqrt(len(gain)):
                    best, losses = rival, rival_losses
        return best, float(losses.mean())

    def _families(self, coverage: float) -> Iterator[list[QuantileWindow]]:
        yield self._equal_tails()
        if self.tune != "width":
            return
        mass = self.grid[None, :] - self.grid[:, None]
        lower, upper = np.nonzero(mass >= _MIN_MASS_SHARE * coverage)
        mass = mass[lower, upper]
        fixed = np.flatnonzero(np.abs(mass - coverage * _FIXED_MASS_SHARE) < _FIXED_MASS_REACH)
        yield [
            self._fixed(lower[i], upper[i]) for i in fixed[:: len(fixed) // _MAX_FIXED_PAIRS + 1]
        ]

        shortest = []
        for least in coverage * np.array(_SHORTEST_MASS_SHARES):
            enough = np.flatnonzero(mass >= least - 1e-9)
            pairs = enough[np.unique(lower[enough], return_index=True)[1]]
            text = f"each row's shortest window of mass {least:.3g}"
            shortest.append(QuantileWindow(lower[pairs], upper[pairs], np.zeros(len(pairs)), text))
        yield shortest

        typical = (self.quantiles[upper[fixed]] - self.quantiles[lower[fixed]]).mean()
        text = "each row's window of most mass for its width"
        yield [
            QuantileWindow(lower, upper, -typical * _HANDICAP_BASE**i * mass, text)
            for i in _HANDICAP_POWERS
        ]

    def _equal_tails(self) -> list[QuantileWindow]:
        return [self._fixed(i, len(self.grid) - 1 - i) for i in range(len(self.grid) // 2)]

    def _fixed(self, lower: int, upper: int) -> QuantileWindow:
        text = f"quantiles {self.grid[lower]:.4g} and {self.grid[upper]:.4g}"
        return QuantileWindow(np.array([lower]), np.array([upper]), np.zeros(1), text)

    def _raw_gap(self, window: QuantileWindow, coverage: float) -> float:
        """How far a raw band is from the paper's rule: to miss twice as often as the interval."""
        low, high = window.edges(self.quantiles)
        covered = ((low <= self.label) & (self.label <= high)).mean()
        return abs(covered - max(2 * coverage - 1, coverage / 2))

    def _losses(self, window: QuantileWindow, coverage: float) -> np.ndarray:
        band = bands((window,), self.quantiles, len(self.grid) // 2)
        rule, corrections = self.rule.calibrate(band, self.label, [coverage])
        _, (lower,), (upper,), _ = rule.intervals(band, corrections)
        if self.tune in ("width", "coverage"):
            return upper - lower
        return interval_scores(lower, upper, self.label, coverage)

"""How large a series' error is, by its own errors and by those of series like it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cqrspark.storable import check, storable
from cqrspark.transforms.series import smoothing
from cqrspark.transforms.series.baseline import SeriesTarget

# A series that has woken must not wait for its mean error to catch up. So its scale is at least
# these shares of its fast error and of its latest one, which a steady series seldom reaches.
_FAST_SHARE, _LATEST_SHARE = 0.6, 0.25
# One more error of this share of the usual one keeps a series that never moved from having none.
_ASSUMED_ERROR = 0.3
# A count that is spread by half a unit to each side lies so far from its middle on average.
_COUNT_ERROR = 0.25
# The least scale is this quantile of the series' errors.
_LOW_ERRORS = 0.05
# Fewer series than this cannot show how the error grows with the level.
_FEWEST_FOR_SLOPE = 10
# Errors are taken to grow by a power of the steps ahead between these. 0.5 is a random walk's.
_LEAST_GROWTH, _MOST_GROWTH, _UNKNOWN_GROWTH = 0.05, 0.9, 0.5


class Scales(NamedTuple):
    """Some series' scales, in the unit of their values. Each field is (summaries,).

    Attributes:
        near: The scale one label ahead.
        usual: That of series at the same level.
        growth: By what share of `near` squared the variance grows with each further label.
    """

    near: np.ndarray
    usual: np.ndarray
    growth: np.ndarray


@storable("pooled_scale")
@dataclass(frozen=True)
class PooledScale:
    """What the series' errors have in common.

    The log of an error is taken to lie about a line in the log of its level's size.

    Attributes:
        least: A small error.
        intercept: The line's intercept.
        slope: The line's slope.
        exponent: Errors grow as this power of the labels ahead.
    """

    least: float = 1.0
    intercept: float = 0.0
    slope: float = 0.0
    exponent: float = _UNKNOWN_GROWTH

    def __post_init__(self) -> None:
        check(self.least > 0, "series")

    @classmethod
    def learn(cls, figures: np.ndarray, target: SeriesTarget) -> "PooledScale":
        """Estimate it from `Summaries.figures`."""
        moving = figures[figures[:, smoothing.SLOW_ERROR] > 0]
        if not len(moving):
            least = 1e-6 * (float(np.abs(figures[:, smoothing.LEVEL]).mean()) or 1.0)
            return cls(least, float(np.log(least)))
        errors, weights = moving[:, smoothing.SLOW_ERROR], moving[:, smoothing.ERROR_WEIGHT]
        least = float(np.quantile(errors, _LOW_ERRORS))
        sizes, logs, slope = _sizes(moving, least, target), np.log(errors), 0.0
        if len(moving) >= _FEWEST_FOR_SLOPE and sizes.std() > 1e-9:
            (variance, covariance), _ = np.cov(sizes, logs, aweights=weights)
            slope = float(np.clip(covariance / variance, -1, 1))
        intercept = float(np.average(logs - slope * sizes, weights=weights))
        far = moving[(moving[:, smoothing.FAR_LABELS] > 1) & (moving[:, smoothing.FAR_ERROR] > 0)].T
        powers = np.log(far[smoothing.FAR_ERROR] / far[smoothing.SLOW_ERROR])
        powers /= np.log(far[smoothing.FAR_LABELS])
        exponent = np.median(powers) if len(powers) else _UNKNOWN_GROWTH
        exponent = float(np.clip(exponent, _LEAST_GROWTH, _MOST_GROWTH))
        return cls(*(float(f"{each:.9g}") for each in (least, intercept, slope, exponent)))

    def scales(self, figures: np.ndarray, target: SeriesTarget) -> Scales:
        """The scales that `Summaries.figures` give. The usual error counts as one of their own."""
        of = figures.T
        usual = np.exp(self.intercept + self.slope * _sizes(figures, self.least, target))
        own = np.maximum(of[smoothing.MIDDLE_ERROR], _FAST_SHARE * of[smoothing.FAST_ERROR])
        own = np.maximum(own, _LATEST_SHARE * of[smoothing.LATEST_ERROR])
        share = 1 / (of[smoothing.ERROR_WEIGHT] + 1)
        assumed = _ASSUMED_ERROR * share * usual
        near = np.hypot(own, assumed) ** (1 - share) * usual**share
        if target.is_count:
            slopes = target.power.slope(target.power.forward(of[smoothing.VOLUME]))
            near = np.hypot(near, _COUNT_ERROR / np.maximum(slopes, 1))
        ratio = np.hypot(of[smoothing.FAR_ERROR], assumed) / np.hypot(
            of[smoothing.SLOW_ERROR], assumed
        )
        growth = np.maximum(ratio**2 - 1, 0) / np.maximum(of[smoothing.FAR_LABELS] - 1, 1)
        return Scales(near, usual, growth)

    def widening(self, growth: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """The factor on a near scale, so many labels `ahead`.

        It is the geometric mean of what the series' own errors say, and what all of them do.
        """
        return np.sqrt(np.sqrt(1 + growth * (ahead - 1)) * ahead**self.exponent)


def _sizes(figures: np.ndarray, least: float, target: SeriesTarget) -> np.ndarray:
    levels = figures[:, smoothing.LEVEL]
    return np.log(np.abs(levels) + least) if target.power.root else levels

"""What a short series borrows from the others, and what a new one is taken to be."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cqrspark.saved.format_2_series.kernel import COUNT, ERRORS, FAST, MEAN, SLOW, SQUARE
from cqrspark.storable import check, storable

# So many series are enough to show what they have in common.
_MOST_SERIES = 100_000
# Labels need not be normal, so a new series' law has to hold them at these lower levels too.
_LEVELS = (0.5, 0.8, 0.9, 0.95)
# Most series may be alike, so that law's deviation is at least that of all labels divided by this.
_SPREAD_DIVISOR = 10
# A scale is firm if it rests on so many errors, or on as many as the median series' does.
_FIRM_ERRORS = 5
# The least scale is half this quantile of the firm ones.
_LOW_SCALES = 0.05
# Fewer firm series than this cannot show how the scale grows with the level.
_MIN_SERIES_FOR_SLOPE = 10
# The variance of the log scales is at least the first number, so that a series' own errors always
# count. It is the second if no series has moved yet, and so nothing is known.
_MIN_VARIANCE, _UNKNOWN_VARIANCE = 0.02, 9.0
# Ten evenly spaced quantiles of the normal law stand for the labels around a series' level.
_NOISE = np.array([NormalDist().inv_cdf(p) for p in np.arange(1, 20, 2) / 20])


@storable("series_pool")
@dataclass(frozen=True)
class SeriesPool:
    """What all the series have in common, in the unit of their values.

    The log of a series' scale is taken to lie about a line in the log of its level's size.

    Attributes:
        centre: The mean of a normal law that holds a new series' value.
        spread: The deviation of that law.
        least: A small scale, which keeps a series that has never moved from having none.
        is_log: Whether the values are logs already.
        intercept: The line's intercept.
        slope: The line's slope.
        variance: The variance of the log scales about the line.
    """

    centre: float
    spread: float
    least: float
    is_log: bool
    intercept: float
    slope: float
    variance: float

    def __post_init__(self) -> None:
        check(self.spread > 0 and self.least > 0 and self.variance > 0, "series")

    @classmethod
    def of(cls, states: np.ndarray, is_log: bool, coverage: float) -> "SeriesPool":
        """Estimate it from states of (series, WIDTH), for `coverage` as the highest level.

        Only the first of very many are used, so their order must have no meaning.
        """
        from scipy.stats import t

        states = states[:_MOST_SERIES]
        levels, scales = states[:, FAST + MEAN], np.sqrt(states[:, SQUARE])
        values = (levels[:, None] + scales[:, None] * _NOISE).ravel()
        centre, count = float(np.median(values)), len(levels)
        shares = [*(level for level in _LEVELS if level < coverage), coverage]
        normal = np.array([NormalDist().inv_cdf((1 + share) / 2) for share in shares])
        spread = (np.quantile(np.abs(values - centre), shares) / normal).max()
        if count == 1:
            spread = max(spread, 1.0 if is_log else abs(centre))
        else:  # A few series say little of the next.
            spread *= t.ppf((1 + coverage) / 2, count - 1) / normal[-1] * (1 + 1 / count) ** 0.5
        spread = float(max(spread, values.std() / _SPREAD_DIVISOR) or abs(centre) or 1.0)

        if not (moves := scales > 0).any():
            intercept = float(np.log(spread))
            return cls(centre, spread, 1e-6 * spread, is_log, intercept, 0.0, _UNKNOWN_VARIANCE)
        errors = states[:, ERRORS]
        firm = moves & (errors >= min(np.median(errors[moves]), _FIRM_ERRORS))
        least = float(np.quantile(scales[firm], _LOW_SCALES)) / 2
        sizes, logs = _sizes(levels[firm], least, is_log), np.log(scales[firm])
        bias, luck = _luck(errors[firm])
        slope = 0.0
        if firm.sum() >= _MIN_SERIES_FOR_SLOPE and sizes.std() > 0:
            slope = float(np.clip(np.cov(sizes, logs, ddof=0)[0, 1] / sizes.var(), -1, 1))
        left = logs - bias - slope * sizes
        variance = max(left.var() - luck.mean(), _MIN_VARIANCE) + 2 / firm.sum()
        return cls(centre, spread, least, is_log, float(left.mean()), slope, float(variance))

    def scales(self, states: np.ndarray) -> np.ndarray:
        """Each state's scale, drawn to the pool's on the log scale and widened if uncertain."""
        errors = np.maximum(states[:, ERRORS], 1e-3)
        bias, luck = _luck(errors)
        own = np.log(states[:, SQUARE] + self.least**2 / errors) / 2 - bias
        sizes = _sizes(states[:, FAST + MEAN], self.least, self.is_log)
        usual, trust = self.intercept + self.slope * sizes, self.variance / (self.variance + luck)
        uncertainty = (1 - trust) * self.variance
        # A normal error whose log scale has the variance v has tails about exp(0.55 v) as far out.
        widening = np.minimum(0.55 * uncertainty, 1.1 * np.sqrt(uncertainty))
        scales = np.exp(usual + trust * (own - usual) + widening)
        return scales * np.sqrt(1 + 1 / np.maximum(states[:, SLOW + COUNT], 1))

    def levels(self, states: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The states' `own` levels, drawn to the pool's where they rest on few noisy rows."""
        noise = states[:, SQUARE] / np.maximum(states[:, SLOW + COUNT], 1)
        return own + (self.centre - own) * noise / (noise + self.spread**2)


def _sizes(levels: np.ndarray, least: float, is_log: bool) -> np.ndarray:
    return levels if is_log else np.log(np.abs(levels) + least)


def _luck(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bias and the variance of the log of a scale that rests on so many normal errors."""
    inverse = 1 / np.maximum(errors, 1)
    return -inverse / 2 - inverse**2 / 6, 1 / (2 * errors) + 0.7 / errors**2

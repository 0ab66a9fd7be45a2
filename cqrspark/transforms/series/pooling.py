"""What a short series borrows from the others, and what a new one is taken to be."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cqrspark.storable import check, storable
from cqrspark.transforms.series.kernel import COUNT, ERRORS, FAST, MEAN, SLOW, SQUARE

_MOST_SERIES = 100_000
_LEVELS = (0.5, 0.8, 0.9, 0.95)
_NOISE = np.array([NormalDist().inv_cdf(p) for p in np.arange(1, 20, 2) / 20])


@storable("series_pool")
@dataclass(frozen=True)
class SeriesPool:
    centre: float  # a normal law that holds a new series' label
    spread: float
    least: float  # of a scale
    is_log: bool
    # The log of a series' scale lies about a line in its size, with this variance.
    intercept: float
    slope: float
    variance: float

    def __post_init__(self) -> None:
        check(self.spread > 0 and self.least > 0 and self.variance > 0, "series")

    @classmethod
    def of(cls, states: np.ndarray, is_log: bool, coverage: float) -> "SeriesPool":
        """`states` are in no meaningful order, and `coverage` is the highest level."""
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
        else:  # a few series say little of the next
            spread *= t.ppf((1 + coverage) / 2, count - 1) / normal[-1] * (1 + 1 / count) ** 0.5
        spread = float(max(spread, values.std() / 10) or abs(centre) or 1.0)

        if not (moves := scales > 0).any():
            return cls(centre, spread, 1e-6 * spread, is_log, float(np.log(spread)), 0.0, 9.0)
        errors = states[:, ERRORS]
        firm = moves & (errors >= min(np.median(errors[moves]), 5))
        least = float(np.quantile(scales[firm], 0.05)) / 2
        sizes, logs = _sizes(levels[firm], least, is_log), np.log(scales[firm])
        bias, luck = _luck(errors[firm])
        slope = 0.0
        if firm.sum() >= 10 and sizes.std() > 0:
            slope = float(np.clip(np.cov(sizes, logs, ddof=0)[0, 1] / sizes.var(), -1, 1))
        left = logs - bias - slope * sizes
        variance = max(left.var() - luck.mean(), 0.02) + 2 / firm.sum()
        return cls(centre, spread, least, is_log, float(left.mean()), slope, float(variance))

    def scales(self, states: np.ndarray) -> np.ndarray:
        """Each series' own, drawn to the pool's on the log scale, and widened by its doubt."""
        errors = np.maximum(states[:, ERRORS], 1e-3)
        bias, luck = _luck(errors)
        own = np.log(states[:, SQUARE] + self.least**2 / errors) / 2 - bias
        sizes = _sizes(states[:, FAST + MEAN], self.least, self.is_log)
        usual, trust = self.intercept + self.slope * sizes, self.variance / (self.variance + luck)
        doubt = (1 - trust) * self.variance
        # A normal error whose log scale has the variance v has tails about exp(0.55 v) as far out.
        widening = np.minimum(0.55 * doubt, 1.1 * np.sqrt(doubt))
        scales = np.exp(usual + trust * (own - usual) + widening)
        return scales * np.sqrt(1 + 1 / np.maximum(states[:, SLOW + COUNT], 1))

    def levels(self, states: np.ndarray, own: np.ndarray) -> np.ndarray:
        """A level that rests on few noisy rows is drawn to the pool's."""
        noise = states[:, SQUARE] / np.maximum(states[:, SLOW + COUNT], 1)
        return own + (self.centre - own) * noise / (noise + self.spread**2)


def _sizes(levels: np.ndarray, least: float, is_log: bool) -> np.ndarray:
    return levels if is_log else np.log(np.abs(levels) + least)


def _luck(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bias and the variance of the log of a scale that rests on so many normal errors."""
    inverse = 1 / np.maximum(errors, 1)
    return -inverse / 2 - inverse**2 / 6, 1 / (2 * errors) + 0.7 / errors**2

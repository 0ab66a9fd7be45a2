"""The band of a bundle's total, from its rows' means and deviations.

If any two rows of a bundle have the correlation r, the variance of their total is

    (1 - r) * sum(deviation^2) + r * sum(deviation)^2.

Calibration makes the band right on average whatever r is. A good r makes it right for every size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.forecast import Band
from cqrspark.storable import check, storable

_MIN_BUNDLES, _MOST_ASIDE = 100, 5000


class BundleSums(NamedTuple):
    """Over the rows of each bundle."""

    rows: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    variance: np.ndarray


def bundles_aside(bundles: int) -> int:
    """How many teach the `BundleCorrelation`. They cannot also calibrate, or it would not be exact."""
    return min(bundles // 4, _MOST_ASIDE) if bundles >= _MIN_BUNDLES else 0


@storable("togetherness")
@dataclass(frozen=True)
class BundleCorrelation:
    correlation: float = 0.1
    bias: float = 0.0  # of a row's mean, in its deviations

    def __post_init__(self) -> None:
        check(0 <= self.correlation <= 1, "bundles")

    @classmethod
    def learn(
        cls, sums: BundleSums, totals: np.ndarray, squares: np.ndarray
    ) -> "BundleCorrelation":
        """`squares` are the sums of the rows' squared errors."""
        errors, sums = totals - sums.mean, _never_flat(sums)
        relative, pairs = errors / sums.deviation, 1 - sums.variance / sums.deviation**2
        unit = np.mean(squares / sums.variance)
        if not (unit > 0 and pairs.sum() > 1e-6):
            return cls()
        is_clear = abs(relative.mean()) > 2.5 * relative.std() / np.sqrt(len(errors))
        bias = relative.mean() if is_clear else 0.0
        products = (errors**2 - squares) / sums.deviation**2
        # A large bundle has many pairs, and says more.
        shared = np.average(products, weights=sums.rows) / np.average(pairs, weights=sums.rows)
        correlation = (shared - bias**2) / max(unit - bias**2, 1e-3 * unit)
        return cls(round(float(np.clip(correlation, 0, 1)), 4), float(np.float32(bias)))

    def band(self, sums: BundleSums, levels: int) -> Band:
        centre, sums, r = (
            sums.mean + self.bias * sums.deviation,
            _never_flat(sums),
            self.correlation,
        )
        half = np.sqrt((1 - r) * sums.variance + r * sums.deviation**2)
        return Band(*(np.tile(centre + side * half, (levels, 1)) for side in (-1, 0, 1)))


def _never_flat(sums: BundleSums) -> BundleSums:
    """Rows without any spread count as having a deviation of 1."""
    deviation, variance = (np.where(sums.variance > 0, each, sums.rows) for each in sums[2:])
    return sums._replace(deviation=deviation, variance=variance)


_NEARLY = 0.9  # February is a whole month, and six days are no whole week
_EXCESS, _CLEAR = 0.05, 4  # of the share of short bundles; in standard errors
_RARE = 0.25


@storable("bundle_sizes")
@dataclass(frozen=True)
class BundleSizes:
    fewest: float  # a bundle with fewer rows than this is *short*
    short_share: float  # of the history's bundles

    @classmethod
    def of(cls, rows: np.ndarray, bundles: np.ndarray) -> "BundleSizes":
        """From the distinct sizes, ascending, and how many bundles have each."""
        fewest = _NEARLY * rows[np.searchsorted(np.cumsum(bundles), bundles.sum() / 2)]
        return cls(float(fewest), float(bundles[rows < fewest].sum() / bundles.sum()))

    def has_pieces(self, short: int, bundles: int) -> bool:
        """Whether more of these bundles are short than chance explains."""
        usual = self.short_share
        error = np.sqrt(max(usual * (1 - usual), 1 / bundles) / bundles)
        return short / bundles - usual > max(_EXCESS, _CLEAR * error)

    @property
    def is_regular(self) -> bool:
        """Whether so few whole bundles are short that leaving out all short ones does no harm."""
        return self.short_share < _RARE


@storable("totals")
@dataclass(frozen=True)
class CalibratedTotals:
    togetherness: BundleCorrelation
    calibration: Calibration  # its rows are bundles
    sizes: BundleSizes | None = None  # of the history's bundles. Format 2 has none

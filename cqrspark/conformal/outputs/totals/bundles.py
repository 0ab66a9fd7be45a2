"""The band of a bundle's total, from its rows' means and deviations.

If any two rows of a bundle have the correlation r, the variance of their total is

    (1 - r) * sum(deviation^2) + r * sum(deviation)^2.

Calibration makes the band right on average whatever r is. A good r makes it right for every size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.columns import QUANTILE, RowOutputs, interval_values
from cqrspark.conformal.forecast import Band, Limits
from cqrspark.conformal.outputs.totals.one_sided import TotalQuantiles
from cqrspark.conformal.outputs.totals.sizes import BundleSizes
from cqrspark.conformal.rule import Rule
from cqrspark.storable import check, storable

# One bundle in so many is set aside to learn the correlation from.
_ONE_ASIDE_IN = 4
# Fewer bundles than the first have none to spare, and the second are enough to learn from.
_MIN_BUNDLES, _MOST_ASIDE = 100, 5000
# A bias counts only beyond so many standard errors, since it grows with a bundle's rows.
_CLEAR_BIAS = 2.5


class BundleSums(NamedTuple):
    """Each bundle's number of rows, and the sums of their means, deviations and variances.

    Each field is (bundles,).
    """

    rows: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    variance: np.ndarray


def bundles_aside(bundles: int) -> int:
    """How many of these bundles teach the `BundleCorrelation`.

    For exactness they do not calibrate.
    """
    return min(bundles // _ONE_ASIDE_IN, _MOST_ASIDE) if bundles >= _MIN_BUNDLES else 0


@storable("togetherness")
@dataclass(frozen=True)
class BundleCorrelation:
    """How the errors of a bundle's rows add up.

    Attributes:
        correlation: The correlation between the errors of any two rows of one bundle, from 0 to 1.
        bias: How far a label lies above its row's mean on average, in that row's deviations.
    """

    correlation: float = 0.1
    bias: float = 0.0

    def __post_init__(self) -> None:
        check(0 <= self.correlation <= 1, "bundles")

    @classmethod
    def learn(
        cls, sums: BundleSums, totals: np.ndarray, squares: np.ndarray
    ) -> "BundleCorrelation":
        """Estimate it from labelled bundles. Bundles of single rows give the defaults.

        Args:
            totals: The sum of each bundle's labels, (bundles,).
            squares: The sum of each bundle's rows' squared errors.
        """
        errors, sums = totals - sums.mean, _never_flat(sums)
        relative, pairs = errors / sums.deviation, 1 - sums.variance / sums.deviation**2
        unit = np.mean(squares / sums.variance)
        if not (unit > 0 and pairs.sum() > 1e-6):
            return cls()
        is_clear = abs(relative.mean()) > _CLEAR_BIAS * relative.std() / np.sqrt(len(errors))
        bias = relative.mean() if is_clear else 0.0
        products = (errors**2 - squares) / sums.deviation**2
        # A large bundle has many pairs, and says more.
        shared = np.average(products, weights=sums.rows) / np.average(pairs, weights=sums.rows)
        correlation = (shared - bias**2) / max(unit - bias**2, 1e-3 * unit)
        return cls(round(float(np.clip(correlation, 0, 1)), 4), float(np.float32(bias)))

    def band(self, sums: BundleSums, levels: int) -> Band:
        """Each total's band, one deviation to each side of its mean, for so many levels."""
        centre = sums.mean + self.bias * sums.deviation
        sums, r = _never_flat(sums), self.correlation
        half = np.sqrt((1 - r) * sums.variance + r * sums.deviation**2)
        return Band(*(np.tile(centre + side * half, (levels, 1)) for side in (-1, 0, 1)))


def _never_flat(sums: BundleSums) -> BundleSums:
    """Rows without any spread count as having a deviation of 1."""
    deviation, variance = (np.where(sums.variance > 0, each, sums.rows) for each in sums[2:])
    return sums._replace(deviation=deviation, variance=variance)


@storable("totals")
@dataclass(frozen=True)
class CalibratedTotals:
    """What a model stores for totals.

    Attributes:
        togetherness: The correlation within a bundle. The saved format fixes this name.
        calibration: The corrections, for which each bundle was one calibration row.
        sizes: The sizes of the history's bundles. A model of format 2 has none.
        one_sided: The bounds of the setting `quantiles`. A model of format 2 has none.
    """

    togetherness: BundleCorrelation
    calibration: Calibration
    sizes: BundleSizes | None = None
    one_sided: TotalQuantiles | None = None

    @property
    def quantile_names(self) -> list[str]:
        """The names of the one-sided bounds' columns, without the user's prefix."""
        return [*map(QUANTILE.name, self.one_sided.quantiles if self.one_sided else ())]

    def outputs(
        self,
        sums: BundleSums,
        groups: Any | None,
        levels: Sequence[float],
        of_rows: Rule,
        own: Limits,
    ) -> RowOutputs:
        """The bundles' intervals and one-sided bounds.

        Args:
            groups: Each bundle's group as Arrow text, if totals have groups.
            levels: The coverage levels.
            of_rows: A rule with the limits that the user gave for every row.
            own: The sums of each row's own limits.
        """
        (corrections, pooled), rule = self.calibration.for_rows(groups), self.calibration.rule
        band = self.togetherness.band(sums, len(levels))
        intervals = rule.intervals(band, corrections)
        values = interval_values(intervals, levels)
        if self.one_sided:
            bounds, is_pooled = self.one_sided.bounds(band, groups, rule)
            values |= zip(self.quantile_names, bounds, strict=True)
            pooled = pooled | is_pooled
        limits = sums.rows * of_rows.lowest, sums.rows * of_rows.highest
        values = {name: own.clip(np.clip(each, *limits)) for name, each in values.items()}
        return RowOutputs(values, pooled, collapsed=intervals.collapsed)

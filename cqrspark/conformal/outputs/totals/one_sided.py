"""One-sided bounds on a bundle's total, such as the stock for a lead time.

A total's score is its distance above its band's middle, in that band's half widths. A lower bound
is calibrated as an upper bound of the negated total.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.forecast import Band
from cqrspark.conformal.one_sided import joined_sides
from cqrspark.conformal.rule import Rule
from cqrspark.storable import check, storable

# A bound is raised by this share of its size, so that rounding loses no total that ties with it.
_ROUNDING = 1e-12
# A whole bound is rounded down, so it is raised by this first. Small totals would else fall short.
_CONTINUITY = 0.5


def one_sided_scores(band: Band, totals: np.ndarray, rule: Rule) -> dict[str, np.ndarray]:
    """The scores `lower` and `upper` of totals of (bundles,)."""
    (down, up), middle, half = rule.to_reach(totals), band.median[0], _half_width(band)
    slack = _CONTINUITY * rule.is_whole
    return {"lower": (middle - down - slack) / half, "upper": (up - middle - slack) / half}


@storable("total_quantiles")
@dataclass(frozen=True)
class TotalQuantiles:
    """The corrections of the bounds under the median, and of those from it up.

    Attributes:
        quantiles: Those that the bundles were enough for, ascending.
    """

    quantiles: tuple[float, ...]
    lower: Calibration | None = None
    upper: Calibration | None = None

    def __post_init__(self) -> None:
        levels = sum(len(each.working_levels) for each in self.sides.values())
        check(levels == len(self.quantiles), "quantiles")

    @property
    def sides(self) -> Mapping[str, Calibration]:
        """The sides that have a quantile, by name."""
        return {name: side for name in ("lower", "upper") if (side := getattr(self, name))}

    def bounds(self, band: Band, groups: Any | None, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """The bounds as (quantiles, bundles), and a mask of the bundles whose bound is pooled.

        Args:
            groups: Each bundle's group as Arrow text, if totals have groups.
            rule: That of the totals' intervals.
        """
        values, pooled, middle = {}, np.array(False), band.median[0]
        for side, calibration in self.sides.items():
            corrections, is_pooled = calibration.for_rows(groups)
            own = (middle if side == "upper" else -middle) + corrections[0, 0] * _half_width(band)
            own += _CONTINUITY * rule.is_whole
            values[side] = own + _ROUNDING * (np.abs(own) + np.abs(middle))
            pooled = pooled | is_pooled
        return np.maximum(joined_sides(values, rule.is_whole), rule.lowest), pooled


def _half_width(band: Band) -> np.ndarray:
    return np.maximum(band.high[0] - band.median[0], 1e-300)

"""What a model holds for one-sided bounds, its predictive distribution and totals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cqrspark.conformal.bundle_sizes import BundleSizes
from cqrspark.conformal.bundles import BundleCorrelation
from cqrspark.conformal.curve import Curve
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.steps import WeightedEcdf
from cqrspark.conformal.ties import Ties
from cqrspark.contents.calibration import Calibration, group_positions
from cqrspark.storable import check, storable


@storable("distribution")
@dataclass(frozen=True)
class Distribution:
    places: WeightedEcdf  # of the calibration labels: all together, then for each of the groups
    groups: tuple[str, ...]
    ties: Ties

    def __post_init__(self) -> None:
        check(len(self.places) == 1 + len(self.groups), "distribution")

    @cached_property
    def _group_index(self) -> pd.Index:
        return pd.Index(self.groups, dtype=object)

    def shares(
        self,
        curve: Curve,
        thresholds: np.ndarray,
        keys: Any | None,
        weights: np.ndarray | None,
        strictly: bool = False,
    ) -> np.ndarray:
        """P(y <= threshold), or `strictly` P(y < threshold)."""
        if strictly:
            places = np.nextafter(curve.places(self.ties.under(thresholds)), -np.inf)
        else:
            # A label that equals its threshold must not be lost to rounding.
            smooth = self.ties.up_to(thresholds)
            places = np.maximum(curve.last_places(smooth), curve.places(smooth))
        weights = np.ones(1) if weights is None else weights
        return self.places.share_up_to(group_positions(self._group_index, keys), places, weights)

    def quantiles(self, curve: Curve, shares: np.ndarray, keys: Any | None) -> np.ndarray:
        """(shares, rows)."""
        cells, rows = np.unique(group_positions(self._group_index, keys), return_inverse=True)
        places = np.array([self.places.quantile(cells, share) for share in shares])
        return self.ties.labels(curve.values(places[:, rows]))


@storable("totals")
@dataclass(frozen=True)
class CalibratedTotals:
    togetherness: BundleCorrelation
    calibration: Calibration  # its rows are bundles
    sizes: BundleSizes | None = None  # of the history's bundles. Format 2 has none


@storable("decisions")
@dataclass(frozen=True)
class Decisions:
    """A lower bound is calibrated as an upper bound of the negated label."""

    lower: Calibration | None = None
    upper: Calibration | None = None
    distribution: Distribution | None = None
    totals: CalibratedTotals | None = None

    def bounds(
        self, forecast: Forecast, rule: Rule, keys: Any | None, weights: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """(quantiles, rows), ascending, and the rows that take a pooled correction.

        `rule` is that of the model's intervals.
        """
        found: list[np.ndarray] = []
        pooled = np.array(False)
        for calibration, side, sign in ((self.upper, "upper", 1), (self.lower, "lower", -1)):
            if calibration:
                corrections, is_pooled = calibration.for_rows(keys, weights)
                values = rule.rising_curve(forecast, side).values(corrections[0, 0])
                values, pooled = np.floor(values) if rule.is_whole else values, pooled | is_pooled
                # A small group's levels, or the two sides, may cross. Moving outwards is safe.
                values = np.maximum(values, -found[0][0]) if found else values
                found.append((sign * np.maximum.accumulate(values))[::sign])
        return np.concatenate(found[::-1]) + 0.0, pooled

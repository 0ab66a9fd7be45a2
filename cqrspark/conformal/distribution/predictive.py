"""The conformal predictive distribution: where the calibration labels lay on their rows' curves."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cqrspark.conformal.calibration import group_positions
from cqrspark.conformal.curve import Curve
from cqrspark.conformal.distribution.ties import Ties
from cqrspark.conformal.ecdf import WeightedEcdf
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

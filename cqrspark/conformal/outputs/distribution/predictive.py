"""The conformal predictive distribution: where the calibration labels lay on their rows' curves."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cqrspark.conformal.calibration import group_positions
from cqrspark.conformal.curve import Curve
from cqrspark.conformal.ecdf import EcdfGrid, WeightedEcdf
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.outputs.distribution.ties import Ties
from cqrspark.conformal.rule import Rule
from cqrspark.data.batch import Batch
from cqrspark.storable import check, storable


@storable("distribution")
@dataclass(frozen=True)
class Distribution:
    """Turns a row's predicted curve into calibrated probabilities and quantiles.

    Attributes:
        places: The distribution of the calibration labels' places. Its first cell is for all rows
            together, and one follows for each of the groups.
        groups: The groups that have a distribution of their own, as text.
        ties: The values that many calibration labels share.
    """

    places: WeightedEcdf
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
        """Each row's P(y <= threshold), or with `strictly` its P(y < threshold), as (rows,).

        Args:
            thresholds: One for each row, in the label's unit.
            keys: Each row's group as Arrow text, if the model has groups.
            weights: Each row's weight, if the model has weights.
        """
        if strictly:
            places = np.nextafter(curve.places(self.ties.under(thresholds)), -np.inf)
        else:
            # A label that equals its threshold must not be lost to rounding.
            smooth = self.ties.up_to(thresholds)
            places = np.maximum(curve.last_places(smooth), curve.places(smooth))
        weights = np.ones(1) if weights is None else weights
        return self.places.share_up_to(group_positions(self._group_index, keys), places, weights)

    def probability_above(
        self, forecast: Forecast, rule: Rule, thresholds: np.ndarray, batch: Batch
    ) -> np.ndarray:
        """Each row's P(y > threshold), (rows,). It is NaN for a row without a band or threshold.

        Args:
            rule: The intervals' rule, which holds the label's limits.
            batch: The rows, with any groups and weights.
        """
        curve, limits, is_missing = forecast.curve, forecast.limits, np.isnan(thresholds)
        assert curve
        below = self.shares(curve, np.where(is_missing, 0, thresholds), batch.group, batch.weights)
        is_certain = (thresholds < np.maximum(rule.lowest, limits.lowest)) | np.isneginf(thresholds)
        is_impossible = thresholds >= np.minimum(rule.highest, limits.highest)
        cases = [forecast.missing | is_missing, is_impossible, is_certain]
        return np.select(cases, [np.nan, 0.0, 1.0], 1 - below)

    def quantiles(self, curve: Curve, shares: np.ndarray, keys: Any | None) -> np.ndarray:
        """Each row's calibrated quantiles at the probabilities `shares`, as (shares, rows)."""
        cells, rows = np.unique(group_positions(self._group_index, keys), return_inverse=True)
        places = np.array([self.places.quantile(cells, share) for share in shares])
        return self.ties.labels(curve.values(places[:, rows]))


def blended_distribution(
    old: Distribution, new: Distribution, share: float, groups: Collection[str]
) -> Distribution:
    """Mix two distributions, of which the new one gets the weight `share`.

    A group that only the new one has is taken as it is. So is one that only the old one has, if it
    is among `groups`.
    """
    names = sorted({*new.groups, *(set(old.groups) & set(groups))})
    parts, totals, shares = [], np.zeros(1 + len(names)), np.zeros(1 + len(names))
    for each, weight in ((old, 1 - share), (new, share)):
        positions = pd.Index(names, dtype=object).get_indexer(each.groups)
        cells = np.append(0, np.where(positions < 0, -1, positions + 1))
        own, scores, weights = each.places.points()
        parts.append((cells[own], scores, weight * weights / each.places.totals[own]))
        totals[cells[cells >= 0]] += weight * each.places.totals[cells >= 0]
        shares[cells[cells >= 0]] += weight
    cells, scores, weights = map(np.concatenate, zip(*parts, strict=True))
    known, weights = cells >= 0, weights * (totals / shares**2)[cells]
    steps = WeightedEcdf.of(
        cells[known], scores[known], weights[known], EcdfGrid.of(None, len(totals))
    )
    return Distribution(steps, tuple(names), new.ties)

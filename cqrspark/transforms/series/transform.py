"""How a learner meets series. `in_spark.py` has added their columns to its rows by now.

The learner trains on the rows of known series. A new series' level and scale describe all the
series, of which it knows nothing, so such a row gets the quantiles of a normal law.
"""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from cqrspark.conformal.forecast import Band
from cqrspark.errors import DataError
from cqrspark.learners.bands import BandModel
from cqrspark.learners.interface import Predictor, QuantileGrid
from cqrspark.storable import check_array, storable
from cqrspark.transforms.label import LabelTransformed
from cqrspark.transforms.series.columns import SCALE, is_new
from cqrspark.transforms.transform import FoldRows, Transform, TransformedRows, Transforms

# A learner needs at least so many rows.
_MIN_ROWS = 10
# Each side of a band is at least this share of its series' scale.
_LEAST_SIDE = 0.02
# On the log scale that side is a share of the median, and stops here to keep the band positive.
_MOST_LOG_SIDE = 0.5


class KnownSeries(Transform):
    """Drops the training rows of series that had no label yet."""

    position = 30

    @classmethod
    def fit(cls, rows: FoldRows, earlier: Transforms) -> "KnownSeries | None":
        return cls() if rows.follower else None

    def forward(self, rows: TransformedRows) -> TransformedRows:
        rows = rows.take(~is_new(rows.original.features))
        if (count := len(rows.communicator.concatenate(rows.data.label))) < _MIN_ROWS:
            raise DataError(
                f"Only {count} early rows belong to a series that has a label from before their "
                f"horizon began, and {_MIN_ROWS} are needed. Name coarser series_cols, set a "
                "shorter horizon, or use a longer history."
            )
        return rows


class NewSeriesFallback(Transform):
    """Answers for the rows that `KnownSeries` dropped, before the label's transform is undone."""

    position = 60

    @classmethod
    def fit(cls, rows: FoldRows, earlier: Transforms) -> "NewSeriesFallback | None":
        return cls() if rows.follower else None

    def wrap(self, inner: Predictor, rows: TransformedRows, grid: QuantileGrid) -> Predictor:
        assert rows.target_scale
        normal = np.array([*map(NormalDist().inv_cdf, grid.probabilities)])
        return NewSeries(rows.target_scale.standardize(normal), inner)


@storable("new_series")
@dataclass(frozen=True)
class NewSeries:
    """A predictor that gives the rows of new series the same `quantiles`."""

    quantiles: np.ndarray
    inner: Predictor

    def __post_init__(self) -> None:
        check_array(self.quantiles, np.float64, (None,), "series")

    def predict(self, features: np.ndarray) -> np.ndarray:
        """From (rows, columns) to (rows, quantiles)."""
        return np.where(is_new(features)[:, None], self.quantiles, self.inner.predict(features))


def never_flat(band: Band, learner: BandModel, features: np.ndarray) -> Band:
    """The band, widened where it has no width. It is the unit of a series' correction."""
    predictor: Any = learner.predictor
    while not isinstance(predictor, LabelTransformed):
        predictor = predictor.inner
    low, median, high = band
    side = _LEAST_SIDE * features[:, SCALE]
    if predictor.target.least is not None:
        side = np.minimum(side, _MOST_LOG_SIDE) * median
    return Band(np.minimum(low, median - side), median, np.maximum(high, median + side))

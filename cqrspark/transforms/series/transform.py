"""How a learner meets series. `in_spark.py` has added their columns to its rows by now.

The learner trains on the rows that have earlier labels to go by. Any other row gets the quantiles
of its prior.
"""

from dataclasses import dataclass, replace

import numpy as np

from cqrspark.errors import DataError
from cqrspark.learners.bands import LabelScale
from cqrspark.learners.interface import Predictor, QuantileGrid
from cqrspark.storable import check_array, storable
from cqrspark.transforms.series.baseline import BASELINE, SCALE, SeriesTarget, is_new
from cqrspark.transforms.series.config import SeriesConfig
from cqrspark.transforms.series.prior import DEGREES_OF_FREEDOM
from cqrspark.transforms.transform import FoldRows, Transform, TransformedRows, Transforms

# A learner needs at least so many rows.
_MIN_ROWS = 10
# No row weighs more than so many times the mean.
_HEAVIEST = 10.0


@dataclass(frozen=True)
class KnownSeries(Transform):
    """Drops the training rows that have no earlier label, and weighs the others by their scale.

    A large series' misses cost more, but at full weight a few such series would be all that is
    learned. So a row weighs as the root of its scale.
    """

    position = 45

    config: SeriesConfig

    @classmethod
    def fit(cls, rows: FoldRows, earlier: Transforms) -> "KnownSeries | None":
        return cls(rows.series) if rows.series else None

    def forward(self, rows: TransformedRows) -> TransformedRows:
        rows = rows.take(~is_new(rows.original.features))
        weights = np.sqrt(self.config.target.label_scales(rows.original.features))
        every = rows.communicator.concatenate(weights)
        if len(every) < _MIN_ROWS:
            raise DataError(
                f"Only {len(every)} early rows belong to a series that has a label from before "
                f"their horizon began, and {_MIN_ROWS} are needed. Name coarser series_cols, set a "
                "shorter horizon, or use a longer history."
            )
        weights = np.clip(weights / every.mean(), _HEAVIEST**-3, _HEAVIEST).astype(np.float32)
        given = 1.0 if rows.data.weights is None else rows.data.weights
        return replace(rows, data=replace(rows.data, weights=weights.astype(np.float64) * given))

    def wrap(self, inner: Predictor, rows: TransformedRows, grid: QuantileGrid) -> Predictor:
        from scipy.stats import t

        standard = t.ppf(grid.probabilities, DEGREES_OF_FREEDOM).round(9)
        target = SeriesTarget(self.config.prior_power, self.config.is_count)
        return WithPrior(target, standard, rows.label_scale, inner)


@storable("with_prior")
@dataclass(frozen=True)
class WithPrior:
    """A predictor that gives the rows without an earlier label the quantiles of their prior.

    Attributes:
        target: The scale that the prior is on.
        standard: The quantiles for a mean of 0 and a deviation of 1.
        label_scale: How the label is standardized.
    """

    target: SeriesTarget
    standard: np.ndarray
    label_scale: LabelScale
    inner: Predictor

    def __post_init__(self) -> None:
        check_array(self.standard, np.float64, (None,), "series")

    def predict(self, features: np.ndarray) -> np.ndarray:
        """From (rows, columns) to (rows, quantiles)."""
        quantiles = self.inner.predict(features)
        if len(new := np.flatnonzero(is_new(features))):
            values = features[new, BASELINE, None] + features[new, SCALE, None] * self.standard
            labels = self.target.power.backward(values)
            labels = np.rint(labels) if self.target.is_count else labels
            quantiles[new] = (labels - self.label_scale.shift) / (self.label_scale.scale or 1)
        return quantiles

"""How a learner uses the columns that `Follower.columns` puts after the features."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cqrspark.errors import DataError
from cqrspark.learners.bands import LabelScale
from cqrspark.learners.interface import Predictor
from cqrspark.storable import check_array, storable

_MIN_ROWS = 10
SERIES_COLUMNS = 6
LEVEL, SCALE, MATURITY = -6, -5, -4


@storable("series_baseline")
@dataclass(frozen=True)
class SeriesBaseline:
    """A learner learns how far a label lies from its series' level, in its series' scale."""

    farthest: float = 20.0

    def removed(self, features: np.ndarray, values: np.ndarray) -> np.ndarray:
        distances = (values - features[:, LEVEL]) / features[:, SCALE]
        return np.clip(distances, -self.farthest, self.farthest)

    def added(self, features: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return features[:, LEVEL, None] + features[:, SCALE, None] * targets


def is_new(features: np.ndarray) -> np.ndarray:
    return features[:, MATURITY] == 0


def check_known_series(rows: int) -> None:
    if rows < _MIN_ROWS:
        raise DataError(
            f"Only {rows} early rows belong to a series that has a label from before their horizon "
            f"began, and {_MIN_ROWS} are needed. Name coarser series_cols, set a shorter horizon, "
            "or use a longer history."
        )


@storable("new_series")
@dataclass(frozen=True)
class NewSeries:
    """A new series' level and scale describe all the series, of which the learner knows nothing."""

    quantiles: np.ndarray
    inner: Predictor

    def __post_init__(self) -> None:
        check_array(self.quantiles, np.float64, (None,), "series")

    @classmethod
    def of(cls, probabilities: np.ndarray, scale: LabelScale, inner: Predictor) -> "NewSeries":
        return cls(scale.standardize(np.array([*map(NormalDist().inv_cdf, probabilities)])), inner)

    def predict(self, features: np.ndarray) -> np.ndarray:
        return np.where(is_new(features)[:, None], self.quantiles, self.inner.predict(features))

"""A new series' level and scale describe all the series, so it gets a normal law's quantiles."""

from dataclasses import dataclass

import numpy as np

from cqrspark.learners.interface import Predictor
from cqrspark.saved.format_2_series.columns import is_new
from cqrspark.storable import check_array, storable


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

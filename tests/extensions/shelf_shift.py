"""A transform for `cqrspark/transforms/`: it takes the mean of each `shelf` off the label."""

from dataclasses import dataclass, replace

import numpy as np

from cqrspark.learners.interface import Predictor, QuantileGrid
from cqrspark.storable import storable
from cqrspark.transforms.label import target_in
from cqrspark.transforms.transform import FoldRows, Transform, TransformedRows, Transforms


@storable("shelf_means")
@dataclass(frozen=True)
class ShelfMeans:
    """The `means` of the `shelves`, whose numbers stand in one `column` of the matrix."""

    column: int
    shelves: np.ndarray
    means: np.ndarray

    def of(self, features: np.ndarray) -> np.ndarray:
        """Each row's mean, which is zero for an unknown shelf."""
        return (features[:, [self.column]] == self.shelves) @ self.means


@storable("shelf_shifted")
@dataclass(frozen=True)
class ShelfShifted:
    """A predictor that adds the means again."""

    means: ShelfMeans
    inner: Predictor

    def predict(self, features: np.ndarray) -> np.ndarray:
        return self.inner.predict(features) + self.means.of(features)[:, None]


@dataclass(frozen=True)
class ShelfShift(Transform):
    """A table needs it if it has a feature named `shelf`."""

    position = 65

    means: ShelfMeans

    @classmethod
    def fit(cls, rows: FoldRows, earlier: Transforms) -> "ShelfShift | None":
        places = {feature.name: places for feature, places in rows.encoding.places.items()}
        if "shelf" not in places:
            return None
        column, data = int(places["shelf"][0]), rows.data
        targets = target_in(earlier).of(data.features, data.label)
        shelves, shelf = np.unique(data.features[:, column], return_inverse=True)
        means = np.bincount(shelf, targets - targets.mean()) / np.bincount(shelf)
        return cls(ShelfMeans(column, shelves, means))

    def update(self, rows: FoldRows, earlier: Transforms) -> "ShelfShift":
        return self.fit(rows, earlier) or self

    def forward(self, rows: TransformedRows) -> TransformedRows:
        label = rows.data.label - self._standardized(rows).of(rows.original.features)
        return replace(rows, data=replace(rows.data, label=label))

    def inverse(self, quantiles: np.ndarray, rows: TransformedRows) -> np.ndarray:
        return quantiles + self._standardized(rows).of(rows.original.features)[:, None]

    def wrap(self, inner: Predictor, rows: TransformedRows, grid: QuantileGrid) -> Predictor:
        return ShelfShifted(self._standardized(rows), inner)

    def _standardized(self, rows: TransformedRows) -> ShelfMeans:
        assert rows.target_scale
        return replace(self.means, means=self.means.means / (rows.target_scale.scale or 1))

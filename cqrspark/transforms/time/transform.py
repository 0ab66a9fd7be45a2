"""Hiding from a backtest's learner the columns that only say how late it is."""

from dataclasses import dataclass, replace

import numpy as np

from cqrspark.data.encoding import Encoding
from cqrspark.data.kinds import width_of
from cqrspark.learners.interface import Predictor, QuantileGrid
from cqrspark.storable import check_array, storable
from cqrspark.transforms.label import target_in
from cqrspark.transforms.transform import FoldRows, Transform, TransformedRows, Transforms

_DATE_PARTS = ("", "month", "day of the month", "weekday", "day of the year", "hour")


@dataclass(frozen=True)
class HideTime(Transform):
    """Sets some columns of the matrix to 0. Each fold finds its own.

    Attributes:
        hidden: The columns that only tell the time.
        of_series: The `FoldRows.columns_of_series`. Hiding both at once saves a copy of the rows.
    """

    position = 70

    hidden: np.ndarray
    of_series: tuple[int, ...] = ()

    @classmethod
    def fit(cls, rows: FoldRows, earlier: Transforms) -> "HideTime | None":
        if not rows.time_features:
            return None
        hidden = rows.untrusted_columns
        if rows.series:
            return cls(hidden, rows.columns_of_series)
        if not target_in(earlier).baseline:
            # Without a trend, a season's name holds the recent level for months. A new name, unlike
            # a number that jumps back, gets about the level of all rows, as if it were hidden.
            hidden = np.setdiff1d(hidden, rows.time_features.seasons)
        return cls(hidden)

    def update(self, rows: FoldRows, earlier: Transforms) -> "HideTime":
        return self.fit(rows, earlier) or self

    def forward(self, rows: TransformedRows) -> TransformedRows:
        data = replace(rows.data, features=_without(rows.data.features, self._columns))
        return replace(rows, data=data)

    def wrap(self, inner: Predictor, rows: TransformedRows, grid: QuantileGrid) -> Predictor:
        return HiddenColumns(self._columns, inner)

    @property
    def _columns(self) -> np.ndarray:
        return np.array([*self.hidden, *self.of_series], np.int64)

    def names(self, encoding: Encoding) -> list[str]:
        """The hidden columns as a user knows them, such as "the month of day"."""
        names = []
        for feature, places in encoding.places.items():
            own = zip(places[: width_of(feature)], _DATE_PARTS, strict=False)
            parts = (part for place, part in own if place in self.hidden)
            names += [f"the {part} of {feature.name}" if part else feature.name for part in parts]
        return names


@storable("hiding")
@dataclass(frozen=True)
class HiddenColumns:
    """A predictor that gets zeros in some columns."""

    hidden: np.ndarray
    inner: Predictor

    def __post_init__(self) -> None:
        check_array(self.hidden, np.int64, (None,), "hidden columns")

    def predict(self, features: np.ndarray) -> np.ndarray:
        """From (rows, columns) to (rows, quantiles)."""
        return self.inner.predict(_without(features, self.hidden))


def _without(features: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    features = np.array(features, order="F")
    features[:, hidden] = 0
    return features

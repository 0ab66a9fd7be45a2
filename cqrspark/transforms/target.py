"""What a learner learns: the label or its log, less the user's own prediction if there is one."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from cqrspark.learners.interface import TrainingSet
from cqrspark.learners.rounding import rounded
from cqrspark.storable import storable

_LARGEST_LOG = 700.0  # Its exp is still a finite double.


@runtime_checkable
class Baseline(Protocol):
    """Where labels are heading in time: a table's trend, or each series' level."""

    def removed(self, features: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The values, (rows,), less the baseline at each row."""

    def added(self, features: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The inverse, for (rows, quantiles)."""


@storable("target")
@dataclass(frozen=True)
class Target:
    """The maths of the label's transform. `features` are (rows, columns), and a label is (rows,).

    Attributes:
        has_point: Whether the first column is `point_col`, which is taken off the label.
        least: Set if the log is learned. It stands in for anything smaller, in the label's unit.
        lowest: A label, less its point, is an outlier under this.
        highest: It is one over this.
        baseline: What is taken off after that, for a table that moves with time.
    """

    has_point: bool = False
    least: float | None = None
    lowest: float = -np.inf
    highest: float = np.inf
    baseline: Baseline | None = None

    @property
    def is_label(self) -> bool:
        """Whether the label is learned as it is."""
        return not self.has_point and self.least is None and self.baseline is None

    def is_inlier(self, features: np.ndarray, label: np.ndarray) -> np.ndarray:
        """A mask of the rows that are no outliers."""
        errors = label - features[:, 0] if self.has_point else label
        return (errors >= self.lowest) & (errors <= self.highest)

    def inliers(self, data: TrainingSet) -> TrainingSet:
        """The rows without the outliers."""
        is_inlier = self.is_inlier(data.features, data.label)
        return data if is_inlier.all() else data.take(is_inlier)

    def of(self, features: np.ndarray, label: np.ndarray) -> np.ndarray:
        """What the learner is to learn in place of each label."""
        point = self._point(features)
        values = (
            label - point if self.least is None else np.log(np.maximum(label, self.least) / point)
        )
        return self.baseline.removed(features, values) if self.baseline else values

    def labels(self, features: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The inverse of `of`, for (rows, quantiles)."""
        point = self._point(features)[:, None]
        targets = self.baseline.added(features, targets) if self.baseline else targets
        if self.least is None:
            return point + targets
        return point * rounded(np.exp(np.minimum(targets, _LARGEST_LOG)))

    def _point(self, features: np.ndarray) -> np.ndarray:
        if not self.has_point:
            return np.full(len(features), 0.0 if self.least is None else 1.0)
        point = np.clip(np.nan_to_num(features[:, 0]), -1e150, 1e150)
        return point if self.least is None else np.maximum(point, self.least)

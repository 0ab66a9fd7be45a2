"""What a learner learns: the label or its log, less the user's own prediction if there is one."""

from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from cqrspark.learners.bands import LabelScale
from cqrspark.learners.boosting.quick_model import quick_predictions
from cqrspark.learners.interface import Predictor, TrainingSet
from cqrspark.learners.root_transform import RootTransform
from cqrspark.learners.rounding import rounded
from cqrspark.storable import storable
from cqrspark.transforms.outliers import inlier_range

_MIN_ROWS, _TRIAL_ROWS = 200, 8000
_LARGEST_LOG = 700.0
_MIN_RATIO = 8  # between high and low labels, for their log to be worth a trial


@runtime_checkable
class Baseline(Protocol):
    """Where labels are heading in time: a table's trend, or each series' level."""

    def removed(self, features: np.ndarray, values: np.ndarray) -> np.ndarray: ...

    def added(self, features: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The inverse, for (rows, quantiles)."""


@storable("target")
@dataclass(frozen=True)
class Target:
    has_point: bool = False  # in the first column
    least: float | None = None  # on the log scale: what stands in for anything smaller
    lowest: float = -np.inf  # a label, less its point, is wild outside these
    highest: float = np.inf
    baseline: Baseline | None = None

    @classmethod
    def learn(
        cls, data: TrainingSet, columns: np.ndarray, has_point: bool, may_log: bool, share: float
    ) -> "Target":
        """`columns` are what a pilot may use, and `share` is the most that may be wild."""
        plain = cls(has_point).with_limits(data, columns, share)
        data = plain.inliers(data)
        least = min(data.label.min(), data.features[:, 0].min() if has_point else np.inf)
        low, high = np.quantile(data.label, [0.01, 0.99])
        if not (may_log and least > 0 and high > _MIN_RATIO * low and len(data) >= _MIN_ROWS):
            return plain
        on_log, sample = replace(plain, least=float(least) / 10), data.sample(_TRIAL_ROWS)
        misses = np.array([each._misses(sample, columns) for each in (plain, on_log)])
        absolute, relative = misses.mean(axis=1), (misses / sample.label).mean(axis=1)
        # The log serves the small labels, and is taken unless the large ones pay for it.
        is_better = relative[1] < 0.97 * relative[0] and absolute[1] < 1.01 * absolute[0]
        return on_log if is_better else plain

    def with_limits(self, data: TrainingSet, columns: np.ndarray, share: float) -> "Target":
        errors = Target(self.has_point).of(data.features, data.label)
        lowest, highest = inlier_range(data, errors, columns, share)
        return replace(self, lowest=lowest, highest=highest)

    def _misses(self, data: TrainingSet, columns: np.ndarray) -> np.ndarray:
        target = self.of(data.features, data.label)
        warp = RootTransform.learn(target)
        predicted = warp.backward(quick_predictions(data, warp.forward(target), columns))
        predicted = np.clip(predicted, target.min(), target.max())
        return np.abs(self.labels(data.features, predicted[:, None])[:, 0] - data.label)

    @property
    def is_label(self) -> bool:
        return not self.has_point and self.least is None and self.baseline is None

    def is_inlier(self, features: np.ndarray, label: np.ndarray) -> np.ndarray:
        errors = label - features[:, 0] if self.has_point else label
        return (errors >= self.lowest) & (errors <= self.highest)

    def inliers(self, data: TrainingSet) -> TrainingSet:
        is_inlier = self.is_inlier(data.features, data.label)
        return data if is_inlier.all() else data.take(is_inlier)

    def of(self, features: np.ndarray, label: np.ndarray) -> np.ndarray:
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


@storable("retargeted")
@dataclass(frozen=True)
class LabelTransformed:
    """A predictor of the standardized target, as one of the standardized label."""

    target: Target
    target_scale: LabelScale
    label_scale: LabelScale
    inner: Predictor

    def predict(self, features: np.ndarray) -> np.ndarray:
        quantiles = self.inner.predict(features)
        return restandardized(self.target, self.target_scale, self.label_scale, features, quantiles)


def restandardized(
    target: Target, own: LabelScale, label: LabelScale, features: np.ndarray, quantiles: np.ndarray
) -> np.ndarray:
    return (target.labels(features, own.restore(quantiles)) - label.shift) / (label.scale or 1)


def target_scale(target: Target, values: np.ndarray) -> LabelScale:
    """A line can run far past the training rows, and on the log scale that must not explode."""
    scale = LabelScale.learn(values)
    if target.least is None:
        return scale
    return replace(scale, lowest=float(values.min()) - 2.3, highest=float(values.max()) + 2.3)

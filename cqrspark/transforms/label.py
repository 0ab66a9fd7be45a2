"""Giving the learner a `Target` in place of the label, standardized, and turning it back after."""

from dataclasses import dataclass, replace

import numpy as np

from cqrspark.conformal.outputs.distribution.ties import Ties
from cqrspark.learners.bands import LabelScale
from cqrspark.learners.boosting.quick_model import quick_predictions
from cqrspark.learners.interface import Predictor, QuantileGrid, TrainingSet
from cqrspark.learners.root_transform import RootTransform
from cqrspark.storable import storable
from cqrspark.transforms.outliers import Outliers
from cqrspark.transforms.series.baseline import SeriesTarget
from cqrspark.transforms.target import Target
from cqrspark.transforms.time.trend import Trend
from cqrspark.transforms.transform import FoldRows, Transform, TransformedRows, Transforms

# Fewer rows than the first cannot show that the log is better, and the second are enough to.
_MIN_ROWS, _TRIAL_ROWS = 200, 8000
# High labels have to be so many times the low ones for their log to be worth a trial.
_MIN_RATIO = 8
# The log has to cut the relative errors to the first share, and keep the absolute ones under the
# second: it serves the small labels, and is taken unless the large ones pay for it.
_RELATIVE_GAIN, _ABSOLUTE_LOSS = 0.97, 1.01
# On the log scale a prediction may pass the training rows' range by this, which is tenfold.
_LOG_REACH = 2.3


@dataclass(frozen=True)
class LabelTransform(Transform):
    """Every fit has this one. It chooses the log, and in a backtest each fold's trend."""

    position = 50

    target: Target

    @classmethod
    def fit(cls, rows: FoldRows, earlier: Transforms) -> "LabelTransform":
        if rows.series:  # Each series has its own level, which takes the place of a trend.
            target = Target(baseline=rows.series.target)
        else:
            target = _with_limits(Target(bool(rows.settings.point_col)), earlier)
            target = _on_best_scale(target, rows) if rows.settings.may_transform_label else target
        return cls(target).update(rows, earlier)

    def update(self, rows: FoldRows, earlier: Transforms) -> "LabelTransform":
        if rows.series or not rows.time_features:
            return self
        target = replace(_with_limits(self.target, earlier), baseline=None)
        if (time := rows.time_features.time) is not None:
            data = target.inliers(rows.data)
            data = replace(data, label=target.of(data.features, data.label))
            shown = np.setdiff1d(rows.feature_columns, rows.untrusted_columns)
            target = replace(target, baseline=Trend.learn(data, time, shown))
        return replace(self, target=target)

    def forward(self, rows: TransformedRows) -> TransformedRows:
        data, scale = rows.data, rows.label_scale
        label = data.label
        if isinstance(series := self.target.baseline, SeriesTarget) and series.is_count:
            label = series.spread_out(label, data.seed)
        elif (
            rows.settings.distribution
        ):  # It needs smooth quantiles, so tied labels are spread out.
            label = Ties.spread(label, rows.labels, data.seed)
        targets = self.target.of(rows.original.features, label)
        if not self.target.is_label:
            scale = self._scale_of(rows.communicator.concatenate(targets))
        data = replace(data, label=scale.standardize(targets))
        return replace(rows, data=data, target_scale=scale)

    def inverse(self, quantiles: np.ndarray, rows: TransformedRows) -> np.ndarray:
        if self.target.is_label:
            return quantiles
        assert rows.target_scale
        scales = rows.target_scale, rows.label_scale
        return _as_labels(self.target, *scales, rows.original.features, quantiles)

    def wrap(self, inner: Predictor, rows: TransformedRows, grid: QuantileGrid) -> Predictor:
        if self.target.is_label:
            return inner
        assert rows.target_scale
        return LabelTransformed(self.target, rows.target_scale, rows.label_scale, inner)

    def _scale_of(self, targets: np.ndarray) -> LabelScale:
        """A line can run far past the training rows, and on the log scale that must not explode."""
        scale = LabelScale.learn(targets)
        if self.target.least is None:
            return scale
        lowest, highest = float(targets.min()) - _LOG_REACH, float(targets.max()) + _LOG_REACH
        return replace(scale, lowest=lowest, highest=highest)


def target_in(transforms: Transforms) -> Target:
    """What a fold's learner learns."""
    label = transforms.find(LabelTransform)
    assert label
    return label.target


@storable("retargeted")
@dataclass(frozen=True)
class LabelTransformed:
    """A predictor of the standardized target, as one of the standardized label."""

    target: Target
    target_scale: LabelScale
    label_scale: LabelScale
    inner: Predictor

    def predict(self, features: np.ndarray) -> np.ndarray:
        """From (rows, columns) to (rows, quantiles)."""
        quantiles = self.inner.predict(features)
        return _as_labels(self.target, self.target_scale, self.label_scale, features, quantiles)


def _as_labels(
    target: Target, own: LabelScale, label: LabelScale, features: np.ndarray, quantiles: np.ndarray
) -> np.ndarray:
    return (target.labels(features, own.restore(quantiles)) - label.shift) / (label.scale or 1)


def _with_limits(target: Target, earlier: Transforms) -> Target:
    outliers = earlier.find(Outliers)
    assert outliers
    return replace(target, lowest=outliers.limits.lowest, highest=outliers.limits.highest)


def _on_best_scale(plain: Target, rows: FoldRows) -> Target:
    """The target on the log scale, if a quick model does clearly better there."""
    data = plain.inliers(rows.data)
    least = min(data.label.min(), data.features[:, 0].min() if plain.has_point else np.inf)
    low, high = np.quantile(data.label, [0.01, 0.99])
    if not (least > 0 and high > _MIN_RATIO * low and len(data) >= _MIN_ROWS):
        return plain
    on_log, sample = replace(plain, least=float(least) / 10), data.sample(_TRIAL_ROWS)
    errors = np.array([_errors(each, sample, rows.feature_columns) for each in (plain, on_log)])
    absolute, relative = errors.mean(axis=1), (errors / sample.label).mean(axis=1)
    serves_small = relative[1] < _RELATIVE_GAIN * relative[0]
    return on_log if serves_small and absolute[1] < _ABSOLUTE_LOSS * absolute[0] else plain


def _errors(target: Target, data: TrainingSet, columns: np.ndarray) -> np.ndarray:
    """Each row's absolute error under a quick model of this target, in the label's unit."""
    values = target.of(data.features, data.label)
    root = RootTransform.learn(values)
    predicted = root.backward(quick_predictions(data, root.forward(values), columns))
    predicted = np.clip(predicted, values.min(), values.max())
    return np.abs(target.labels(data.features, predicted[:, None])[:, 0] - data.label)

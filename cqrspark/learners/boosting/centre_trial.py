"""A quick trial on a sample, by which a large table decides how to spend its one centre model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqrspark.learners.boosting.quick_model import quick_sample_size, quick_trees
from cqrspark.learners.dense_model import DenseModel
from cqrspark.learners.interface import TrainingSet

# Contrasts crowd out the other columns, so they have to cut the trial's error to this share.
_CONTRAST_GAIN = 0.99
# A table is sharp if the trial leaves under this share of the label's distance from its median.
_SHARP = 0.3


class CentreTrial(NamedTuple):
    """What the trial chose.

    Attributes:
        index_weight: 1 if the trees start from the linear index, and 0 if from nothing. A small
            table has no trial and blends both, which is None.
        contrasts: None unless they help.
        is_sharp: Whether so little is noise that the width is mostly the trees' own error.
    """

    index_weight: float | None
    contrasts: DenseModel | None
    is_sharp: bool


def try_centres(data: TrainingSet, index: np.ndarray, contrasts: DenseModel | None) -> CentreTrial:
    """`index` is the linear index's out-of-fold prediction for each row."""
    rows = data.sampled_rows(quick_sample_size(len(data.categories)))
    sample, index = data.take(rows), index[rows]

    def errors(extra: np.ndarray, *weights: float) -> dict[float, float]:
        features = np.column_stack([sample.features, extra])
        categories = np.pad(sample.categories, (0, features.shape[1] - len(sample.categories)))
        targets = [sample.label - weight * index for weight in weights]
        stages = quick_trees(replace(sample, features=features, categories=categories), *targets)
        return {
            weight: float(np.abs(target - stage.out_of_fold).mean())
            for weight, target, stage in zip(weights, targets, stages, strict=True)
        }

    weight, error = min(errors(index, 1.0, 0.0).items(), key=lambda pair: pair[1])
    if contrasts:
        extra = np.column_stack([contrasts.predict(sample.features), index])
        contrasts = contrasts if errors(extra, weight)[weight] < _CONTRAST_GAIN * error else None
    whole = np.abs(sample.label - np.median(sample.label)).mean()
    return CentreTrial(weight, contrasts, bool(error < _SHARP * whole))

"""A quick trial on a sample, by which a large table decides how to spend its one model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqrspark.learners.boosting.cross_boosting import CrossBooster
from cqrspark.learners.dense_model import DenseModel
from cqrspark.learners.interface import TrainingSet

_PARAMS = {"objective": "l2", "learning_rate": 0.35, "num_leaves": 31}
_ROWS, _ROUNDS = 15_000, 20
_SHARP = 0.3  # of the label's mean distance from its median, the share that the trial leaves


class CentreTrial(NamedTuple):
    index_weight: float  # whether the trees start from the linear index, or from nothing
    contrasts: DenseModel | None  # None unless they help: they crowd out the other columns
    is_sharp: bool  # so little is noise that the width is mostly the trees' own error


def try_centres(data: TrainingSet, index: np.ndarray, contrasts: DenseModel | None) -> CentreTrial:
    rows = data.sampled_rows(_ROWS)
    sample, index = data.take(rows), index[rows]

    def errors(extra: np.ndarray, *weights: float) -> dict[float, float]:
        features = np.column_stack([sample.features, extra])
        categories = np.pad(sample.categories, (0, features.shape[1] - len(sample.categories)))
        table = replace(sample, features=features, categories=categories)
        booster, found = CrossBooster(table, [sample.folds(3) == 0], bins=63), {}
        for weight in weights:
            target = sample.label - weight * index
            stage = booster.fit(target, _PARAMS, _ROUNDS, patience=5)
            found[weight] = float(np.nanmean(np.abs(target - stage.out_of_fold)))
        return found

    weight, error = min(errors(index, 1.0, 0.0).items(), key=lambda pair: pair[1])
    if contrasts:
        extra = np.column_stack([contrasts.predict(sample.features), index])
        contrasts = contrasts if errors(extra, weight)[weight] < 0.99 * error else None
    whole = np.abs(sample.label - np.median(sample.label)).mean()
    return CentreTrial(weight, contrasts, bool(error < _SHARP * whole))

"""How measurements that move together differ, such as a flight's time from its distance."""

import numpy as np

from cqrspark.learners.dense_model import DenseModel
from cqrspark.learners.design import Design
from cqrspark.learners.interface import TrainingSet
from cqrspark.learners.kernels.dense import Layer

_MAX_CONTRASTS, _MAX_CONTRASTED = 10, 32
_CLOSE = 0.2  # the least variance of two columns whose correlation is 0.8


def fit_contrasts(data: TrainingSet) -> DenseModel | None:
    """Their principal components of least variance, which no split on one column sees."""
    sample = data.sample(10_000)
    numbers = np.flatnonzero(data.categories == 0)
    measured = [j for j in numbers if len(np.unique(sample.features[:2000, j])) > 100]
    if not 2 <= len(measured) <= _MAX_CONTRASTED:
        return None
    design = Design.of_numbers(sample, np.array(measured))
    variances, directions = np.linalg.eigh(np.cov(design.apply(sample.features)))
    minor = np.flatnonzero(variances > 1e-6)[:_MAX_CONTRASTS]
    if not (variances[minor] < _CLOSE).any():
        return None
    return DenseModel(design, ((Layer.of(directions.T[minor], np.zeros(len(minor))),),))

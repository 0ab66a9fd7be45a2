"""How measurements that move together differ, such as a flight's time from its distance."""

import numpy as np

from cqrspark.learners.dense_model import DenseModel
from cqrspark.learners.design import Design
from cqrspark.learners.interface import TrainingSet
from cqrspark.learners.kernels.dense import Layer

# At most this many contrasts are added, since they crowd out the other columns.
_MAX_CONTRASTS = 10
# A table with more measurements than this gets no contrasts.
_MAX_CONTRASTED = 32
# Some contrast has to have less variance than this, which two columns reach at a correlation of
# 0.8.
_CLOSE = 0.2
# The components are estimated from a sample of this many rows.
_SAMPLE_ROWS = 10_000
# A number is a measurement, and no code or small count, if this many rows hold over this many
# values.
_INSPECTED_ROWS, _MANY_VALUES = 2000, 100


def fit_contrasts(data: TrainingSet) -> DenseModel | None:
    """A model from features to contrasts, or None if no measurements move together.

    The contrasts are the measurements' principal components of least variance, which no split on
    one column sees.
    """
    sample = data.sample(_SAMPLE_ROWS)
    numbers = np.flatnonzero(data.categories == 0)
    measured = [
        j for j in numbers if len(np.unique(sample.features[:_INSPECTED_ROWS, j])) > _MANY_VALUES
    ]
    if not 2 <= len(measured) <= _MAX_CONTRASTED:
        return None
    design = Design.of_numbers(sample, np.array(measured))
    variances, directions = np.linalg.eigh(np.cov(design.apply(sample.features)))
    minor = np.flatnonzero(variances > 1e-6)[:_MAX_CONTRASTS]
    if not (variances[minor] < _CLOSE).any():
        return None
    return DenseModel(design, ((Layer.of(directions.T[minor], np.zeros(len(minor))),),))

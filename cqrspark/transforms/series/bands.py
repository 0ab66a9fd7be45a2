"""A series' band is the unit of its correction, so it must not be flat."""

import numpy as np

from cqrspark.conformal.forecast import Band
from cqrspark.learners.bands import BandModel
from cqrspark.transforms.label import LabelTransformed
from cqrspark.transforms.series.baseline import SCALE

_LEAST_SIDE = 0.02  # of the series' scale


def never_flat(band: Band, learner: BandModel, features: np.ndarray) -> Band:
    assert isinstance(learner.predictor, LabelTransformed)
    low, median, high = band
    side = _LEAST_SIDE * features[:, SCALE]
    if learner.predictor.target.least is not None:
        side = np.minimum(side, 0.5) * median
    return Band(np.minimum(low, median - side), median, np.maximum(high, median + side))

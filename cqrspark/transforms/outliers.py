"""Labels such as 999999, which lie far beyond all the others and which no feature explains.

They are kept from the learner, since a few would widen every band. They still calibrate.
"""

import numpy as np

from cqrspark.learners.boosting.quick_model import quick_predictions
from cqrspark.learners.interface import TrainingSet

MAX_SHARE = 0.02  # on each side
_GAP = 5  # times as far from the median as the next label
_MIN_ROWS, _MIN_SEGMENT = 30, 10


def inlier_range(
    data: TrainingSet, values: np.ndarray, columns: np.ndarray, share: float
) -> tuple[float, float]:
    """The limits past which `values` are wild. At most `share` of them lie past each."""
    low, median, high = np.quantile(values, [MAX_SHARE, 0.5, 1 - MAX_SHARE])
    if len(values) < _MIN_ROWS or low == high:
        return -np.inf, np.inf
    below, above = (
        _reach(data, side * (values - median), high - low, columns, share) for side in (-1, 1)
    )
    return float(median - below), float(median + above)


def _reach(
    data: TrainingSet, distances: np.ndarray, body: float, columns: np.ndarray, share: float
) -> float:
    farthest = np.sort(distances)[-1 - max(1, int(share * len(distances))) :]
    reaches = _GAP * np.maximum(farthest, body)
    for reach in reaches[:-1][farthest[1:] > reaches[:-1]]:
        if not _is_segment(data, distances > reach, columns):
            return reach
    return reaches[-1]


def _is_segment(data: TrainingSet, is_far: np.ndarray, columns: np.ndarray) -> bool:
    """Whether the features tell these rows apart, as they would a shop's few wholesale orders."""
    if is_far.sum() < _MIN_SEGMENT:
        return False
    rows = np.union1d(np.flatnonzero(is_far)[:500], data.sampled_rows(8000))
    chance = quick_predictions(data.take(rows), is_far[rows].astype(float), columns)
    return bool((chance[is_far[rows]] > 0.5).mean() > 1 / 3)

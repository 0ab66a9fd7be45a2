"""Labels such as 999999, which lie far beyond all the others and which no feature explains.

They are kept from the learner, since a few would widen every band. They still calibrate.
"""

from dataclasses import dataclass, replace

import numpy as np

from cqrspark.learners.boosting.quick_model import quick_predictions
from cqrspark.learners.interface import TrainingSet
from cqrspark.transforms.target import Target
from cqrspark.transforms.transform import FoldRows, Transform, TransformedRows, Transforms

# At most this share of the labels on each side are outliers.
MAX_SHARE = 0.02
# An outlier lies so many times as far from the median as the next label.
_GAP = 5
# Fewer rows than the first cannot show a gap, and fewer far ones than the second no segment.
_MIN_ROWS, _MIN_SEGMENT = 30, 10
# A quick model looks for a segment among so many of the far rows, and a sample of so many rows.
_FAR_ROWS, _TRIAL_ROWS = 500, 8000
# The far rows are a segment if it recognizes more than this share of them.
_RECOGNIZED_SHARE = 1 / 3
# A warning names so many outliers.
_NAMED_LABELS = 5


@dataclass(frozen=True)
class Outliers(Transform):
    """Drops the training rows that lie outside `limits`. A series guards itself, and needs none."""

    position = 20

    limits: Target

    @classmethod
    def fit(cls, rows: FoldRows, earlier: Transforms) -> "Outliers | None":
        if rows.series:
            return None
        plain, data = Target(bool(rows.settings.point_col)), rows.data
        # Dropping more than one tail's misses would leave the learner short of that tail.
        share = min(MAX_SHARE, (1 - rows.settings.coverage[-1]) / 2)
        values = plain.of(data.features, data.label)
        lowest, highest = inlier_range(data, values, rows.feature_columns, share)
        return cls(replace(plain, lowest=lowest, highest=highest))

    def update(self, rows: FoldRows, earlier: Transforms) -> "Outliers":
        return self.fit(rows, earlier) or self

    def forward(self, rows: TransformedRows) -> TransformedRows:
        is_inlier = self.limits.is_inlier(rows.original.features, rows.original.label)
        outliers = rows.communicator.concatenate(rows.original.label[~is_inlier])
        if not len(outliers):
            return rows
        rows = rows if is_inlier.all() else rows.take(is_inlier)
        note = {"rows": len(outliers), "some": np.unique(outliers)[-_NAMED_LABELS:].tolist()}
        labels = rows.communicator.concatenate(rows.original.label)
        return replace(rows, labels=labels, notes={**rows.notes, "wild_labels": note})


def inlier_range(
    data: TrainingSet, values: np.ndarray, columns: np.ndarray, share: float
) -> tuple[float, float]:
    """The limits past which `values` are outliers. At most `share` of them lie past each."""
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
    rows = np.union1d(np.flatnonzero(is_far)[:_FAR_ROWS], data.sampled_rows(_TRIAL_ROWS))
    chance = quick_predictions(data.take(rows), is_far[rows].astype(float), columns)
    return bool((chance[is_far[rows]] > 0.5).mean() > _RECOGNIZED_SHARE)

"""Which columns are entities: those whose ids tell more about the label than a pilot knows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cqrspark.data.text.categories import FEW_CATEGORIES
from cqrspark.learners.boosting.quick_model import QuickModel
from cqrspark.learners.interface import TrainingSet
from cqrspark.transforms.entities.sums import ids_in, out_of_fold_levels

MAX_ENTITIES = 8
_MIN_GAIN, _MIN_SHARE, _STANDARD_ERRORS = 0.01, 0.05, 4
_ENOUGH_PAIRS = 300


class Candidate(NamedTuple):
    name: str
    column: int  # of its ids
    code: int | None = None  # for text, the column of its categories


def may_be_ids(column: np.ndarray) -> bool:
    """Whole numbers of many values, some of which repeat."""
    head = column[:1000]
    if (head % 1 > 0).any():
        return False
    values = column[~np.isnan(column)]
    return not (values % 1).any() and FEW_CATEGORIES < len(np.unique(values)) < len(values)


def other_columns(width: int, candidates: Sequence[Candidate]) -> np.ndarray:
    taken = [column for each in candidates for column in each[1:] if column is not None]
    return np.setdiff1d(np.arange(width), taken)


def choose(data: TrainingSet, candidates: Sequence[Candidate], thinning: float) -> list[Candidate]:
    """The best first. Each row of `data` stands for `thinning` rows of the training part."""
    if not candidates:
        return []
    texts = [each for each in candidates if each.code is not None]
    residual = data.label - QuickModel.fit(data, other_columns(len(data.categories), texts))[1]
    folds = data.folds()
    chosen: list[Candidate] = []
    while candidates and len(chosen) < MAX_ENTITIES:
        gains = {each: _gain(each, data, residual, folds, thinning) for each in candidates}
        candidates = sorted((each for each in gains if gains[each]), key=lambda c: -gains[c])
        for best in candidates[:1]:
            chosen.append(best)
            residual = residual - out_of_fold_levels(data.features[:, best.column], residual, folds)
        candidates = candidates[1:]
    return chosen


def _gain(
    candidate: Candidate,
    data: TrainingSet,
    residual: np.ndarray,
    folds: np.ndarray,
    thinning: float,
) -> float:
    """The share of the variance that it explains, in level or else in spread. 0 if unclear."""
    _, ranks = np.unique(ids_in(data.features[:, candidate.column]), return_inverse=True)
    residual = residual - residual.mean()
    levels = out_of_fold_levels(ranks, residual, folds)
    known, is_text = levels != 0, candidate.code is not None
    if known.mean() * thinning < _MIN_SHARE or known.sum() < 2:
        return 0.0
    if is_text and thinning > 2 and known.sum() < _ENOUGH_PAIRS:
        return 1e-9  # the sample is too thin to tell, and the rest of the rows may
    sizes = np.abs(residual - levels)
    for values, weight in ((residual, 1.0), (sizes - sizes.mean(), 0.01)):
        gains = values**2 - (values - out_of_fold_levels(ranks, values, folds)) ** 2
        error = gains[known].std() / np.sqrt(known.sum())
        least = max(_STANDARD_ERRORS * error, _MIN_GAIN * np.square(values[known]).mean())
        if gains[known].mean() <= least:
            continue
        # Neighbours share a quantity's effect, which trees can learn. An id's is its own.
        shared = values**2 - (values - out_of_fold_levels(ranks // 4, values, folds)) ** 2
        if is_text or gains.sum() > 1.5 * shared.sum():
            return float(weight * gains.sum() / np.square(values).sum())
    return 0.0

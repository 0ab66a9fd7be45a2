"""Choosing the entities: columns whose ids tell more about the label than a quick model knows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cqrspark.data.text.categories import FEW_CATEGORIES
from cqrspark.learners.boosting.quick_model import QuickModel
from cqrspark.learners.interface import TrainingSet
from cqrspark.transforms.entities.sums import ids_in, out_of_fold_levels

# Each entity adds a table to the model and three columns to the learner, so there are few.
MAX_ENTITIES = 8
# An entity has to explain this share of the variance, by so many standard errors to rule out luck.
_MIN_GAIN, _STANDARD_ERRORS = 0.01, 4
# Ids that hardly repeat tell nothing, so this share of the rows needs its id in another fold.
_MIN_SHARE = 0.05
# A sample cannot judge a text's ids if each of its rows stands for more than the first number of
# rows, and fewer than the second find their id in another fold.
_THIN_SAMPLE, _ENOUGH_PAIRS = 2, 300
# A gain in the spread counts for this much, so that entities that explain the level come first.
_SPREAD_WEIGHT = 0.01
# A number is an id if its values explain so many times as much as runs of so many neighbours do.
_OWN_GAIN, _NEIGHBOURS = 1.5, 4
# A look at so many rows rules out most columns of fractions at little cost.
_HEAD_ROWS = 1000


class Candidate(NamedTuple):
    """A feature that may be an entity.

    Attributes:
        name: The feature's name.
        column: The column of the matrix that holds its ids.
        code: For text, the column that holds its categories.
    """

    name: str
    column: int
    code: int | None = None


def may_be_ids(column: np.ndarray) -> bool:
    """Whether a column holds whole numbers of many values, some of which repeat."""
    head = column[:_HEAD_ROWS]
    if (head % 1 > 0).any():
        return False
    values = column[~np.isnan(column)]
    return not (values % 1).any() and FEW_CATEGORIES < len(np.unique(values)) < len(values)


def other_columns(width: int, candidates: Sequence[Candidate]) -> np.ndarray:
    """The columns of a matrix of this width that belong to none of the candidates."""
    taken = [column for each in candidates for column in each[1:] if column is not None]
    return np.setdiff1d(np.arange(width), taken)


def choose(
    data: TrainingSet, candidates: Sequence[Candidate], rows_per_sample: float
) -> list[Candidate]:
    """Choose the entities one by one, each by what the earlier ones leave unexplained.

    The best comes first. Each row of `data` stands for `rows_per_sample` rows of the training part.
    """
    if not candidates:
        return []
    texts = [each for each in candidates if each.code is not None]
    residual = data.label - QuickModel.fit(data, other_columns(len(data.categories), texts))[1]
    folds = data.folds()
    chosen: list[Candidate] = []
    while candidates and len(chosen) < MAX_ENTITIES:
        gains = {each: _gain(each, data, residual, folds, rows_per_sample) for each in candidates}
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
    rows_per_sample: float,
) -> float:
    """The share of the variance that it explains, in level or else in spread, or 0 if unclear."""
    _, ranks = np.unique(ids_in(data.features[:, candidate.column]), return_inverse=True)
    residual = residual - residual.mean()
    levels = out_of_fold_levels(ranks, residual, folds)
    known, is_text = levels != 0, candidate.code is not None
    if known.mean() * rows_per_sample < _MIN_SHARE or known.sum() < 2:
        return 0.0
    if is_text and rows_per_sample > _THIN_SAMPLE and known.sum() < _ENOUGH_PAIRS:
        # The sample is too thin to tell, and the rest of the rows may show a gain.
        return 1e-9
    sizes = np.abs(residual - levels)
    for values, weight in ((residual, 1.0), (sizes - sizes.mean(), _SPREAD_WEIGHT)):
        gains = values**2 - (values - out_of_fold_levels(ranks, values, folds)) ** 2
        error = gains[known].std() / np.sqrt(known.sum())
        least = max(_STANDARD_ERRORS * error, _MIN_GAIN * np.square(values[known]).mean())
        if gains[known].mean() <= least:
            continue
        # Neighbours share a quantity's effect, which trees can learn. An id's is its own.
        shared = values**2 - (values - out_of_fold_levels(ranks // _NEIGHBOURS, values, folds)) ** 2
        if is_text or gains.sum() > _OWN_GAIN * shared.sum():
            return float(weight * gains.sum() / np.square(values).sum())
    return 0.0

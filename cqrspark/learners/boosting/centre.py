"""The first stage of boosting: the centre, as trees on top of a share of the linear index.

Trees that start from the index can follow a slope past the training rows. Trees that start from
nothing are better where a line misleads. A small table blends both, and a large one picks one.
"""

from typing import NamedTuple

import numpy as np

from cqrspark.learners.boosting.lightgbm_export import Term
from cqrspark.learners.boosting.plan import Plan
from cqrspark.learners.interface import TrainingSet

# A model with a smaller weight in the blend than this does not repay the cost of its trees.
_MIN_WEIGHT = 0.15


class Centre(NamedTuple):
    """A fitted centre: `index_weight` times the linear index, plus the sum of the `terms`.

    Attributes:
        out_of_fold: (rows,), each training row's centre as predicted without its fold.
    """

    index_weight: float
    terms: list[Term]
    out_of_fold: np.ndarray


def blended(data: TrainingSet, plain: TrainingSet, index: np.ndarray, plan: Plan) -> Centre:
    """Fit trees with and without the index, and blend both with the index itself.

    Args:
        data: The training rows, with the contrasts and the derived columns.
        plain: The same rows with only their own features.
        index: (rows,), the linear index out of fold.
    """
    folds = data.folds(plan.centre_folds), plan.centre_folds
    alone = plan.fit(plan.booster(plain, *folds), data.label, plan.centre, data.weights)
    on_index = plan.fit(plan.booster(data, *folds), data.label - index, plan.centre, data.weights)
    members = np.column_stack([alone.out_of_fold, index + on_index.out_of_fold, index])
    weights = _weights(members, data)
    terms = [
        term._replace(weight=term.weight * weight)
        for stage, weight in zip((alone, on_index), weights, strict=False)
        for term in stage.terms
    ]
    return Centre(float(weights[1:].sum()), terms, members @ weights)


def _weights(members: np.ndarray, data: TrainingSet) -> np.ndarray:
    """The best mixture of (rows, 3) in tenths. Unlike a solver, a grid is the same everywhere."""
    grid = np.array([(a, b, 10 - a - b) for a in range(11) for b in range(11 - a)]) / 10
    grid = grid[((grid[:, :2] == 0) | (grid[:, :2] >= _MIN_WEIGHT)).all(axis=1)]
    errors = (np.abs(data.label - members @ each) for each in grid)
    return grid[np.argmin([np.average(each, weights=data.weights) for each in errors])]


def single(data: TrainingSet, index: np.ndarray, weight: float, plan: Plan) -> Centre:
    """Fit one model, whose trees start from `weight` times the out-of-fold `index` of (rows,)."""
    booster = plan.booster(data, data.folds(plan.centre_folds), plan.centre_folds)
    stage = plan.fit(booster, data.label - weight * index, plan.centre, data.weights)
    return Centre(weight, stage.terms, weight * index + stage.out_of_fold)

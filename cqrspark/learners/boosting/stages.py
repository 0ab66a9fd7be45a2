"""The default learner: boosted trees for the centre, then for the residual's spread and shape.

    quantile(x) = centre(x) + spread(x) * (base quantile + shift(x))

Each stage learns from the earlier stages' out-of-fold predictions, and sees them as features.
Quantile loss alone learns slowly, because its gradient ignores how far off a row is.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from cqrspark.declared import Declared, flag, number, setting, whole
from cqrspark.learners.boosting.centre import blended, single
from cqrspark.learners.boosting.centre_trial import try_centres
from cqrspark.learners.boosting.contrasts import fit_contrasts
from cqrspark.learners.boosting.lightgbm_export import export
from cqrspark.learners.boosting.plan import LARGE_ROWS, Plan
from cqrspark.learners.boosting.ridge import fit_index
from cqrspark.learners.dense_model import DenseModel
from cqrspark.learners.interface import (
    ALONE,
    FOLDS,
    LearnerResult,
    Predictor,
    QuantileGrid,
    TrainingContext,
    TrainingSet,
)
from cqrspark.learners.kernels.boosted import BoostedTrees, Chain
from cqrspark.learners.kernels.replay import MAX_LEAVES
from cqrspark.learners.root_transform import RootTransform, RootTransformed
from cqrspark.learners.rounding import rounded
from cqrspark.storable import check, check_array, storable

# Four derived columns follow the features: the index, the centre, the spread, and the headroom,
# which is the centre's height above the least label, in spreads.
_DERIVED = 4
# The spread and the shifts learn from a sample of at most this many rows, to bound their time.
_RESIDUAL_ROWS = 250_000
# From this many rows, a fold model saves time by picking one centre in a trial, and blends none.
_FOLD_MODEL_TRIAL_ROWS = 2000
# The gamma loss needs positive targets, so this share of the mean residual is added to each.
_MIN_RESIDUAL_SIZE = 0.01
# These options go to LightGBM under their own names.
_CENTRE_OPTIONS = ("learning_rate", "num_leaves", "min_data_in_leaf")


@storable("boosting")
@dataclass(frozen=True)
class BoostedQuantiles:
    """The fitted stages, which predict by the formula at the top of this module.

    Attributes:
        index: The linear index: a `Line`, or in an earlier model a `DenseModel`.
        index_weight: The share of the index that the centre's trees start from.
        centre: The trees of the rest of the centre.
        spread: The trees of the log of the spread, in units of `spread_unit`.
        spread_unit: The training rows' mean absolute residual.
        label_floor: The least training label, from which the headroom is measured.
        shifts: Trees with one output for each anchor of the grid.
        base: (probabilities,), the quantiles of the residual divided by the spread.
        shift_weights: (probabilities, anchors), which interpolate between the anchors' shifts.
        contrasts: Makes the further columns of `contrasts.py`, if the model has any.
    """

    index: Predictor
    index_weight: float
    centre: BoostedTrees
    spread: BoostedTrees
    spread_unit: float
    label_floor: float
    shifts: BoostedTrees
    base: np.ndarray
    shift_weights: np.ndarray
    contrasts: DenseModel | None = None

    def __post_init__(self) -> None:
        check_array(self.shift_weights, np.float64, (len(self.base), self.shifts.outputs), "levels")
        check(self.base.ndim == 1 and self.centre.outputs == self.spread.outputs == 1, "levels")

    def predict(self, features: np.ndarray) -> np.ndarray:
        """From (rows, columns) to (rows, quantiles). Each stage fills in columns for the next."""
        columns = _with_room(features, self.contrasts)
        index, centre, spread, headroom = columns[:, -_DERIVED:].T
        index[:] = self.index.predict(columns)[:, 0]
        sums = np.zeros((2 + self.shifts.outputs, len(features)))
        for block in self._chain.blocks(columns.T):
            rows = block.rows
            block.add(0, sums[:1])
            centre[rows] = self.index_weight * index[rows] + sums[0, rows]
            block.add(1, sums[1:2])
            spread[rows] = _spread(sums[1, rows], self.spread_unit)
            headroom[rows] = (centre[rows] - self.label_floor) / spread[rows]
            block.add(2, sums[2:])
        return self.quantiles(centre, spread, sums[2:])

    @cached_property
    def _chain(self) -> Chain:
        return Chain([self.centre, self.spread, self.shifts])

    def quantiles(self, centre: np.ndarray, spread: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Join a centre and a spread of (rows,) and shifts of (anchors, rows).

        The result is (rows, quantiles).
        """
        standard = np.repeat(self.base[:, None], len(centre), axis=1)
        for probability, anchor in zip(*np.nonzero(self.shift_weights), strict=True):
            standard[probability] += self.shift_weights[probability, anchor] * shifts[anchor]
        standard *= spread
        standard += centre
        return standard.T


@dataclass(frozen=True)
class Boosting(Declared):
    """The options of `learner="boosting"`. The table's size decides each one that is None.

    Attributes:
        max_rounds: The most rounds for the centre. It can only lower the other stages' limits.
        learning_rate: LightGBM's parameter for the centre, as are the next two.
        num_leaves: The most leaves in a tree.
        min_data_in_leaf: The fewest rows in a leaf.
        warp: Whether a skewed label may be transformed for training.
    """

    max_rounds: int | None = setting(None, whole(1, 10_000))
    learning_rate: float | None = setting(None, number(1e-4, 1))
    num_leaves: int | None = setting(None, whole(2, MAX_LEAVES))
    min_data_in_leaf: int | None = setting(None, whole(1, 10**9))
    warp: bool = setting(True, flag)

    def train(
        self, data: TrainingSet, grid: QuantileGrid, context: TrainingContext = ALONE
    ) -> LearnerResult:
        """Fit the centre, the spread and the shifts in turn. See `Trainable.train`."""
        root = RootTransform.learn(data.label) if self.warp else RootTransform()
        data = replace(data, label=root.forward(data.label))
        label_floor = float(data.label.min())
        chosen = {name: value for name in _CENTRE_OPTIONS if (value := getattr(self, name))}
        plain = data
        index_model, index = fit_index(data)
        contrasts = fit_contrasts(data)
        start, is_sharp = None, False
        if len(data) >= LARGE_ROWS or (grid.is_fold_model and len(data) >= _FOLD_MODEL_TRIAL_ROWS):
            start, contrasts, is_sharp = try_centres(data, index, contrasts)
        features = _with_room(data.features, contrasts)
        categories = np.pad(data.categories, (0, features.shape[1] - len(data.categories)))
        data = replace(data, features=features, categories=categories)
        plan = Plan.of(data, is_sharp, grid, self.max_rounds, chosen)
        features[:, -4] = index
        if start is None:
            first = blended(data, plain, index, plan)
        else:
            first = single(data, index, start, plan)
        features[:, -3] = first.out_of_fold

        out_of_fold = np.full((len(data), len(grid.probabilities)), np.nan)
        rows = data.sampled_rows(_RESIDUAL_ROWS)
        data, folds = data.sample(_RESIDUAL_ROWS), data.folds()[rows]
        if len(rows) < len(features) and len(np.unique(folds)) < FOLDS:
            folds = data.folds()  # The sample missed some of a handful of keys.
        centre = data.features[:, -3]
        residual = data.label - centre
        spread_unit = max(float(np.average(np.abs(residual), weights=data.weights)), 1e-9)
        sizes = np.abs(residual) / spread_unit + _MIN_RESIDUAL_SIZE
        booster = plan.booster(data, folds, plan.residual_folds)
        second = plan.fit(booster, sizes, plan.spread, data.weights)
        # Rows outside the fitted folds are so many that their in-sample spread will do.
        log_spread, unseen = second.out_of_fold, np.isnan(second.out_of_fold)
        log_spread[unseen] = second.predict(data.features[unseen], data.threads)
        spread = _spread(log_spread, spread_unit)
        data.features[:, -2], data.features[:, -1] = spread, (centre - label_floor) / spread

        # Wide rows matter more to the mean width, but full weight would let a few of them decide.
        standard, weight = residual / spread, np.sqrt(spread / spread_unit)
        weight = weight if data.weights is None else weight * data.weights
        booster = plan.booster(data, folds, plan.residual_folds)
        shift_stages = [
            plan.fit(
                booster,
                standard - _weighted_quantiles(standard, weight, probability),
                plan.shift.changed(alpha=probability),
                weight,
            )
            for probability in grid.anchors
        ]
        model = BoostedQuantiles(
            index=index_model,
            index_weight=first.index_weight,
            centre=export([first.terms]),
            spread=export([second.terms]),
            spread_unit=spread_unit,
            label_floor=label_floor,
            shifts=export([stage.terms for stage in shift_stages]),
            base=_weighted_quantiles(standard, weight, grid.probabilities),
            shift_weights=_interpolation(grid),
            contrasts=contrasts,
        )
        shifts = np.array([stage.out_of_fold for stage in shift_stages])
        out_of_fold[rows] = root.backward(model.quantiles(centre, spread, shifts))
        trees = sum(len(part.tree_splits) for part in (model.centre, model.spread, model.shifts))
        return LearnerResult(RootTransformed(root, model), out_of_fold, {"trees": trees})


def _with_room(features: np.ndarray, contrasts: DenseModel | None) -> np.ndarray:
    """The features, their contrasts, and zeros where the derived columns will be."""
    extra = contrasts.predict(features) if contrasts else features[:, :0]
    given = features.shape[1]
    columns = np.empty((len(features), given + extra.shape[1] + _DERIVED), order="F")
    columns[:, :given], columns[:, given:-_DERIVED], columns[:, -_DERIVED:] = features, extra, 0
    return columns


def _spread(log_spread: np.ndarray, unit: float) -> np.ndarray:
    return unit * rounded(np.exp(log_spread.clip(-30, 30)))


def _weighted_quantiles(values: np.ndarray, weight: np.ndarray, probabilities: Any) -> np.ndarray:
    order = np.argsort(values, kind="stable")
    mass = np.cumsum(weight[order]) - weight[order] / 2
    return np.interp(probabilities * weight.sum(), mass, values[order])


def _interpolation(grid: QuantileGrid) -> np.ndarray:
    """Weights that interpolate between the anchors on the normal-quantile scale."""
    normal = np.vectorize(NormalDist().inv_cdf)
    every, anchors = normal(grid.probabilities), normal(grid.anchors)
    return np.column_stack([np.interp(every, anchors, unit) for unit in np.eye(len(anchors))])

"""How much work boosting spends on a table of a given size."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cqrspark.learners.boosting.cross_boosting import BoostingStage, CrossBooster
from cqrspark.learners.interface import FOLDS, QuantileGrid, TrainingSet

LARGE_ROWS = 25_000
_AVERAGED_ROWS, _AVERAGED_ROUNDS = 10_000, 200


class _Size(NamedTuple):
    learning_rate: float
    leaves: float
    column_share: float  # that each tree sees
    rounds: tuple[int, int, int]  # the most for the centre, the spread and each shift
    bins: int
    folds: int

    def hurried(self) -> "_Size":
        centre, spread, shift = self.rounds
        rate = min(2.5 * self.learning_rate, 0.3)
        rounds = centre * 2 // 5, spread // 2, shift // 2
        return _Size(rate, self.leaves, self.column_share, rounds, 63, min(self.folds, 3))


@dataclass(frozen=True)
class StageParams:
    params: dict[str, Any]
    max_rounds: int
    patience: int

    def changed(self, **params: Any) -> "StageParams":
        return StageParams({**self.params, **params}, self.max_rounds, self.patience)


@dataclass(frozen=True)
class Plan:
    """A small table can afford five folds and slow learning, and gains most from them."""

    rows: int
    centre: StageParams
    spread: StageParams
    shift: StageParams
    bins: int
    centre_folds: int
    residual_folds: int  # how many of the five get a model
    is_fold_model: bool

    @classmethod
    def of(
        cls,
        data: TrainingSet,
        is_sharp: bool,
        grid: QuantileGrid,
        max_rounds: int | None,
        chosen: dict[str, Any],
    ) -> "Plan":
        """`chosen` are the user's own LightGBM parameters for the centre."""
        rows, root = len(data), len(data) ** 0.5
        if rows < LARGE_ROWS:
            size = _Size(0.06, min(root / 2.5, 32), 0.6, (800, 200, 100), 255, FOLDS)
        elif is_sharp:
            size = _Size(0.2, 64, 0.8, (600, 150, 80), 255, 3)
        else:
            # Two folds cost one model's time, and still give every row an honest residual.
            share = float(np.clip(8 / data.features.shape[1], 0.4, 0.8))
            size = _Size(0.1, min(root, 160), share, (min(int(1.2 * root), 270), 80, 50), 127, 2)
        is_large = rows >= LARGE_ROWS
        if grid.is_fold_model:
            size = size.hurried()
        centre = {
            **({} if is_large else {"bagging_fraction": 0.75, "bagging_freq": 1}),
            "objective": "l2",
            "feature_fraction": size.column_share,
            "learning_rate": size.learning_rate,
            "num_leaves": int(max(size.leaves, 4)),
            "min_data_in_leaf": int(np.clip(root / 25, 3, 100)),
            "lambda_l2": 10.0 if is_large else 3.0,
            "cat_smooth": 30.0,
            "min_data_per_group": int(np.clip(rows / 100, 10, 200)),
            **chosen,
        }
        # Spread and shape carry less signal than the centre, so their trees are smaller.
        leaves = 32 if is_sharp else min(root / 5, root**0.5)
        least = centre["min_data_in_leaf"] * (10 if is_large and not is_sharp else 5)
        residual = {
            **centre,
            "feature_fraction": 0.6,
            "learning_rate": min(size.learning_rate, 0.2 if grid.is_fold_model else 0.1),
            "num_leaves": int(np.clip(leaves, 2, centre["num_leaves"])),
            "min_data_in_leaf": max(20, least),
        }
        most = size.rounds
        if max_rounds:
            most = max_rounds, min(max_rounds, most[1]), min(max_rounds, most[2])
        return cls(
            rows,
            StageParams(centre, most[0], 20),
            StageParams({**residual, "objective": "gamma"}, most[1], 15),
            StageParams({**residual, "objective": "quantile", "learning_rate": 0.15}, most[2], 10),
            size.bins,
            # A model of half the rows would lose to other learners' models of four fifths.
            centre_folds=FOLDS if grid.is_contest else size.folds,
            residual_folds=1 if is_large or grid.is_fold_model else FOLDS,
            is_fold_model=grid.is_fold_model,
        )

    def booster(self, data: TrainingSet, folds: np.ndarray, fitted: int) -> CrossBooster:
        """With a model for each of the first so many folds."""
        return CrossBooster(data, [folds == fold for fold in range(fitted)], self.bins)

    def fit(
        self,
        booster: CrossBooster,
        target: np.ndarray,
        effort: StageParams,
        weight: np.ndarray | None = None,
    ) -> BoostingStage:
        """The folds choose the rounds for one model. A single fold's model is kept as it is.

        So is the folds' mean on a small table with a weak signal, where it is narrower and cheap.
        """
        stage = booster.fit(target, effort.params, effort.max_rounds, effort.patience, weight)
        is_cheap = self.rows < _AVERAGED_ROWS and stage.terms[0].rounds <= _AVERAGED_ROUNDS
        if len(stage.terms) == 1 or is_cheap or self.is_fold_model:
            return stage
        return booster.refit(stage, target, effort.params, effort.max_rounds, weight)

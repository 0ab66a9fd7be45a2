"""One stage of boosting. A LightGBM model for each fold chooses the number of rounds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cqrspark.learners.boosting.free_cores import free_cores
from cqrspark.learners.boosting.lightgbm_export import Term
from cqrspark.learners.interface import TrainingSet

# A round has to cut the out-of-fold loss by this share to repay its scoring time.
_MIN_GAIN_PER_ROUND = 2e-5
# The out-of-fold loss is computed only once in this many rounds.
_ROUNDS_PER_CHECK = 5
# Under this many rows a bin may hold a single row. Larger tables keep LightGBM's default of three.
_FEW_ROWS, _MIN_BIN_ROWS = 1000, 3
# The bins' edges come from a sample of this many cells, but of at least this many rows.
_BINNING_CELLS, _MIN_BINNING_ROWS = 2_000_000, 25_000


class BoostingStage(NamedTuple):
    """A fitted stage. Its raw scores are logs under the objective gamma.

    Attributes:
        terms: The boosters whose weighted sum is the raw score.
        out_of_fold: (rows,), the training rows' raw scores, with NaN outside the fitted folds.
    """

    terms: list[Term]
    out_of_fold: np.ndarray

    def predict(self, features: np.ndarray, threads: int = 1) -> np.ndarray:
        """The raw scores by LightGBM itself, from (rows, columns) to (rows,)."""
        total, threads = np.zeros(len(features)), free_cores.up_to(threads)
        for booster, rounds, weight in (t for t in self.terms if t.rounds and len(features)):
            options = {"num_iteration": rounds, "raw_score": True, "num_threads": threads}
            total += weight * booster.predict(features, **options)
        return total


class CrossBooster:
    """Bins the features once, and fits any number of targets on them.

    Args:
        masks: A boolean array of (rows,) for each model. The model is judged on the marked rows,
            and trains on the others.
        bins: The most bins for one feature.
    """

    def __init__(self, data: TrainingSet, masks: Sequence[np.ndarray], bins: int = 255) -> None:
        import lightgbm

        self._common = {
            "verbose": -1,
            "seed": data.seed % 2**31,
            "num_threads": free_cores.up_to(data.threads),
            "deterministic": True,
            "force_col_wise": True,
            "feature_pre_filter": False,
            "boost_from_average": False,
            "min_data_in_bin": 1 if len(data) < _FEW_ROWS else _MIN_BIN_ROWS,
            "max_bin": bins,
            "bin_construct_sample_cnt": max(
                _MIN_BINNING_ROWS, _BINNING_CELLS // len(data.categories)
            ),
            "metric": "None",
        }
        self._whole = lightgbm.Dataset(
            data.features,
            data.label,
            categorical_feature=np.flatnonzero(data.categories).tolist(),
            params=self._common,
        ).construct()
        self._masks, self._threads = masks, data.threads
        self._parts = [
            [self._whole.subset(np.flatnonzero(rows).tolist()).construct() for rows in (~m, m)]
            for m in masks
        ]

    def fit(
        self,
        target: np.ndarray,
        params: dict[str, Any],
        max_rounds: int,
        patience: int,
        weight: np.ndarray | None = None,
    ) -> BoostingStage:
        """Boost every fold's model from zero, and return their mean at the best number of rounds.

        Args:
            target: (rows,), the values to learn.
            params: LightGBM's parameters. The objective has to be l2, gamma or quantile.
            max_rounds: The most rounds to try.
            patience: After this many rounds without enough gain, boosting stops.
            weight: (rows,), or None for equal weights.
        """
        boosters = []
        for mask, (train, valid) in zip(self._masks, self._parts, strict=True):
            boosters.append(self._booster(train, ~mask, target, params, weight))
            boosters[-1].add_valid(valid, "held_out")

        rows = np.concatenate([np.flatnonzero(mask) for mask in self._masks])
        truth, weights = target[rows], None if weight is None else weight[rows]
        best_rounds, best = 0, _transformed(np.zeros(len(rows)), params)
        best_loss = np.average(_losses(best, truth, params), weights=weights)
        for rounds in range(1, max_rounds + 1):
            for booster in boosters:
                booster.update()
            if rounds % _ROUNDS_PER_CHECK and rounds < max_rounds:
                continue
            predicted = np.concatenate([_out_of_fold_predictions(booster) for booster in boosters])
            loss = np.average(_losses(predicted, truth, params), weights=weights)
            if loss < best_loss * (1 - _MIN_GAIN_PER_ROUND * (rounds - best_rounds)):
                best_rounds, best, best_loss = rounds, predicted, loss
            elif rounds - best_rounds >= patience:
                break
        out_of_fold = np.full(len(target), np.nan)
        out_of_fold[rows] = np.log(best) if params["objective"] == "gamma" else best
        return BoostingStage(
            [Term(each, best_rounds, 1 / len(boosters)) for each in boosters], out_of_fold
        )

    def refit(
        self,
        stage: BoostingStage,
        target: np.ndarray,
        params: dict[str, Any],
        max_rounds: int,
        weight: np.ndarray | None = None,
    ) -> BoostingStage:
        """Replace the folds' models by one of all the rows, and keep their out-of-fold scores.

        More rows bear a few more rounds than the folds chose. The other arguments are `fit`'s.
        """
        rounds = min(max_rounds, int(stage.terms[0].rounds * (1 + self._masks[0].mean() / 2)))
        booster = self._booster(self._whole, slice(None), target, params, weight)
        for _ in range(rounds):
            booster.update()
        return BoostingStage([Term(booster, rounds)], stage.out_of_fold)

    def _booster(
        self,
        dataset: Any,
        rows: np.ndarray | slice,
        target: np.ndarray,
        params: dict[str, Any],
        weight: np.ndarray | None,
    ) -> Any:
        import lightgbm

        dataset.set_label(target[rows])
        if weight is not None:
            dataset.set_weight(weight[rows])
        threads = {"num_threads": free_cores.up_to(self._threads)}
        return lightgbm.Booster({**self._common, **threads, **params}, dataset)


def _out_of_fold_predictions(booster: Any) -> np.ndarray:
    # LightGBM keeps these up to date, and hands them out only to a metric.
    seen = []

    def keep(predictions: np.ndarray, _: Any) -> tuple[str, float, bool]:
        seen.append(predictions)
        return "none", 0.0, False

    booster.eval_valid(keep)
    return seen[0]


def _transformed(raw: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    return np.exp(raw) if params["objective"] == "gamma" else raw


def _losses(predicted: np.ndarray, truth: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    if params["objective"] == "gamma":
        return truth / predicted - np.log(truth / predicted) - 1
    error = truth - predicted
    if params["objective"] == "quantile":
        return error * (params["alpha"] - (error < 0))
    return np.abs(error)  # Squares would let a few far rows choose the rounds.

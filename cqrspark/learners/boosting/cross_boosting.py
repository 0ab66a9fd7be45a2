"""One stage of boosting. A LightGBM model for each fold chooses the number of rounds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cqrspark.learners.boosting.free_cores import free_cores
from cqrspark.learners.boosting.lightgbm_export import Term
from cqrspark.learners.interface import TrainingSet

# A round has to cut the out-of-fold loss by this share to be worth its scoring time.
_MIN_GAIN_PER_ROUND = 2e-5
_ROUNDS_PER_CHECK = 5


class BoostingStage(NamedTuple):
    terms: list[Term]
    out_of_fold: np.ndarray  # raw scores; NaN outside the fitted folds

    def predict(self, features: np.ndarray, threads: int = 1) -> np.ndarray:
        total, threads = np.zeros(len(features)), free_cores.up_to(threads)
        for booster, rounds, weight in (t for t in self.terms if t.rounds and len(features)):
            options = {"num_iteration": rounds, "raw_score": True, "num_threads": threads}
            total += weight * booster.predict(features, **options)
        return total


class CrossBooster:
    """Bins the features once, and fits any number of targets on them."""

    def __init__(self, data: TrainingSet, masks: Sequence[np.ndarray], bins: int = 255) -> None:
        """Each of the `masks` marks the rows that one model is judged on."""
        import lightgbm

        self._common = {
            "verbose": -1,
            "seed": data.seed % 2**31,
            "num_threads": free_cores.up_to(data.threads),
            "deterministic": True,
            "force_col_wise": True,
            "feature_pre_filter": False,
            "boost_from_average": False,
            "min_data_in_bin": 1 if len(data) < 1000 else 3,
            "max_bin": bins,
            "bin_construct_sample_cnt": max(25_000, 2_000_000 // len(data.categories)),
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
        """The folds' mean, boosted from zero. `params["objective"]` is l2, gamma or quantile."""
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
        """One model of all the rows in place of the folds'. More rows bear a few more rounds."""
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
    return np.abs(error)  # squares would let a few far rows choose the rounds

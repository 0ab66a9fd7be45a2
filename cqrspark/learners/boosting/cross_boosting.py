"""One stage of boosting. A LightGBM model for each fold chooses the number of rounds."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cqrspark.learners.boosting.data_parallel import data_parallel
from cqrspark.learners.boosting.free_cores import free_cores
from cqrspark.learners.boosting.lightgbm_export import Term
from cqrspark.learners.boosting.side_by_side import side_by_side, trains_side_by_side
from cqrspark.learners.communicator import Communicator
from cqrspark.learners.interface import ALONE, TrainingSet
from cqrspark.learners.shares import sample_of_all

# A round has to cut the out-of-fold loss by this share to repay its scoring time.
_MIN_GAIN_PER_ROUND = 2e-5
# The out-of-fold loss is computed only once in this many rounds.
_ROUNDS_PER_CHECK = 5
# Under this many rows a bin may hold a single row. Larger tables keep LightGBM's default of three.
_FEW_ROWS, _MIN_BIN_ROWS = 1000, 3
# The bins' edges come from a sample of this many rows.
_BINNING_ROWS = 25_000
# A share of fewer rows gives them all to every tree, since LightGBM fails on an empty draw.
_FEWEST_BAGGED_ROWS = 100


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
        data: The rows. With a `communicator` they are this process's share, and may be none.
        masks: A boolean array of (rows,) for each model. The model is judged on the marked rows,
            and trains on the others.
        bins: The most bins for one feature.
        communicator: The processes that train each model together. They have to use l2.
    """

    def __init__(
        self,
        data: TrainingSet,
        masks: Sequence[np.ndarray],
        bins: int = 255,
        communicator: Communicator = ALONE.communicator,
    ) -> None:
        import lightgbm

        self._masks, self._threads, self._communicator = masks, data.threads, communicator
        self._rows = sum(communicator.gather(len(data)))
        self._common = {
            "verbose": -1,
            "seed": data.seed % 2**31,
            "num_threads": free_cores.up_to(data.threads),
            "deterministic": True,
            "force_col_wise": True,
            "feature_pre_filter": False,
            "boost_from_average": False,
            "min_data_in_bin": 1 if self._rows < _FEW_ROWS else _MIN_BIN_ROWS,
            "max_bin": bins,
            "bin_construct_sample_cnt": _BINNING_ROWS,
            "metric": "None",
        }

        def binned(rows: TrainingSet, reference: Any = None) -> Any:
            categories = np.flatnonzero(rows.categories).tolist()
            options: Any = {"categorical_feature": categories, "params": self._common}
            return lightgbm.Dataset(rows.features, rows.label, reference, **options).construct()

        if communicator.size == 1:
            self._whole = binned(data)
        else:  # All the processes bin by one sample, so that their histograms can be added up.
            self._whole = binned(sample_of_all(data, _BINNING_ROWS, communicator).data)
            self._whole = binned(data, self._whole) if len(data) else self._whole

    def with_threads(self, threads: int) -> "CrossBooster":
        """A booster of the same bins that takes at most so many threads."""
        other = copy.copy(self)
        other._threads = threads
        return other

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
        rows = np.concatenate([np.flatnonzero(mask) for mask in self._masks])
        truth, weights = target[rows], 1.0 if weight is None else weight[rows]

        def total_loss(predicted: np.ndarray) -> float:
            own = float((_losses(predicted, truth, params) * weights).sum())
            return sum(self._communicator.gather(own))

        # The processes' models have to take their turns in one order.
        at_once = self._threads if self._communicator.size == 1 else 1
        is_parallel = trains_side_by_side(len(self._masks), self._rows, at_once)
        best_rounds, best = 0, _transformed(np.zeros(len(rows)), params)
        best_loss = total_loss(best)
        with data_parallel(self._communicator) as network:
            own = {**params, **network, **self._threads_param(is_parallel)}
            boosters = [self._booster(~mask, target, own, weight, mask) for mask in self._masks]
            for done in range(0, max_rounds, _ROUNDS_PER_CHECK):
                rounds = min(done + _ROUNDS_PER_CHECK, max_rounds)
                steps = [(booster, rounds - done) for booster in boosters]
                predicted = np.concatenate(side_by_side(_boosted, steps, self._rows, at_once))
                loss = total_loss(predicted)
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
        held_out = sum(self._communicator.gather(int(self._masks[0].sum()))) / self._rows
        rounds = min(max_rounds, int(stage.terms[0].rounds * (1 + held_out / 2)))
        with data_parallel(self._communicator) as network:
            own = {**params, **network, **self._threads_param(False)}
            booster = self._booster(np.ones(len(target), bool), target, own, weight)
            for _ in range(rounds):
                booster.update()
                self._communicator.gather(None)  # It raises as soon as a process is lost.
        return BoostingStage([Term(booster, rounds)], stage.out_of_fold)

    def _threads_param(self, is_parallel: bool) -> dict[str, int]:
        return {"num_threads": 1 if is_parallel else free_cores.up_to(self._threads)}

    def _booster(
        self,
        trains: np.ndarray,
        target: np.ndarray,
        params: dict[str, Any],
        weight: np.ndarray | None,
        judges: np.ndarray | None = None,
    ) -> Any:
        """A model with no trees yet, of the rows that the mask `trains` marks."""
        import lightgbm

        def subset(rows: np.ndarray) -> Any:
            threads = {"num_threads": params["num_threads"]}
            return self._whole.subset(rows.tolist(), {**self._whole.params, **threads}).construct()

        if trains.any():
            dataset = subset(np.flatnonzero(trains)).set_label(target[trains])
            dataset.set_weight(None if weight is None else weight[trains])
        else:  # LightGBM wants a row of every process, so this one gives one of no weight.
            dataset = subset(np.zeros(1, int)).set_label([0.0]).set_weight([0.0])
        if self._communicator.size > 1 and trains.sum() < _FEWEST_BAGGED_ROWS:
            params = {**params, "bagging_fraction": 1.0}
        booster = lightgbm.Booster({**self._common, **params}, dataset)
        if judges is not None and judges.any():
            booster.add_valid(subset(np.flatnonzero(judges)), "held_out")
        return booster


def _boosted(step: tuple[Any, int], _: int) -> np.ndarray:
    """Add so many rounds to a booster, and return its predictions of the rows that judge it."""
    (booster, rounds), seen = step, [np.empty(0)]
    for _ in range(rounds):
        booster.update()

    # LightGBM keeps these predictions up to date, and hands them out only to a metric.
    def keep(predictions: np.ndarray, _: Any) -> tuple[str, float, bool]:
        seen.append(predictions)
        return "none", 0.0, False

    booster.eval_valid(keep)
    return seen[-1]


def _transformed(raw: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    return np.exp(raw) if params["objective"] == "gamma" else raw


def _losses(predicted: np.ndarray, truth: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    if params["objective"] == "gamma":
        return truth / predicted - np.log(truth / predicted) - 1
    error = truth - predicted
    if params["objective"] == "quantile":
        return error * (params["alpha"] - (error < 0))
    return np.abs(error)  # Squares would let a few far rows choose the rounds.

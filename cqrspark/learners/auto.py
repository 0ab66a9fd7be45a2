"""`learner="auto"`: train every learner that is installed, and keep the best average of them."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from cqrspark.learners.interface import (
    ALONE,
    LearnerResult,
    Predictor,
    QuantileGrid,
    TrainingContext,
    TrainingSet,
)
from cqrspark.storable import check, storable

# These notes describe the contest, and later folds repeat them from the first.
_CONTEST_NOTES = ("chosen", "held_out_objective", "skipped")


@storable("blend")
@dataclass(frozen=True)
class Blend:
    """A predictor that averages the quantiles of its members."""

    members: tuple[Predictor, ...]

    def __post_init__(self) -> None:
        check(self.members, "blend")

    def predict(self, features: np.ndarray) -> np.ndarray:
        """The members' mean quantiles, from (rows, columns) to (rows, quantiles)."""
        return _average([member.predict(features) for member in self.members])


def _average(quantiles: list[np.ndarray]) -> np.ndarray:
    return sum(quantiles[1:], start=quantiles[0]) / len(quantiles)


@dataclass(frozen=True)
class Auto:
    """A contest between learners, which the average of any subset of them may win.

    Attributes:
        learners: The learners that take part, by name.
        skipped: The reason why each of the others does not, by name.
    """

    learners: dict[str, Any]
    skipped: dict[str, str]

    @property
    def warp(self) -> bool:
        """Whether every learner's options allow the label to be transformed."""
        return all(getattr(learner, "warp", True) for learner in self.learners.values())

    def train(
        self, data: TrainingSet, grid: QuantileGrid, context: TrainingContext = ALONE
    ) -> LearnerResult:
        """Train every learner, and keep the average that the context's objective finds best.

        If an earlier fold has held the contest, only its winners are trained.
        """
        if earlier := context.frozen_notes:
            members = [self.learners[name].train(data, grid) for name in earlier["chosen"]]
            out_of_fold = _average([member.out_of_fold for member in members])
            notes = {name: earlier[name] for name in _CONTEST_NOTES}
            return LearnerResult(Blend(tuple(m.predictor for m in members)), out_of_fold, notes)
        objective = context.objective
        assert objective
        grid = grid._replace(out_of_fold=True, is_contest=True)
        fits = {name: learner.train(data, grid) for name, learner in self.learners.items()}
        # Every blend is judged on the same rows.
        unshared = np.any([np.isnan(fit.out_of_fold[:, 0]) for fit in fits.values()], axis=0)
        for fit in fits.values():
            fit.out_of_fold[unshared] = np.nan
        results = {
            names: objective(_average([fits[name].out_of_fold for name in names]))
            for size in range(1, len(fits) + 1)
            for names in itertools.combinations(fits, size)
        }
        chosen = min(results, key=lambda names: results[names])
        notes = {
            "chosen": list(chosen),
            "held_out_objective": {
                "+".join(names): value for names, value in results.items() if np.isfinite(value)
            },
            "skipped": self.skipped,
        }
        out_of_fold = _average([fits[name].out_of_fold for name in chosen])
        return LearnerResult(
            Blend(tuple(fits[name].predictor for name in chosen)), out_of_fold, notes
        )

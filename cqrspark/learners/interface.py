"""What a learner is given, and what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

FOLDS = 5


@runtime_checkable
class Predictor(Protocol):
    def predict(self, features: np.ndarray) -> np.ndarray:
        """Quantiles, (rows, levels). A row's result must not depend on the other rows."""


@runtime_checkable
class Learner(Protocol):
    """The interface for a user's own learner."""

    def fit(self, features: np.ndarray, label: np.ndarray, levels: np.ndarray) -> Predictor:
        """Return a new predictor of the given quantile levels. `features` holds no NaN."""


@dataclass(frozen=True)
class TrainingSet:
    features: np.ndarray  # (rows, columns) doubles; NaN is missing
    label: np.ndarray
    categories: np.ndarray  # per column: the number of category codes, or 0 for a number
    keys: np.ndarray | None = None  # rows with one key share a fold
    seed: int = 0
    threads: int = 1

    def __len__(self) -> int:
        return len(self.label)

    def take(self, rows: np.ndarray) -> "TrainingSet":
        keys = None if self.keys is None else self.keys[rows]
        return replace(self, features=self.features[rows], label=self.label[rows], keys=keys)

    def sample(self, most: int) -> "TrainingSet":
        if len(self) <= most:
            return self
        return self.take(np.sort(np.random.default_rng(self.seed).permutation(len(self))[:most]))

    def folds(self) -> np.ndarray:
        """Each row's fold. All learners get the same folds, so their held-out results compare."""
        units = np.arange(len(self))
        if self.keys is not None:
            distinct, by_key = np.unique(self.keys, return_inverse=True)
            units = by_key if len(distinct) >= FOLDS else units
        return (
            np.random.default_rng(self.seed).permutation(units.max(initial=-1) + 1)[units] % FOLDS
        )

    def held_out_masks(self, row_budget: int) -> list[np.ndarray]:
        """The first few folds: all for a small table, and one for a table above the budget."""
        folds = self.folds()
        return [folds == fold for fold in range(min(FOLDS, math.ceil(row_budget / len(self))))]


class Levels(NamedTuple):
    """The quantile levels to predict, ascending.

    A learner that pays for each level may fit only the `anchors` and interpolate the rest.
    """

    grid: np.ndarray
    anchors: np.ndarray
    held_out: bool = True  # whether anything will read `Fit.held_out`


@dataclass(frozen=True)
class Fit:
    predictor: Predictor
    held_out: np.ndarray  # (rows, levels): predictions made without the row; NaN where none is
    notes: dict[str, Any] = field(default_factory=dict)


def fit_with_held_out(
    fit: Callable[[TrainingSet], Predictor], data: TrainingSet, levels: Levels
) -> Fit:
    """For learners that make no held-out predictions of their own: fit again without a fold."""
    held_out = np.full((len(data), len(levels.grid)), np.nan)
    for mask in data.held_out_masks(row_budget=10_000) if levels.held_out else []:
        held_out[mask] = fit(data.take(~mask)).predict(data.features[mask])
    return Fit(fit(data), held_out)

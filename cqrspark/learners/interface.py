"""What a learner is given, and what it returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from cqrspark.errors import DataError
from cqrspark.learners.communicator import Communicator

FOLDS = 5
MIN_TRAINING_ROWS = 10


@runtime_checkable
class Predictor(Protocol):
    def predict(self, features: np.ndarray) -> np.ndarray:
        """Quantiles, (rows, quantiles). A row's result must not depend on the other rows."""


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
    blocks: np.ndarray | None = None  # in a backtest, each row's block of time. They share a fold
    weights: np.ndarray | None = None  # positive
    times: np.ndarray | None = None  # in a backtest: on the wall clock, and NaN for none

    def __len__(self) -> int:
        return len(self.label)

    def take(self, rows: np.ndarray) -> "TrainingSet":
        names = ("features", "label", "keys", "blocks", "weights", "times")
        arrays = {name: getattr(self, name) for name in names}
        return replace(self, **{n: each[rows] for n, each in arrays.items() if each is not None})

    def with_columns(self, columns: np.ndarray) -> "TrainingSet":
        if len(columns) == len(self.categories):
            return self
        return replace(
            self, features=self.features[:, columns], categories=self.categories[columns]
        )

    def sampled_rows(self, most: int) -> np.ndarray:
        # Not the stream of `folds`, or a sample would fill them unevenly.
        return np.sort(np.random.default_rng([self.seed, 1]).permutation(len(self))[:most])

    def sample(self, most: int) -> "TrainingSet":
        return self if len(self) <= most else self.take(self.sampled_rows(most))

    def drawn_rows(self, among: np.ndarray) -> np.ndarray:
        """As many rows as these are worth, each taken in proportion to its weight."""
        if self.weights is None or not len(among):
            return among
        reached = np.cumsum(self.weights[among])
        count = max(round(reached[-1] ** 2 / np.square(self.weights[among]).sum()), 10)
        return among[np.searchsorted(reached, (np.arange(count) + 0.5) / count * reached[-1])]

    def drawn(self) -> "TrainingSet":
        """For a learner that takes no weights."""
        if self.weights is None:
            return self
        return replace(self.take(self.drawn_rows(np.arange(len(self)))), weights=None)

    def folds(self, count: int = FOLDS) -> np.ndarray:
        """Each row's fold. All learners get the same folds, so their results compare."""
        units = np.arange(len(self))
        for together in (each for each in (self.keys, self.blocks) if each is not None):
            distinct, by_key = np.unique(together, return_inverse=True)
            units = by_key if len(distinct) >= FOLDS else units
        return (
            np.random.default_rng(self.seed).permutation(units.max(initial=-1) + 1)[units] % count
        )

    def out_of_fold_masks(self, row_budget: int) -> list[np.ndarray]:
        """The first few folds: all for a small table, and one for a table above the budget."""
        folds = self.folds()
        return [folds == fold for fold in range(min(FOLDS, math.ceil(row_budget / len(self))))]


class QuantileGrid(NamedTuple):
    """The probabilities whose quantiles are to be predicted, ascending.

    A learner that pays for each may fit only the `anchors` and interpolate the rest.
    """

    probabilities: np.ndarray
    anchors: np.ndarray
    out_of_fold: bool = True  # whether anything will read `LearnerResult.out_of_fold`
    is_contest: bool = False  # whether it will be held against other learners'
    is_fold_model: bool = False  # the model only scores a backtest's windows, so it may save effort


@dataclass(frozen=True)
class LearnerResult:
    predictor: Predictor
    out_of_fold: np.ndarray  # (rows, quantiles), predicted without the row; NaN where none is
    notes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class TrainingContext:
    """What a learner may need besides its rows. Most need none of it.

    Attributes:
        communicator: The processes that train one model together. On the driver it is one.
        objective: Judges out-of-fold quantiles of (rows, quantiles). Lower is better.
        frozen_notes: The `notes` of a backtest's first model, whose choices the others keep.
    """

    communicator: Communicator = field(default_factory=Communicator)
    objective: Callable[[np.ndarray], float] | None = None
    frozen_notes: Mapping[str, Any] | None = None


ALONE = TrainingContext()


class Trainable(Protocol):
    """What each built-in learner provides. `custom.Custom` gives it to a user's own."""

    def train(
        self, data: TrainingSet, grid: QuantileGrid, context: TrainingContext = ALONE
    ) -> LearnerResult:
        """Learn the grid's quantiles of a standardized label.

        On workers, `data` is this process's share of the rows, and all return the same model.
        """


def fit_with_out_of_fold(
    fit: Callable[[TrainingSet], Predictor], data: TrainingSet, grid: QuantileGrid
) -> LearnerResult:
    """For learners that make no out-of-fold predictions of their own: fit again without a fold."""
    out_of_fold = np.full((len(data), len(grid.probabilities)), np.nan)
    for mask in data.out_of_fold_masks(row_budget=10_000) if grid.out_of_fold else []:
        out_of_fold[mask] = fit(data.take(~mask)).predict(data.features[mask])
    return LearnerResult(fit(data), out_of_fold)


def check_training_rows(rows: int) -> None:
    if rows < MIN_TRAINING_ROWS:
        raise DataError(
            f"{MIN_TRAINING_ROWS} training rows are needed, and the split leaves {rows}. Use more "
            "labelled rows or a higher train_fraction; with key_cols or time_col, the rows need "
            "more distinct keys or times."
        )

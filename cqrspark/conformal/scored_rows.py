"""What calibration asks of the calibration rows' scores. `spark_scores.py` answers from Spark."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.ecdf import WeightedEcdf
from cqrspark.data.batch import Batch


@dataclass(frozen=True)
class Counts:
    """The calibration rows in numbers. An array is (1 + groups,): all rows, then each group.

    Attributes:
        rows: How many there are.
        independent: Their effective sample size, given their keys and their weights.
        groups: The groups as text, ascending, (groups,).
        flat: How many rows have a band of no width.
        outside: How many labels lie outside `bounds`.
        keys_recur: Whether later rows bring the same keys, so that no new key has to be covered.
        negative: How many labels are negative.
        negative_weight: With weights, the greatest weight of a negative label.
    """

    rows: np.ndarray
    independent: np.ndarray
    groups: np.ndarray
    flat: int = 0
    outside: int = 0
    keys_recur: bool = False
    negative: int = 0
    negative_weight: float = 0.0


def score_names(shape: tuple[int, ...]) -> np.ndarray:
    """A column's name for each conformity score, in an array of (variants, tails, levels)."""
    return np.array([f"score_{i}" for i in range(np.prod(shape))], object).reshape(shape)


def named_scores(scores: np.ndarray) -> dict[str, np.ndarray]:
    """Scores of (variants, tails, levels, rows) as columns, under their `score_names`."""
    return {name: scores[place] for place, name in np.ndenumerate(score_names(scores.shape[:3]))}


class ScoredRows(ABC):
    """The calibration rows, with a column for each score that the calibrators asked for.

    Methods that read scores take their columns' `names`, as (variants, tails, levels).

    Attributes:
        rows: How many there are. The split has counted them already.
        independent: Their effective sample size, going by their keys alone.
    """

    rows: int
    independent: int

    @abstractmethod
    async def counts(self) -> Counts:
        """Count the rows. That is done once, however many calibrators ask."""

    @abstractmethod
    async def select(self, names: np.ndarray, ranks: np.ndarray, by_group: bool) -> np.ndarray:
        """The scores at exact ranks, as (variants, tails, levels, sets), or NaN past the last row.

        `ranks` are (levels, sets). The sets are the groups, or else all rows as one.
        """

    @abstractmethod
    async def ecdf(self, name: str, level: float | None, by_group: bool) -> WeightedEcdf:
        """One column's distribution function in each set. `level` is as for `EcdfGrid`."""

    @abstractmethod
    async def covered_by_group(self, names: np.ndarray, corrections: np.ndarray) -> np.ndarray:
        """How many rows have scores within one set of corrections, as (levels, groups).

        Both arguments are (tails, levels).
        """

    @abstractmethod
    async def covered(self, names: np.ndarray, calibration: Calibration) -> np.ndarray:
        """How many rows a calibration covers, as (levels,). Weighted rows count by their share."""

    @abstractmethod
    async def sample(self, names: Sequence[str], most: int, order: str) -> Batch:
        """Some columns of a random sample, as `others`, with the rows' weights.

        The sample does not depend on partitions. The column `order` tells identical rows apart.
        """

    @abstractmethod
    def with_column(self, name: str, function: Any, inputs: Sequence[str]) -> "ScoredRows":
        """With a column that a picklable function of NumPy arrays computes from other columns."""

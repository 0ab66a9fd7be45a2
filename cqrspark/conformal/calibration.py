"""What an adapted model remembers of its latest batches."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cqrspark.conformal.ecdf import WeightedEcdf
from cqrspark.conformal.ranks import tail_level
from cqrspark.conformal.rule import Rule
from cqrspark.storable import check, check_array, storable


@storable("batch_memory")
@dataclass(frozen=True)
class BatchMemory:
    """The first axis runs over the batches, oldest first. The others are those of `Calibration`."""

    names: tuple[str, ...]
    times: np.ndarray
    counts_as: np.ndarray  # so many batches
    corrections: np.ndarray
    rows: np.ndarray
    worth: np.ndarray
    owed: tuple[float, ...]  # for each level: see `adaptation.next_level`

    def check_fits(self, shape: tuple[int, ...]) -> None:
        """`shape` is that of one batch's corrections."""
        count = len(self.names)
        check(count and len(self.owed) == shape[2], "batches")
        check_array(self.corrections, np.float64, (count, *shape), "batches")
        for each in (self.times, self.counts_as):
            check_array(each, np.float64, (count,), "batches")
        for each in (self.rows, self.worth):
            check_array(each, np.int64, (count, shape[-1]), "batches")


@storable("calibration")
@dataclass(frozen=True)
class Calibration:
    rule: Rule
    # (variants, tails, levels, 1 + groups): all rows together, then each group; NaN if too small.
    corrections: np.ndarray
    rows: np.ndarray  # calibration rows, along that last axis
    groups: tuple[str, ...]
    working_levels: tuple[float, ...]  # the coverage levels, unless adaptation has moved them
    batches: tuple[str, ...] = ()  # the latest batches that adaptation has seen
    independent: np.ndarray | None = None  # what `rows` are worth, where keys were counted
    # For each level: how many rows of the groups that are too small the pooled correction covers.
    pooled_covered: np.ndarray | None = None
    outside: int | None = None  # calibration labels outside the bounds
    memory: BatchMemory | None = None  # with adaptation
    # (levels, 2): the mean and variance of coverage, where it is measured and not known from ranks.
    measured: np.ndarray | None = None
    # With weights, for each score: its correction by the new row's weight. `corrections` then holds
    # those of a row of mean weight.
    by_weight: tuple[WeightedEcdf, ...] | None = None

    def __post_init__(self) -> None:
        shape = (*self.rule.shape, len(self.working_levels), 1 + len(self.groups))
        check_array(self.corrections, np.float64, shape, "corrections")
        check_array(self.rows, np.int64, shape[-1:], "row counts")
        check(not np.isnan(self.corrections[..., 0]).any(), "corrections")
        check(len(set(self.groups)) == len(self.groups), "groups")
        check_array(self.effective_rows, np.int64, shape[-1:], "key counts")
        if self.pooled_covered is not None:
            check_array(self.pooled_covered, np.int64, shape[2:3], "pooled counts")
        if self.measured is not None:
            check_array(self.measured, np.float64, (shape[2], 2), "measured coverage")
        if self.by_weight is not None:
            check([*map(len, self.by_weight)] == [shape[-1]] * np.prod(shape[:3]), "weights")
        if self.memory:
            self.memory.check_fits(shape)

    @property
    def effective_rows(self) -> np.ndarray:
        """How many independent rows each correction rests on."""
        return self.rows if self.independent is None else self.independent

    def has_own(self, level: int) -> np.ndarray:
        """Which of the `groups` have their own correction, at the level with this index."""
        return ~np.isnan(self.corrections[0, 0, level, 1:])

    def pooled_rows(self, level: int) -> int:
        """The calibration rows whose group has no correction of its own."""
        return int(self.rows[0] - self.rows[1:][self.has_own(level)].sum())

    def covers(
        self, scores: np.ndarray, keys: Any | None, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """(levels, rows), from scores (tails, levels, rows) and the rows' groups."""
        return (scores <= self.for_rows(keys, weights)[0][0]).all(axis=0)

    @cached_property
    def _group_index(self) -> pd.Index:
        return pd.Index(self.groups, dtype=object)

    def for_rows(
        self, keys: Any | None, weights: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's corrections, and whether any of them is the pooled one."""
        positions = group_positions(self._group_index, keys)
        own = self.corrections[..., positions]
        too_small = np.isnan(own)
        is_pooled = (keys is not None) & (positions == 0) | too_small.any(axis=(0, 1, 2))
        if self.by_weight is None or weights is None:
            return np.where(too_small, self.corrections[..., :1], own), is_pooled
        found = np.empty((*own.shape[:3], len(weights)))
        for score, steps in zip(np.ndindex(*own.shape[:3]), self.by_weight, strict=True):
            level = float(tail_level(self.working_levels[score[2]], self.rule.symmetric))
            found[score] = steps.correction(
                np.where(too_small[score], 0, positions), level, weights
            )
        return found, is_pooled


def group_positions(groups: pd.Index, keys: Any | None) -> np.ndarray:
    """Counted from 1, with 0 for a row of no such group. Without keys, one 0 serves all rows."""
    if keys is None:
        return np.zeros(1, np.int64)
    distinct = keys.dictionary_encode()
    return groups.get_indexer(distinct.dictionary.to_pylist())[np.asarray(distinct.indices)] + 1

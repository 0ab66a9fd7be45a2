"""The corrections that a model stores, and what an adapted one remembers of its latest batches."""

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
    """The latest batches' own corrections, of which adaptation takes a median.

    Each array's first axis runs over the batches, oldest first. The saved format fixes the names.

    Attributes:
        names: The batches' names. The empty one stands for the calibration before the first batch.
        times: The time of each batch's latest row.
        counts_as: A factor on each batch's weight, which is 1 for an ordinary batch.
        corrections: Each batch's own, as (batches, variants, tails, levels, 1 + groups).
        rows: The numbers of rows, as (batches, 1 + groups).
        worth: The effective sample sizes of those rows.
        owed: The coverage deficit at each level. See `adaptation.next_level`.
    """

    names: tuple[str, ...]
    times: np.ndarray
    counts_as: np.ndarray
    corrections: np.ndarray
    rows: np.ndarray
    worth: np.ndarray
    owed: tuple[float, ...]

    def check_fits(self, shape: tuple[int, ...]) -> None:
        """Refuse arrays that do not fit `shape`, which is that of one batch's corrections."""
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
    """The corrections of one kind of output, with the counts that they rest on.

    An axis of 1 + groups holds all rows together, and then each of the `groups`.

    Attributes:
        rule: How the corrections turn bands into intervals.
        corrections: An array of (variants, tails, levels, 1 + groups), in the score's unit. It is
            NaN where a group is too small for its own.
        rows: The numbers of calibration rows, (1 + groups,).
        groups: The groups that have a correction of their own at some level, as text.
        working_levels: The coverage levels, unless adaptation has moved them.
        batches: The names of the latest batches that adaptation has seen.
        independent: The effective sample sizes of `rows`, if keys or weights were counted.
        pooled_covered: For each level, how many rows of the groups that are too small the pooled
            correction covers.
        outside: How many calibration labels lay outside `bounds`, if any did.
        memory: The latest batches' corrections, once the model has adapted.
        measured: The mean and variance of coverage, (levels, 2), where it was measured and is not
            known from ranks.
        by_weight: With weights, each score's distribution function, from which a new row gets the
            correction for its weight. `corrections` then holds those of a row of mean weight.
    """

    rule: Rule
    corrections: np.ndarray
    rows: np.ndarray
    groups: tuple[str, ...]
    working_levels: tuple[float, ...]
    batches: tuple[str, ...] = ()
    independent: np.ndarray | None = None
    pooled_covered: np.ndarray | None = None
    outside: int | None = None
    memory: BatchMemory | None = None
    measured: np.ndarray | None = None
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
        """How many calibration rows take the pooled correction, at the level with this index."""
        return int(self.rows[0] - self.rows[1:][self.has_own(level)].sum())

    def covers(
        self, scores: np.ndarray, keys: Any | None, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Mark the covered rows, as (levels, rows), from scores of (tails, levels, rows).

        `keys` and `weights` are as for `for_rows`.
        """
        return (scores <= self.for_rows(keys, weights)[0][0]).all(axis=0)

    @cached_property
    def _group_index(self) -> pd.Index:
        return pd.Index(self.groups, dtype=object)

    def for_rows(
        self, keys: Any | None, weights: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Look up each row's corrections.

        Args:
            keys: Each row's group as Arrow text, or None for a model without groups.
            weights: Each row's weight, (rows,), if the model has weights.

        Returns:
            The corrections, as (variants, tails, levels, rows), and a mask of the rows that take a
            pooled one. Where all rows get the same, the axis of rows has length one.
        """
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
    """Each row's position among the `groups`, counted from 1, or 0 if its group is not there.

    `keys` are the rows' groups as Arrow text. Without them, a single 0 serves all rows.
    """
    if keys is None:
        return np.zeros(1, np.int64)
    distinct = keys.dictionary_encode()
    return groups.get_indexer(distinct.dictionary.to_pylist())[np.asarray(distinct.indices)] + 1

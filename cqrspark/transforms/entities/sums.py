"""Sums for each id, and the estimates that follow from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cqrspark.learners.interface import FOLDS
from cqrspark.lookup import Lookup


def ids_in(column: np.ndarray) -> np.ndarray:
    """The rows without an id are one entity. A feature is never infinite."""
    return np.where(np.isnan(column), -np.inf, column + 0.0)


class IdSums(NamedTuple):
    ids: np.ndarray  # ascending
    sums: np.ndarray  # (3, ids): of 1, of the residual and of its square

    @classmethod
    def of(cls, column: np.ndarray, residual: np.ndarray) -> "IdSums":
        return cls.summed(ids_in(column), _powers(residual))

    @classmethod
    def summed(cls, ids: np.ndarray, terms: np.ndarray) -> "IdSums":
        places, distinct = pd.factorize(ids, sort=True)
        return cls(distinct, _sums(places, terms, len(distinct)))

    @classmethod
    def joined(cls, parts: Sequence["IdSums"]) -> "IdSums":
        return cls.summed(*(np.hstack(each) for each in zip(*parts, strict=True)))

    def commonest(self, most: int) -> "IdSums":
        kept = np.sort(np.argsort(-self.sums[0], kind="stable")[:most])
        return IdSums(self.ids[kept], self.sums[:, kept])

    def places(self, column: np.ndarray) -> np.ndarray:
        """Where each row's id is, or -1."""
        return Lookup(self.ids).places(ids_in(column))

    def out_of_fold(
        self, places: np.ndarray, residual: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        """For rows that are among the totals: their ids' sums without the rows of their fold."""
        cells = (places + 1) * FOLDS + folds
        own = _sums(cells, _powers(residual), (len(self.ids) + 1) * FOLDS)[:, cells]
        sums = self.sums[:, places] - own
        return np.where((places >= 0) & (sums[0] > 0), sums, 0)

    def earlier(
        self, places: np.ndarray, blocks: np.ndarray, parts: Sequence[tuple[int, "IdSums"]]
    ) -> np.ndarray:
        """For each row: its id's sums over the `parts` of the blocks before its own."""
        running, sums = np.zeros((3, len(self.ids) + 1)), np.zeros((3, len(places)))
        waiting, lookup = sorted(parts, key=lambda part: -part[0]), Lookup(self.ids)
        for block in np.unique(blocks):
            while waiting and waiting[-1][0] < block:
                part = waiting.pop()[1]
                running[:, lookup.places(part.ids)] += part.sums
            running[:, -1] = 0  # the ids past the limit
            sums[:, blocks == block] = running[:, places[blocks == block]]
        return sums


def _powers(residual: np.ndarray) -> np.ndarray:
    return np.array([np.ones(len(residual)), residual, residual * residual])


def _sums(places: np.ndarray, terms: np.ndarray, size: int) -> np.ndarray:
    return np.array([np.bincount(places, each, size) for each in terms])


class IdPool(NamedTuple):
    """What the ids have in common, which is all that is known of a new one."""

    mean: float
    between: float  # the variance of their levels
    within: float  # the variance of rows around their level
    prior_rows: float  # how many rows' worth the pool adds to an id's own variance

    @classmethod
    def of(cls, totals: IdSums) -> "IdPool":
        """By the method of moments."""
        rows, total, squares = totals.sums
        means, scatter, free = total / rows, np.maximum(squares - total**2 / rows, 0), rows - 1
        whole = max(squares.sum() / rows.sum() - (total.sum() / rows.sum()) ** 2, 1e-12)
        within = max(scatter.sum() / free.sum(), 1e-9 * whole) if free.any() else whole
        between = whole
        for _ in range(5):
            weight = 1 / (between + within / rows)
            mean = np.average(means, weights=weight)
            excess = np.average((means - mean) ** 2 - within / rows, weights=weight**2)
            between = max(excess, 1e-9 * within)
        # A sample variance of d degrees of freedom has a relative variance of 2 / d by itself.
        unlike, some = 0.0, free > 0
        if some.any():
            gaps, luck = (scatter[some] / free[some] / within - 1) ** 2, 2 / free[some]
            unlike = np.average((gaps - luck) / (1 + luck), weights=1 / (1 + luck) ** 2)
        return cls(mean, between, within, 2 + 2 / max(unlike, 0.01))

    def estimates(self, sums: np.ndarray) -> np.ndarray:
        """The level, and a new row's deviation from it, both shrunk towards the pool."""
        rows, total, squares = sums
        means = total / np.maximum(rows, 1)
        scatter, free = np.maximum(squares - total * means, 0), np.maximum(rows - 1, 0)
        variance = (self.prior_rows * self.within + scatter) / (self.prior_rows + free)
        trust = rows * self.between / (rows * self.between + variance)
        deviation = np.sqrt(variance + (1 - trust) * self.between)
        return np.array([trust * (means - self.mean), deviation])


def out_of_fold_levels(column: np.ndarray, residual: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Zero for a row whose id is in no other fold."""
    totals = IdSums.of(column, residual)
    sums = totals.out_of_fold(totals.places(column), residual, folds)
    return IdPool.of(totals).estimates(sums)[0]

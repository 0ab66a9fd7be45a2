"""Weighted distribution functions: sorted scores, each with the exact weight of the rows up to it.

A weighted correction depends on the new row's own weight, and a distribution on its threshold, so
neither is one number. Small sets keep every score that matters, and large ones a bounded grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cqrspark.storable import check, check_array, storable

# All groups together keep roughly so many steps at most, which bounds a saved model's size.
_MOST_STEPS = 2_000_000
# Within that, a group's grid has at least the first number of slots. It has at most the second for
# a whole distribution, and the third for the upper tail that corrections come from.
_MIN_SLOTS, _DISTRIBUTION_SLOTS, _TAIL_SLOTS = 16, 512, 1024
# A tail holds a small share of the rows, so a set with so many rows for each slot keeps all of it.
_ROWS_PER_TAIL_SLOT = 20
# A tail's slots widen on the scale of so many rows past its start.
_FINEST_ROWS = 32
# Rounding must not cost a rank: 0.9 of 20 rows has to be 18.
_SLACK = 1 - 1e-12


class EcdfGrid(NamedTuple):
    """Which scores are kept: those at which the weight so far enters another of the `slots`.

    Attributes:
        level: Only the scores from this share of the weight upwards matter. It is None if the whole
            distribution does.
        slots: The number of parts into which the weight is cut.
        whole_rows: A set with at most so many rows skips no score that matters.
    """

    level: float | None
    slots: int
    whole_rows: int

    @classmethod
    def of(cls, level: float | None, groups: int) -> "EcdfGrid":
        """The grid for each of so many groups. More groups get fewer slots each."""
        most = _DISTRIBUTION_SLOTS if level is None else _TAIL_SLOTS
        slots = int(np.clip(_MOST_STEPS // groups, _MIN_SLOTS, most))
        return cls(level, slots, slots if level is None else _ROWS_PER_TAIL_SLOT * slots)

    def keeps(self, before: Any, reached: Any, total: Any, rows: Any, maths: Any = np) -> Any:
        """Mark the scores to keep. The arguments are arrays of doubles, or Spark's columns.

        Args:
            before: The weight of the smaller scores.
            reached: That weight together with the score's own.
            total: The weight of the score's whole set.
            rows: The number of rows in that set.
            maths: NumPy for arrays, and `pyspark.sql.functions` for columns.
        """
        start = (self.level or 0.0) * (1 - 1e-9) * total

        def slot(weight: Any) -> Any:
            if self.level is None:  # A distribution's slots are finer in both tails.
                share = weight / total
                return maths.ceil(
                    self.slots / 4 * (2 * share + maths.sqrt(share) + 1 - maths.sqrt(1 - share))
                )
            # It is finest just past the start, where rows of ordinary weight find their correction.
            past = (weight - start + maths.abs(weight - start)) * rows / total / _FINEST_ROWS
            return maths.ceil(self.slots * (1 - 1 / maths.sqrt(1 + past)))

        is_step = (rows <= self.whole_rows) | (slot(reached) > slot(before)) | (reached >= total)
        return (reached >= start) & is_step


@storable("steps")
@dataclass(frozen=True)
class WeightedEcdf:
    """The weighted empirical distribution functions of several sets of rows, the *cells*.

    A *step* is a score that was kept. The cells' steps lie end to end, ascending within each cell,
    and a cell's last step is its largest score. A method's `cells` give the cell of each new row.

    Attributes:
        starts: Where each cell's steps begin, and then where the last cell's end, (cells + 1,).
        scores: Each step's score, (steps,).
        below: The weight of the cell's rows with a smaller score, (steps,).
        reached: That weight together with the score's own, (steps,).
    """

    starts: np.ndarray
    scores: np.ndarray
    below: np.ndarray
    reached: np.ndarray

    def __post_init__(self) -> None:
        check_array(self.starts, np.int64, (None,), "steps")
        check(self.starts[0] == 0 and (np.diff(self.starts) > 0).all(), "steps")
        for each in (self.scores, self.below, self.reached):
            check_array(each, np.float64, (self.starts[-1],), "steps")

    @classmethod
    def of_sorted(cls, cells: np.ndarray, *arrays: np.ndarray) -> "WeightedEcdf":
        """Build it from the steps' cells, scores, `below` and `reached`, by cell and score."""
        starts = np.append(0, np.bincount(cells).cumsum())
        return cls(starts, *(np.array(each, np.float64) for each in arrays))

    @classmethod
    def of(
        cls, cells: np.ndarray, scores: np.ndarray, weights: np.ndarray, grid: EcdfGrid
    ) -> "WeightedEcdf":
        """Build it from each row's cell, score and weight, keeping the steps that `grid` keeps."""
        own = pd.Series(weights, dtype=float).groupby([cells, scores]).sum()
        reached = own.groupby(level=0).cumsum()
        below = reached.groupby(level=0).shift(fill_value=0.0).to_numpy()
        total = reached.groupby(level=0).transform("max").to_numpy()
        cell, score = (own.index.get_level_values(i).to_numpy() for i in (0, 1))
        kept = grid.keeps(below, reached.to_numpy(), total, np.bincount(cells)[cell])
        return cls.of_sorted(cell[kept], score[kept], below[kept], reached.to_numpy()[kept])

    @classmethod
    def joined(cls, parts: Sequence["WeightedEcdf"], wanted: np.ndarray) -> "WeightedEcdf":
        """Lay the parts' cells end to end, and keep those that the mask `wanted` marks."""
        sizes = np.concatenate([np.diff(part.starts) for part in parts])
        arrays = zip(*((part.scores, part.below, part.reached) for part in parts), strict=True)
        kept = (np.concatenate(each)[wanted.repeat(sizes)] for each in arrays)
        return cls(np.append(0, sizes[wanted].cumsum()), *kept)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def totals(self) -> np.ndarray:
        """The whole weight of each cell, (cells,)."""
        return self.reached[self.starts[1:] - 1]

    def correction(self, cells: np.ndarray, level: float, weights: np.ndarray) -> np.ndarray:
        """For each new row, the least score that reaches `level` of the weight, its own included.

        It is infinite for a row that is so heavy that no score does.
        """
        total = self.reached[self.starts[cells + 1] - 1]
        needed = level * _SLACK * (total + weights)
        return np.where(needed <= total, self._reaching(cells, needed), np.inf)

    def share_up_to(self, cells: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The share of the weight at or under each new row's score. Half its own weight counts.

        This is the conformal distribution function. Skipped scores are spread evenly between steps.
        """
        after = self._search(self.scores, cells, np.nextafter(scores, np.inf))
        first, last = self.starts[cells], self.starts[cells + 1] - 1
        left, right = np.maximum(after - 1, first), np.minimum(after, last)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            way = (scores - self.scores[left]) / (self.scores[right] - self.scores[left])
        skipped = np.maximum(self.below[right] - self.reached[left], 0)
        weight = self.reached[left] + skipped * np.nan_to_num(way).clip(0, 1)
        return (np.where(after > first, weight, 0) + weights / 2) / (self.reached[last] + weights)

    def quantile(self, cells: np.ndarray, share: float | np.ndarray) -> np.ndarray:
        """The least kept score that reaches this share of the weight, in each of the `cells`."""
        return self._reaching(cells, share * self.reached[self.starts[cells + 1] - 1])

    def points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cells, scores and weights of rows that would give nearly these steps."""
        cells = np.arange(len(self)).repeat(np.diff(self.starts))
        skipped = (self.below - np.roll(self.reached, 1)).clip(0) * (self.below > 0)
        middles = np.nan_to_num(self.scores) / 2 + np.nan_to_num(np.roll(self.scores, 1)) / 2
        weights = np.append(self.reached - self.below, skipped)
        real = weights > 0
        return np.tile(cells, 2)[real], np.append(self.scores, middles)[real], weights[real]

    def _reaching(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        found = self._search(self.reached, cells, weights)
        return self.scores[np.minimum(found, self.starts[cells + 1] - 1)]

    def _search(self, values: np.ndarray, cells: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """In each row's cell, the first step whose value is at least the wanted one."""
        if len(self) == 1:
            return np.searchsorted(values, wanted)
        low, high, wanted = np.broadcast_arrays(self.starts[cells], self.starts[cells + 1], wanted)
        while (is_open := low < high).any():
            middle = (low + high) // 2
            is_under = is_open & (values[np.minimum(middle, len(values) - 1)] < wanted)
            low, high = np.where(is_under, middle + 1, low), np.where(is_under, high, middle)
        return low

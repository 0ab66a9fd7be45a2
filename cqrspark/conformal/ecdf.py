"""Some of the sorted scores, each with the exact weight of the rows up to it.

A weighted correction depends on the new row's own weight, and a distribution on its threshold, so
neither is one number. Small sets keep every score that matters, and large ones a bounded grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cqrspark.storable import check, check_array, storable

_MOST_STEPS = 2_000_000  # of all groups together, roughly
_SLACK = 1 - 1e-12  # so that 0.9 of 20 is 18


class EcdfGrid(NamedTuple):
    """Which scores are kept: those at which the weight so far enters another of the `slots`."""

    level: float | None  # only the scores from this share up matter; None for a distribution
    slots: int
    whole_rows: int  # up to so many rows, no score is skipped

    @classmethod
    def of(cls, level: float | None, groups: int) -> "EcdfGrid":
        slots = int(np.clip(_MOST_STEPS // groups, 16, 512 if level is None else 1024))
        return cls(level, slots, slots if level is None else 20 * slots)

    def keeps(self, before: Any, reached: Any, total: Any, rows: Any, maths: Any = np) -> Any:
        """For arrays of doubles, or for Spark's columns with its functions as `maths`."""
        start = (self.level or 0.0) * (1 - 1e-9) * total

        def slot(weight: Any) -> Any:
            if self.level is None:  # finer in both tails
                share = weight / total
                return maths.ceil(
                    self.slots / 4 * (2 * share + maths.sqrt(share) + 1 - maths.sqrt(1 - share))
                )
            # It is finest just past the start, where rows of ordinary weight find their correction.
            past = (weight - start + maths.abs(weight - start)) * rows / total / 32
            return maths.ceil(self.slots * (1 - 1 / maths.sqrt(1 + past)))

        is_step = (rows <= self.whole_rows) | (slot(reached) > slot(before)) | (reached >= total)
        return (reached >= start) & is_step


@storable("steps")
@dataclass(frozen=True)
class WeightedEcdf:
    """For several sets of rows, the *cells*. Each cell's last step is its largest score."""

    starts: np.ndarray  # where each cell's steps begin, and then their end
    scores: np.ndarray
    below: np.ndarray  # the weight of the smaller scores
    reached: np.ndarray  # with the score's own

    def __post_init__(self) -> None:
        check_array(self.starts, np.int64, (None,), "steps")
        check(self.starts[0] == 0 and (np.diff(self.starts) > 0).all(), "steps")
        for each in (self.scores, self.below, self.reached):
            check_array(each, np.float64, (self.starts[-1],), "steps")

    @classmethod
    def of_sorted(cls, cells: np.ndarray, *arrays: np.ndarray) -> "WeightedEcdf":
        starts = np.append(0, np.bincount(cells).cumsum())
        return cls(starts, *(np.array(each, np.float64) for each in arrays))

    @classmethod
    def of(
        cls, cells: np.ndarray, scores: np.ndarray, weights: np.ndarray, grid: EcdfGrid
    ) -> "WeightedEcdf":
        """From rows held in memory."""
        own = pd.Series(weights, dtype=float).groupby([cells, scores]).sum()
        reached = own.groupby(level=0).cumsum()
        below = reached.groupby(level=0).shift(fill_value=0.0).to_numpy()
        total = reached.groupby(level=0).transform("max").to_numpy()
        cell, score = (own.index.get_level_values(i).to_numpy() for i in (0, 1))
        kept = grid.keeps(below, reached.to_numpy(), total, np.bincount(cells)[cell])
        return cls.of_sorted(cell[kept], score[kept], below[kept], reached.to_numpy()[kept])

    @classmethod
    def joined(cls, parts: Sequence["WeightedEcdf"], wanted: np.ndarray) -> "WeightedEcdf":
        """The cells of all the parts in a row, as far as the mask `wanted` marks them."""
        sizes = np.concatenate([np.diff(part.starts) for part in parts])
        arrays = zip(*((part.scores, part.below, part.reached) for part in parts), strict=True)
        kept = (np.concatenate(each)[wanted.repeat(sizes)] for each in arrays)
        return cls(np.append(0, sizes[wanted].cumsum()), *kept)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def totals(self) -> np.ndarray:
        return self.reached[self.starts[1:] - 1]

    def correction(self, cells: np.ndarray, level: float, weights: np.ndarray) -> np.ndarray:
        """The least score that reaches `level` of all the weight, the new row's included."""
        total = self.reached[self.starts[cells + 1] - 1]
        needed = level * _SLACK * (total + weights)
        return np.where(needed <= total, self._reaching(cells, needed), np.inf)

    def share_up_to(self, cells: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The conformal distribution function. The new row counts half."""
        after = self._search(self.scores, cells, np.nextafter(scores, np.inf))
        first, last = self.starts[cells], self.starts[cells + 1] - 1
        left, right = np.maximum(after - 1, first), np.minimum(after, last)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            way = (scores - self.scores[left]) / (self.scores[right] - self.scores[left])
        skipped = np.maximum(self.below[right] - self.reached[left], 0)
        weight = self.reached[left] + skipped * np.nan_to_num(way).clip(0, 1)
        return (np.where(after > first, weight, 0) + weights / 2) / (self.reached[last] + weights)

    def quantile(self, cells: np.ndarray, share: float | np.ndarray) -> np.ndarray:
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

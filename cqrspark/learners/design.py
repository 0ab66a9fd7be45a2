"""Features as finite, standardized numbers, for the learners that cannot take them raw."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cqrspark.kernel_cache import kernel
from cqrspark.learners.interface import TrainingSet
from cqrspark.learners.kernels.columns import as_columns
from cqrspark.storable import check, check_array, storable, within

# A design is learned from a sample of at most this many rows.
_SAMPLE_ROWS = 100_000
# Only this many of the commonest categories, over all columns, get a flag. That bounds the width.
_MAX_CATEGORY_COLUMNS = 512
# A category with fewer rows than this is too rare to learn from, and gets no flag.
_MIN_CATEGORY_ROWS = 3
# A number is clipped at this many spans outside the span between these quantiles. Far outliers are
# thus clipped, but a trend may still run on well past the training range.
_CLIP_SPANS, _SPAN_QUANTILES = 3, [0.01, 0.99]
# A number's range is at most this many times its scale, so a rare flag gets no huge z-score.
_MAX_RANGE_IN_SCALES = 20


@storable("design")
@dataclass(frozen=True)
class Design:
    """Clipped z-scores of the numbers, then flags for missing values and common categories.

    A missing number has the z-score 0.

    Attributes:
        numbers: The features' columns that hold numbers.
        low: For each of those, the least value that is not clipped.
        high: The greatest such value.
        mean: The mean of the clipped values.
        scale: What their distance from the mean is divided by.
        gaps: The columns that get a flag for a missing value.
        flag_column: For each category's flag, the column that it tests.
        flag_code: The code that it tests for.
    """

    numbers: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    gaps: np.ndarray
    flag_column: np.ndarray
    flag_code: np.ndarray

    def __post_init__(self) -> None:
        for array in (self.numbers, self.gaps, self.flag_column):
            check_array(array, np.int64, (None,), "design")
        for array in (self.low, self.high, self.mean, self.scale):
            check_array(array, np.float64, self.numbers.shape, "design")
        check_array(self.flag_code, np.int64, self.flag_column.shape, "design")

    @classmethod
    def learn(cls, data: TrainingSet) -> "Design":
        """Learn the z-scores and the flags from the training rows."""
        data = data.sample(_SAMPLE_ROWS)
        features, numbers = data.features, np.flatnonzero(data.categories == 0)
        flags = []
        for column in np.flatnonzero(data.categories):
            codes = features[:, column]
            counts = np.bincount(codes[~np.isnan(codes)].astype(np.int64))
            common = np.flatnonzero(counts >= _MIN_CATEGORY_ROWS)
            flags += [(-counts[code], column, code) for code in common]
        kept = np.array(sorted(flags)[:_MAX_CATEGORY_COLUMNS], np.int64).reshape(-1, 3)
        return replace(
            cls.of_numbers(data, numbers),
            gaps=numbers[np.isnan(features).any(axis=0)[numbers]],
            flag_column=kept[:, 1].copy(),
            flag_code=kept[:, 2].copy(),
        )

    @classmethod
    def of_numbers(cls, data: TrainingSet, numbers: np.ndarray) -> "Design":
        """A design of only the z-scores of the columns `numbers`, with no flags."""
        moments = np.array([_moments(data.features[:, j]) for j in numbers]).reshape(-1, 4)
        low, high, mean, scale = moments.T.copy()
        return cls(numbers, low, high, mean, scale, numbers[:0], numbers[:0], numbers[:0])

    @property
    def width(self) -> int:
        """The number of the design's columns. One of zeros stands in if there is nothing else."""
        return max(1, len(self.numbers) + len(self.gaps) + len(self.flag_column))

    def apply(self, features: np.ndarray) -> np.ndarray:
        """The design of features of (rows, columns), as float32 of (width, rows)."""
        return self.apply_to(as_columns(features), 0, len(features))

    def apply_to(self, columns: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The design of the rows from `start` up to `stop`, of features from `as_columns`."""
        read, numbers, codes = self._inputs
        check(within(read, len(columns)), "design")
        design = np.empty((self.width, stop - start), np.float32)
        design[len(read) :] = 0
        if design.size:
            _fill(columns, start, read, numbers, len(self.gaps), codes, design)
        return design

    @cached_property
    def _inputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        read = np.concatenate([self.numbers, self.gaps, self.flag_column])
        numbers = np.ascontiguousarray(np.array([self.low, self.high, self.mean, self.scale]).T)
        return read, numbers, self.flag_code.astype(np.float64)


@kernel
def _fill(
    columns: np.ndarray,
    start: int,
    read: np.ndarray,
    numbers: np.ndarray,
    gaps: int,
    codes: np.ndarray,
    design: np.ndarray,
) -> None:
    first, rows = np.uint64(start), np.uint64(design.shape[1])
    for i in range(len(read)):
        column = read[i]
        if i < len(numbers):
            low, high, mean, scale = numbers[i, 0], numbers[i, 1], numbers[i, 2], numbers[i, 3]
            for row in range(rows):
                value = columns[column, first + row]
                value = low if value < low else high if value > high else value
                score = np.divide(value - mean, scale)  # "/" would test each scale for zero.
                design[i, row] = score if score == score else 0.0
        elif i < len(numbers) + gaps:
            for row in range(rows):
                design[i, row] = columns[column, first + row] != columns[column, first + row]
        else:
            code = codes[i - len(numbers) - gaps]
            for row in range(rows):
                design[i, row] = columns[column, first + row] == code


def _moments(values: np.ndarray) -> tuple[float, float, float, float]:
    """One column's `low`, `high`, `mean` and `scale`."""
    values = values[np.abs(values) < 1e150]
    if not len(values):
        return 0.0, 0.0, 0.0, 1.0
    low, high = np.quantile(values, _SPAN_QUANTILES)
    span = high - low
    if span:
        low, high = low - _CLIP_SPANS * span, high + _CLIP_SPANS * span
    else:
        low, high = values.min(), values.max()
    values = np.clip(values, low, high)
    return low, high, values.mean(), max(values.std(), np.ptp(values) / _MAX_RANGE_IN_SCALES) or 1.0

"""Features as finite, standardized numbers, for the learners that cannot take them raw."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cqrspark.kernel_cache import kernel
from cqrspark.learners.interface import TrainingSet
from cqrspark.learners.kernels.columns import as_columns
from cqrspark.storable import check, check_array, storable, within

_SAMPLE_ROWS = 100_000
_MAX_CATEGORY_COLUMNS = 512
_MIN_CATEGORY_ROWS = 3


@storable("design")
@dataclass(frozen=True)
class Design:
    """Clipped z-scores of the numbers, then flags for missing values and common categories."""

    numbers: np.ndarray  # columns
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    gaps: np.ndarray  # columns with a flag for missing values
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
        """The z-scores of some columns, and no flags."""
        moments = np.array([_moments(data.features[:, j]) for j in numbers]).reshape(-1, 4)
        low, high, mean, scale = moments.T.copy()
        return cls(numbers, low, high, mean, scale, numbers[:0], numbers[:0], numbers[:0])

    @property
    def width(self) -> int:
        # One column of zeros stands in when there is nothing else.
        return max(1, len(self.numbers) + len(self.gaps) + len(self.flag_column))

    def apply(self, features: np.ndarray) -> np.ndarray:
        """From (rows, columns) to float32 (width, rows)."""
        return self.apply_to(as_columns(features), 0, len(features))

    def apply_to(self, columns: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The same for some rows of `as_columns`."""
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
                score = np.divide(value - mean, scale)  # "/" would test each scale for zero
                design[i, row] = score if score == score else 0.0
        elif i < len(numbers) + gaps:
            for row in range(rows):
                design[i, row] = columns[column, first + row] != columns[column, first + row]
        else:
            code = codes[i - len(numbers) - gaps]
            for row in range(rows):
                design[i, row] = columns[column, first + row] == code


def _moments(values: np.ndarray) -> tuple[float, float, float, float]:
    values = values[np.abs(values) < 1e150]
    if not len(values):
        return 0.0, 0.0, 0.0, 1.0
    # Far outliers are clipped, but a trend may still run on well past the training range.
    low, high = np.quantile(values, [0.01, 0.99])
    span = high - low
    low, high = (low - 3 * span, high + 3 * span) if span else (values.min(), values.max())
    values = np.clip(values, low, high)
    # The range term keeps a rare flag from becoming a huge z-score.
    return low, high, values.mean(), max(values.std(), np.ptp(values) / 20) or 1.0

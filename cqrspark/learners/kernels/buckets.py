"""Features as bitmaps, from which each split of a tree reads the rows that go right.

A feature's thresholds sort its rows into buckets. A number's buckets are then accumulated, so that
one bitmap holds all the rows above a threshold. A category keeps a bucket for each code.
"""

from typing import NamedTuple

import numpy as np

from cqrspark.kernel_cache import kernel
from cqrspark.learners.kernels.bitmaps import BLOCK, BYTES, either, load, repeated, store

# Each feature's even grid has this many cells. Their number affects only the time of a search.
_CELLS = 2048


class ThresholdBins(NamedTuple):
    """The bins into which one feature's thresholds cut its values.

    They have a bitmap for each count of thresholds that a value exceeds, and then one for NaN.

    Attributes:
        feature: The feature's column.
        first: The place of its first bitmap in the table.
        thresholds: The thresholds, ascending.
        accumulates: Whether a bitmap also holds the rows of all higher bins, as a number's do.
    """

    feature: int
    first: int
    thresholds: np.ndarray
    accumulates: bool

    @classmethod
    def of_codes(cls, feature: int, first: int, codes: int) -> "ThresholdBins":
        """The bins of a category with this many codes. Code k gets the bitmap `first + k + 1`.

        A fraction is cut off, as LightGBM does.
        """
        thresholds = np.append(-1, np.nextafter(np.arange(1.0, codes + 1), 0))
        return cls(feature, first, thresholds, False)

    @property
    def missing(self) -> int:
        """The place in the table of the bitmap for NaN, which is the feature's last."""
        return self.first + len(self.thresholds) + 1


class Buckets(NamedTuple):
    """Several features' `ThresholdBins`, as the arrays that the kernel reads.

    An even grid says where to start each search, which leaves one step of it for most features.

    Attributes:
        feature_bins: (features, 6). A row has the column, its first bitmap, its bitmap for
            NaN, its start in `thresholds`, its search's first step, and whether it accumulates.
        grid: (features, 2), the grid's origin and its number of cells in a unit.
        cell_start: (features, cells), a position that no value in the cell is below.
        thresholds: Each feature's thresholds in turn, padded with infinity.
    """

    feature_bins: np.ndarray
    grid: np.ndarray
    cell_start: np.ndarray
    thresholds: np.ndarray

    @classmethod
    def of(cls, features: list[ThresholdBins]) -> "Buckets":
        """Pack the features' bins, and lay a grid over each one's thresholds."""
        rows, grids, cell_starts, thresholds, start = [], [], [], [], 0
        for bins in features:
            grid, cell_start, step = _grid(bins.thresholds)
            rows.append((*bins[:2], bins.missing, start, step, bins.accumulates))
            grids.append(grid)
            cell_starts.append(cell_start)
            # Halving steps go less than twice the first one.
            thresholds.append(np.append(bins.thresholds, np.full(2 * step, np.inf)))
            start += len(thresholds[-1])
        return cls(
            np.array(rows, np.uint64).reshape(-1, 6),
            np.array(grids, np.float64).reshape(-1, 2),
            np.array(cell_starts, np.uint32).reshape(-1, _CELLS),
            np.concatenate([np.empty(0), *thresholds]),
        )

    def fill(self, columns: np.ndarray, start: int, table: np.ndarray) -> None:
        """Write the features' bitmaps into `table`, for the block that begins at row `start`.

        `columns` holds the features as (columns, rows).
        """
        _fill(columns, start, *self, np.empty(BLOCK, np.uint32), table)


def _grid(thresholds: np.ndarray) -> tuple[tuple[float, float], np.ndarray, int]:
    """The grid's origin and scale, each cell's first position, and the search's first step."""
    # Any rising map of values to cells gives exact positions, so these limits cost only time.
    moderate = thresholds[np.abs(thresholds) < 1e150]
    low, high = moderate[[0, -1]] if len(moderate) else (0.0, 0.0)
    scale = (_CELLS - 1) / max(high - low, 1e-150)
    with np.errstate(over="ignore"):
        cells = np.fmin((thresholds - low) * scale, _CELLS - 1).clip(0).astype(np.int64)
    step = 1 << (int(np.bincount(cells).max()).bit_length() - 1)
    return (low, scale), np.searchsorted(cells, np.arange(_CELLS)), step


@kernel
def _fill(
    columns: np.ndarray,
    start: int,
    bins: np.ndarray,
    grid: np.ndarray,
    cell_start: np.ndarray,
    thresholds: np.ndarray,
    cells: np.ndarray,
    table: np.ndarray,
) -> None:
    index = np.uint64
    rows = min(BLOCK, columns.shape[1] - start)
    for i in range(len(bins)):
        feature, first, missing = bins[i, 0], bins[i, 1], bins[i, 2]
        own, first_step, origin, scale = bins[i, 3], bins[i, 4], grid[i, 0], grid[i, 1]
        for bitmap in range(first, missing + index(1)):
            store(table, bitmap, repeated(0))
        for row in range(index(rows)):
            cell = (columns[feature, index(start) + row] - origin) * scale
            cell = cell if cell > 0 else 0.0
            cells[row] = np.int32(cell if cell < _CELLS - 1 else _CELLS - 1.0)
        for part in range(0, rows, BYTES):
            bit = 1 << (part // BYTES)
            for byte in range(index(min(BYTES, rows - part))):
                value = columns[feature, index(start + part) + byte]
                at, step = own + cell_start[i, cells[index(part) + byte]], first_step
                while step > 1:
                    at += step * index(value > thresholds[at + step - index(1)])
                    step >>= index(1)
                # The last step is twice as fast outside the loop.
                at += index(value > thresholds[at])
                table[first + at - own if value == value else missing, byte] |= bit
        if bins[i, 5]:
            above = repeated(0)
            for down in range(index(1), missing - first):
                above = either(above, load(table, missing - down))
                store(table, missing - down, above)

"""Features as *slots*: columns of bytes that settle every split by `slot & mask > cut`.

A number becomes its position among the thresholds. A category becomes eight splits' decisions.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

_THRESHOLDS_PER_SLOT = 255
_CELLS = 2048


class NumberSlots(NamedTuple):
    """An even grid says where to start each search, which leaves one step of eight in most."""

    search: np.ndarray  # (slots, 3): the feature, the byte that NaN gets, and the first step
    grid: np.ndarray  # (slots, 2): the origin, and the cells in a unit
    cell_start: np.ndarray  # (slots, cells): a position that no value in the cell is below
    thresholds: np.ndarray  # (slots, 256), padded with infinity

    @classmethod
    def of(
        cls, feature: np.ndarray, threshold: np.ndarray, missing_right: np.ndarray
    ) -> tuple["NumberSlots", np.ndarray]:
        """The slots, and each split's slot, mask and cut."""
        tests = np.full((len(feature), 3), 255)
        search: list[tuple[int, int, int]] = []
        grids, cell_starts, thresholds = [], [], []
        kinds = feature * 2 + missing_right
        for kind in np.unique(kinds):
            members = kinds == kind
            values, position = np.unique(threshold[members], return_inverse=True)
            tests[members, 0] = len(search) + position // _THRESHOLDS_PER_SLOT
            tests[members, 2] = position % _THRESHOLDS_PER_SLOT
            for start in range(0, len(values), _THRESHOLDS_PER_SLOT):
                part = values[start : start + _THRESHOLDS_PER_SLOT]
                grid, cell_start, step = _grid(part)
                search.append((kind // 2, 255 * (kind % 2), step))
                grids.append(grid)
                cell_starts.append(cell_start)
                thresholds.append(np.append(part, np.full(256 - len(part), np.inf)))
        slots = cls(
            np.array(search, np.uint64).reshape(-1, 3),
            np.array(grids, np.float64).reshape(-1, 2),
            np.array(cell_starts, np.uint8).reshape(-1, _CELLS),
            np.array(thresholds, np.float64).reshape(-1, 256),
        )
        return slots, tests

    def fill(self, columns: np.ndarray, start: int, out: np.ndarray) -> None:
        """Fill `out`, (slots, rows), from the rows of `columns` that begin at `start`."""
        if len(out):
            _fill_numbers(columns, start, *self, np.empty(out.shape[1], np.uint64), out)


def _grid(thresholds: np.ndarray) -> tuple[tuple[float, float], np.ndarray, int]:
    # Any rising map of values to cells gives exact positions, so these limits cost only time.
    moderate = thresholds[np.abs(thresholds) < 1e150]
    low, high = moderate[[0, -1]] if len(moderate) else (0.0, 0.0)
    scale = (_CELLS - 1) / max(high - low, 1e-150)
    with np.errstate(over="ignore"):
        cells = np.fmin((thresholds - low) * scale, _CELLS - 1).clip(0).astype(np.int64)
    step = 1 << (int(np.bincount(cells).max()).bit_length() - 1)
    # Halving steps go less than twice the first one, and have to end inside the padding.
    cell_start = np.minimum(np.searchsorted(cells, np.arange(_CELLS)), 256 - 2 * step)
    return (low, scale), cell_start, step


# The kernels allocate nothing and take no views, which halves their time to compile. Their indices
# are unsigned, which spares Numba's test for negative ones.
@njit(nogil=True)
def _fill_numbers(
    columns: np.ndarray,
    start: int,
    search: np.ndarray,
    grid: np.ndarray,
    cell_start: np.ndarray,
    thresholds: np.ndarray,
    cells: np.ndarray,
    out: np.ndarray,
) -> None:
    index = np.uint64
    first, rows = index(start), index(min(out.shape[1], columns.shape[1] - start))
    for slot in range(len(search)):
        feature, missing, first_step = search[slot, 0], search[slot, 1], search[slot, 2]
        origin, scale = grid[slot, 0], grid[slot, 1]
        for row in range(rows):
            cell = (columns[feature, first + row] - origin) * scale
            cell = cell if cell > 0 else 0.0
            cells[row] = np.int64(cell if cell < _CELLS - 1 else _CELLS - 1.0)
        for row in range(rows):
            value = columns[feature, first + row]
            position, step = index(cell_start[slot, cells[row]]), first_step
            while step > 1:
                position += step * index(value > thresholds[slot, position + step - index(1)])
                step >>= index(1)
            position += index(value > thresholds[slot, position])  # twice as fast out of the loop
            out[slot, row] = position if value == value else missing


class CategorySlots(NamedTuple):
    feature: np.ndarray
    decisions: np.ndarray  # (slots, codes + 1); the last is for any other code, and NaN

    @classmethod
    def of(cls, feature: np.ndarray, goes_left: np.ndarray) -> tuple["CategorySlots", np.ndarray]:
        """The slots, and each split's slot, mask and cut. `goes_left` is (splits, codes)."""
        tests = np.zeros((len(feature), 3), np.int64)
        goes_right = np.pad(~goes_left, ((0, 0), (0, 1)), constant_values=True)
        features: list[int] = []
        decisions: list[np.ndarray] = []
        for each in np.unique(feature):
            members = feature == each
            slot, bit = np.divmod(np.arange(members.sum()), 8)
            tests[members, 0], tests[members, 1] = len(features) + slot, 1 << bit
            packed = np.packbits(goes_right[members], axis=0, bitorder="little")
            decisions.extend(packed)
            features.extend([each] * len(packed))
        table = np.array(decisions, np.uint8).reshape(-1, goes_right.shape[1])
        return cls(np.array(features, np.uint64), table), tests

    def fill(self, columns: np.ndarray, start: int, out: np.ndarray) -> None:
        """Fill `out`, (slots, rows), from the rows of `columns` that begin at `start`."""
        if len(out):
            _fill_categories(columns, start, *self, np.empty(out.shape[1], np.uint64), out)


@njit(nogil=True)
def _fill_categories(
    columns: np.ndarray,
    start: int,
    features: np.ndarray,
    decisions: np.ndarray,
    codes: np.ndarray,
    out: np.ndarray,
) -> None:
    first, rows = np.uint64(start), np.uint64(min(out.shape[1], columns.shape[1] - start))
    other_code = decisions.shape[1] - 1
    for slot in range(len(features)):
        feature = features[slot]
        if slot == 0 or feature != features[slot - 1]:
            for row in range(rows):
                value = columns[feature, first + row]
                codes[row] = value if -1 < value < other_code else other_code
        for row in range(rows):
            out[slot, row] = decisions[slot, codes[row]]

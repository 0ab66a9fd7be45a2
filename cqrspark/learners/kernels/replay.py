"""Trees as a list of operations on bitmaps, and the kernel that runs it on a block of rows.

A tree is replayed in the order in which it was grown: split i moves the rows of one leaf that go
right to the new leaf i + 1. Each leaf is a bitmap, so a split costs a few instructions for a
thousand rows, and nothing branches on the data. Only the leaves' values are fetched row by row.
"""

from typing import NamedTuple

import numpy as np

from cqrspark.kernel_cache import kernel
from cqrspark.learners.kernels.bitmaps import (
    BLOCK,
    BYTES,
    both,
    either,
    load,
    only_one,
    repeated,
    shifted_down,
    shifted_up,
    store,
)

# The number of a row's leaf has to fit into one byte.
MAX_LEAVES = 256
# The kernel adds the leaves of this many trees in one pass over the rows, which is written out.
TREES_PER_SUM = 8
# One step of a split on a category joins the bitmaps of this many codes.
CODES_PER_UNION = 4
# The table of bitmaps holds, in this order: no row, every row, one tree's leaves, its splits on
# categories, a byte for each row in each tree of a sum, and the features' buckets.
NONE, ALL, LEAVES = 0, 1, 2
UNIONS = LEAVES + MAX_LEAVES
_NUMBERS = UNIONS + MAX_LEAVES
BUCKETS = _NUMBERS + 8 * TREES_PER_SUM


class Replay(NamedTuple):
    """Trees as operations on the table of bitmaps. `Layout.replay` builds them.

    Attributes:
        trees: (trees + 1, 4), each tree's first union, first split, first leaf value and output.
        unions: (steps, 6), the steps that gather the rows of a category's left codes. A step holds
            `NONE` to begin a split or `ALL` to go on with it, the bitmaps of four codes, and the
            bitmap that receives the rows that go right.
        splits: (splits, 3), the bitmap of the leaf to divide, and two of the rows that go right.
        leaf_value: The values of all the leaves, tree after tree.
    """

    trees: np.ndarray
    unions: np.ndarray
    splits: np.ndarray
    leaf_value: np.ndarray

    def add(self, table: np.ndarray, start: int, sums: np.ndarray) -> None:
        """Add the trees to `sums`, of (outputs, rows), for the block that begins at row `start`.

        The block's buckets have to be in `table` already.
        """
        _add_trees(table, table.reshape(-1)[_NUMBERS * BYTES :], *self, start, sums)


@kernel
def _add_trees(
    table: np.ndarray,
    numbers: np.ndarray,
    trees: np.ndarray,
    unions: np.ndarray,
    splits: np.ndarray,
    leaf_value: np.ndarray,
    start: int,
    sums: np.ndarray,
) -> None:
    index = np.uint64
    store(table, NONE, repeated(0))
    store(table, ALL, repeated(-1))
    for tree in range(len(trees) - 1):
        left = repeated(0)
        for i in range(trees[tree, 0], trees[tree + 1, 0]):
            left = both(left, load(table, unions[i, 0]))
            for code in range(1, 1 + CODES_PER_UNION):
                left = either(left, load(table, unions[i, code]))
            store(table, unions[i, -1], only_one(left, repeated(-1)))

        store(table, LEAVES, repeated(-1))
        count = 1
        for i in range(trees[tree, 1], trees[tree + 1, 1]):
            leaf, right = load(table, splits[i, 0]), load(table, splits[i, 1])
            moved = both(leaf, either(right, load(table, splits[i, 2])))
            store(table, splits[i, 0], only_one(leaf, moved))
            store(table, LEAVES + count, moved)
            count += 1

        # Bit b of a row's leaf is set in the upper half of the leaves, which then joins the lower.
        own = _NUMBERS + 8 * (tree % TREES_PER_SUM)
        for bit in range(7, -1, -1):
            half, rows = 1 << bit, repeated(0)
            for lower in range(LEAVES, LEAVES + count - half):
                upper = load(table, lower + half)
                rows = either(rows, upper)
                store(table, lower, either(load(table, lower), upper))
            store(table, own + bit, rows)
            count = min(count, half)
        # Transposing those 8 by 8 bits gives each row one byte: the number of its leaf.
        for half, mask in (
            (4, 0x0F0F0F0F0F0F0F0F),
            (2, 0x3333333333333333),
            (1, 0x5555555555555555),
        ):
            for pair in range(4):
                at = own + pair + (pair & -half)
                low, high = load(table, at), load(table, at + half)
                swapped = both(only_one(shifted_down(low, repeated(half)), high), repeated(mask))
                store(table, at, only_one(low, shifted_up(swapped, repeated(half))))
                store(table, at + half, only_one(high, swapped))

        if (tree + 1) % TREES_PER_SUM == 0:
            first, output = index(tree + 1 - TREES_PER_SUM), trees[tree, 3]
            a, b = trees[first, 2], trees[first + index(1), 2]
            c, d = trees[first + index(2), 2], trees[first + index(3), 2]
            e, f = trees[first + index(4), 2], trees[first + index(5), 2]
            g, h = trees[first + index(6), 2], trees[first + index(7), 2]
            for row in range(index(min(BLOCK, sums.shape[1] - start))):
                total = sums[output, index(start) + row]
                total += leaf_value[a + numbers[row]]
                total += leaf_value[b + numbers[row + index(BLOCK)]]
                total += leaf_value[c + numbers[row + index(2 * BLOCK)]]
                total += leaf_value[d + numbers[row + index(3 * BLOCK)]]
                total += leaf_value[e + numbers[row + index(4 * BLOCK)]]
                total += leaf_value[f + numbers[row + index(5 * BLOCK)]]
                total += leaf_value[g + numbers[row + index(6 * BLOCK)]]
                total += leaf_value[h + numbers[row + index(7 * BLOCK)]]
                sums[output, index(start) + row] = total

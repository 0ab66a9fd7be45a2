"""Sums of boosted trees, a block of rows at a time.

Features are first reduced to bytes (see `slots.py`). A tree is then replayed in the order in which
it was grown: split i moves the rows of one leaf that go right to the new leaf i + 1. That is a
compare and a select on bytes, so one vector instruction serves 32 or 64 rows, and nothing branches
on the data.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit

from cqrspark.learners.kernels.slots import CategorySlots, NumberSlots
from cqrspark.storable import check, check_array, storable, within

MAX_LEAVES = 256
_BLOCK = 1024
_TREES_PER_SUM = 8
_CACHE_LINE = 64


class _Replay(NamedTuple):
    tested: np.ndarray  # the slots of four splits a row
    tests: np.ndarray  # each one's mask, cut, leaf and new leaf
    trees: np.ndarray  # (trees + 1, 3): where the tests and the leaves start, and the output
    leaf_value: np.ndarray


@storable("boosted_trees")
@dataclass(frozen=True)
class BoostedTrees:
    """Trees that each add to one output. The arrays of splits run tree after tree."""

    outputs: int
    tree_output: np.ndarray
    tree_splits: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray  # a value above it goes right
    missing_right: np.ndarray
    category_set: np.ndarray  # a row of `left_categories`, or -1 for a numeric split
    split_leaf: np.ndarray
    left_categories: np.ndarray  # (sets, codes); any other code, and NaN, goes right
    leaf_value: np.ndarray

    def __post_init__(self) -> None:
        trees, splits = len(self.tree_splits), int(self.tree_splits.sum())
        for array in (self.tree_output, self.tree_splits):
            check_array(array, np.int32, (trees,), "trees")
        for array in (self.feature, self.category_set, self.split_leaf):
            check_array(array, np.int32, (splits,), "splits")
        check_array(self.threshold, np.float64, (splits,), "thresholds")
        check_array(self.missing_right, np.bool_, (splits,), "splits")
        check_array(self.left_categories, np.bool_, (None, None), "categories")
        check_array(self.leaf_value, np.float64, (splits + trees,), "leaves")
        check(0 < self.outputs <= 1024 and within(self.tree_output, self.outputs), "outputs")
        check(within(self.tree_splits, MAX_LEAVES) and within(self.feature, 2**20), "trees")
        check(within(self.category_set + 1, len(self.left_categories) + 1), "categories")

    def predict(self, features: np.ndarray) -> np.ndarray:
        """The sums, (outputs, rows). Column-major features are read without a copy."""
        check(self._feature_count <= features.shape[1], "feature count")
        # The kernel sums four rows at a time.
        sums = np.zeros((self.outputs, (len(features) + 3) // 4 * 4))
        if len(self.tree_splits):
            numbers, categories, replay = self._plan
            columns = np.require(features.T, np.float64, ["C", "W"])
            slots = _aligned_blocks(len(numbers.search) + len(categories.feature))
            number_slots, category_slots = np.split(slots, [len(numbers.search)])
            leaves = _aligned_blocks(_TREES_PER_SUM)
            for start in range(0, len(features), _BLOCK):
                numbers.fill(columns, start, number_slots)
                categories.fill(columns, start, category_slots)
                _add_trees(slots, *replay, leaves, start, sums)
        return sums[:, : len(features)]

    @cached_property
    def _feature_count(self) -> int:
        return int(self.feature.max(initial=-1)) + 1

    @cached_property
    def _plan(self) -> tuple[NumberSlots, CategorySlots, _Replay]:
        splits = np.zeros((len(self.feature), 4), np.int64)  # slot, mask, cut, leaf
        numeric = self.category_set < 0
        numbers, splits[numeric, :3] = NumberSlots.of(
            self.feature[numeric], self.threshold[numeric], self.missing_right[numeric]
        )
        categories, splits[~numeric, :3] = CategorySlots.of(
            self.feature[~numeric], self.left_categories[self.category_set[~numeric]]
        )
        splits[~numeric, 0] += len(numbers.search)
        splits[:, 3] = self.split_leaf

        # The kernel takes splits four at a time; a padding split has mask 0 and moves no row.
        tree_start = np.cumsum([0, *((self.tree_splits + 3) // 4 * 4)])
        split_start = np.cumsum([0, *self.tree_splits])
        shift = np.repeat((tree_start - split_start)[:-1], self.tree_splits)
        padded = np.zeros((tree_start[-1], 4), np.int64)
        padded[np.arange(len(splits)) + shift] = splits
        new_leaf = 1 + np.arange(len(padded)) - np.repeat(tree_start[:-1], np.diff(tree_start))
        leaf_start = split_start + np.arange(len(split_start))
        trees = np.column_stack([tree_start // 4, leaf_start, [*self.tree_output, self.outputs]])
        replay = _Replay(
            padded[:, 0].astype(np.uint64).reshape(-1, 4),
            np.column_stack([padded[:, 1:], new_leaf]).astype(np.uint8).reshape(-1, 16),
            trees.astype(np.uint64),
            self.leaf_value,
        )
        return numbers, categories, replay


def _aligned_blocks(count: int) -> np.ndarray:
    """Rows of bytes on which no vector load straddles two cache lines."""
    memory = np.zeros(count * _BLOCK + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + count * _BLOCK].reshape(count, _BLOCK)


@njit(nogil=True)
def _add_trees(
    slots: np.ndarray,
    tested: np.ndarray,
    tests: np.ndarray,
    trees: np.ndarray,
    leaf_value: np.ndarray,
    leaves: np.ndarray,
    start: int,
    sums: np.ndarray,
) -> None:
    byte, index = np.uint8, np.uint64
    held = 0
    for tree in range(len(trees) - 1):
        for row in range(index(_BLOCK)):
            leaves[held, row] = 0
        for i in range(trees[tree, 0], trees[tree + 1, 0]):
            a, b, c, d = tested[i, 0], tested[i, 1], tested[i, 2], tested[i, 3]
            mask_a, cut_a, from_a, to_a = tests[i, 0], tests[i, 1], tests[i, 2], tests[i, 3]
            mask_b, cut_b, from_b, to_b = tests[i, 4], tests[i, 5], tests[i, 6], tests[i, 7]
            mask_c, cut_c, from_c, to_c = tests[i, 8], tests[i, 9], tests[i, 10], tests[i, 11]
            mask_d, cut_d, from_d, to_d = tests[i, 12], tests[i, 13], tests[i, 14], tests[i, 15]
            for row in range(index(_BLOCK)):
                leaf = leaves[held, row]
                leaf = to_a if (leaf == from_a) & (byte(slots[a, row] & mask_a) > cut_a) else leaf
                leaf = to_b if (leaf == from_b) & (byte(slots[b, row] & mask_b) > cut_b) else leaf
                leaf = to_c if (leaf == from_c) & (byte(slots[c, row] & mask_c) > cut_c) else leaf
                leaf = to_d if (leaf == from_d) & (byte(slots[d, row] & mask_d) > cut_d) else leaf
                leaves[held, row] = leaf
        held += 1
        output = trees[tree, 2]
        if held < _TREES_PER_SUM and output == trees[tree + 1, 2]:
            continue

        # Four rows' sums stay in registers, and each still takes its trees in their order.
        for first in range(0, min(_BLOCK, sums.shape[1] - start), 4):
            w, x, y, z = index(first), index(first + 1), index(first + 2), index(first + 3)
            at = index(start)
            sum_w, sum_x = sums[output, at + w], sums[output, at + x]
            sum_y, sum_z = sums[output, at + y], sums[output, at + z]
            for each in range(held):
                values = trees[index(tree + 1 - held + each), 1]
                sum_w += leaf_value[values + leaves[each, w]]
                sum_x += leaf_value[values + leaves[each, x]]
                sum_y += leaf_value[values + leaves[each, y]]
                sum_z += leaf_value[values + leaves[each, z]]
            sums[output, at + w], sums[output, at + x] = sum_w, sum_x
            sums[output, at + y], sums[output, at + z] = sum_y, sum_z
        held = 0

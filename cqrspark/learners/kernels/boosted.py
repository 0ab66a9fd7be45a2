"""Sums of boosted trees, a block of rows at a time.

Features are first reduced to bytes, their position among the trees' thresholds. A tree is then
replayed in the order in which it was grown: split i moves the rows of one leaf that go right to
the new leaf i + 1. That is a compare and a select on bytes, so one vector instruction serves 32 or
64 rows, and nothing branches on the data.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit

from cqrspark.storable import check, check_array, storable, within

MAX_LEAVES = 256
_BLOCK = 1024
_THRESHOLDS_PER_SLOT = 255


class _Plan(NamedTuple):
    """The trees in terms of *slots*: byte columns that are computed once for each block."""

    slot_feature: np.ndarray
    slot_missing: np.ndarray  # the byte that NaN gets
    slot_step: np.ndarray  # the first step of the search among a numeric slot's thresholds
    thresholds: np.ndarray  # (numeric slots, 256), padded with infinity
    category_bytes: np.ndarray  # (category slots, codes + 1): eight splits' decisions in a byte
    tested: np.ndarray  # the slots of four splits a row
    tests: np.ndarray  # each one's mask, cut, leaf and new leaf. Right is slot & mask > cut.
    tree_start: np.ndarray
    leaf_start: np.ndarray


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
        check(within(self._plan.slot_feature, features.shape[1]), "feature count")
        sums = np.zeros((self.outputs, len(features)))
        if len(self.tree_splits) and len(features):
            columns = np.require(features.T, np.float64, ["C", "W"])
            slots = np.zeros((len(self._plan.slot_feature), _BLOCK), np.uint8)
            scratch = slots, np.zeros(_BLOCK, np.uint64), np.zeros(_BLOCK, np.uint8)
            _add_trees(columns, *self._plan, self.tree_output, self.leaf_value, *scratch, sums)
        return sums

    @cached_property
    def _plan(self) -> _Plan:
        splits = np.zeros((len(self.feature), 4), np.int64)  # slot, mask, cut, leaf
        splits[:, 1], splits[:, 3] = 255, self.split_leaf
        slots: list[tuple[int, int, int]] = []
        thresholds: list[np.ndarray] = []
        category_bytes: list[np.ndarray] = []

        numeric = self.category_set < 0
        kinds = np.where(numeric, self.feature * 2 + self.missing_right, -1)
        for kind in np.unique(kinds[numeric]):
            members = kinds == kind
            values, position = np.unique(self.threshold[members], return_inverse=True)
            splits[members, 0] = len(slots) + position // _THRESHOLDS_PER_SLOT
            splits[members, 2] = position % _THRESHOLDS_PER_SLOT
            for start in range(0, len(values), _THRESHOLDS_PER_SLOT):
                part = values[start : start + _THRESHOLDS_PER_SLOT]
                thresholds.append(np.pad(part, (0, 256 - len(part)), constant_values=np.inf))
                slots.append((kind // 2, 255 * (kind % 2), 1 << (len(part).bit_length() - 1)))

        goes_right = np.pad(~self.left_categories, ((0, 0), (0, 1)), constant_values=True)
        for feature in np.unique(self.feature[~numeric]):
            members = ~numeric & (self.feature == feature)
            splits[members, 0] = len(slots) + np.arange(members.sum()) // 8
            splits[members, 1] = 1 << (np.arange(members.sum()) % 8)
            packed = np.packbits(goes_right[self.category_set[members]], axis=0, bitorder="little")
            category_bytes.extend(packed)
            slots.extend([(feature, 0, 0)] * len(packed))

        # The kernel takes splits four at a time; a padding split has mask 0 and moves no row.
        tree_start = np.cumsum([0, *((self.tree_splits + 3) // 4 * 4)])
        split_start = np.cumsum([0, *self.tree_splits])
        shift = np.repeat((tree_start - split_start)[:-1], self.tree_splits)
        padded = np.zeros((tree_start[-1], 4), np.int64)
        padded[np.arange(len(splits)) + shift] = splits
        new_leaf = 1 + np.arange(len(padded)) - np.repeat(tree_start[:-1], np.diff(tree_start))
        slot_feature, slot_missing, slot_step = np.array(slots, np.uint64).reshape(-1, 3).T.copy()
        return _Plan(
            slot_feature,
            slot_missing,
            slot_step,
            np.array(thresholds, np.float64).reshape(-1, 256),
            np.array(category_bytes, np.uint8).reshape(-1, goes_right.shape[1]),
            padded[:, 0].astype(np.uint64).reshape(-1, 4),
            np.column_stack([padded[:, 1:], new_leaf]).astype(np.uint8).reshape(-1, 16),
            (tree_start // 4).astype(np.uint64),
            (split_start + np.arange(len(split_start))).astype(np.uint64),
        )


# The kernel allocates nothing and takes no views, which halves its time to compile. Its indices
# are unsigned, which spares Numba's test for negative ones.
@njit(nogil=True)
def _add_trees(
    columns: np.ndarray,
    slot_feature: np.ndarray,
    slot_missing: np.ndarray,
    slot_step: np.ndarray,
    thresholds: np.ndarray,
    category_bytes: np.ndarray,
    tested: np.ndarray,
    tests: np.ndarray,
    tree_start: np.ndarray,
    leaf_start: np.ndarray,
    tree_output: np.ndarray,
    leaf_value: np.ndarray,
    slots: np.ndarray,
    position: np.ndarray,
    leaves: np.ndarray,
    sums: np.ndarray,
) -> None:
    byte, index = np.uint8, np.uint64
    other_code = category_bytes.shape[1] - 1
    for block in range(0, columns.shape[1], _BLOCK):
        start, rows = index(block), index(min(_BLOCK, columns.shape[1] - block))
        for slot in range(len(slot_feature)):
            feature = slot_feature[slot]
            if slot < len(thresholds):
                step, missing = slot_step[slot], slot_missing[slot]
                for row in range(rows):
                    position[row] = 0
                while step:
                    for row in range(rows):
                        cut = thresholds[slot, position[row] + step - index(1)]
                        position[row] += step * index(columns[feature, start + row] > cut)
                    step >>= index(1)
                for row in range(rows):
                    value = columns[feature, start + row]
                    slots[slot, row] = position[row] if value == value else missing
            else:
                table = slot - len(thresholds)
                if table == 0 or feature != slot_feature[slot - 1]:
                    for row in range(rows):
                        value = columns[feature, start + row]
                        position[row] = value if -1 < value < other_code else other_code
                for row in range(rows):
                    slots[slot, row] = category_bytes[table, position[row]]

        for tree in range(len(tree_output)):
            for row in range(index(_BLOCK)):
                leaves[row] = 0
            for at in range(tree_start[tree], tree_start[tree + 1]):
                a, b, c, d = tested[at, 0], tested[at, 1], tested[at, 2], tested[at, 3]
                mask_a, cut_a, from_a, to_a = tests[at, 0], tests[at, 1], tests[at, 2], tests[at, 3]
                mask_b, cut_b, from_b, to_b = tests[at, 4], tests[at, 5], tests[at, 6], tests[at, 7]
                mask_c, cut_c, from_c, to_c = (
                    tests[at, 8],
                    tests[at, 9],
                    tests[at, 10],
                    tests[at, 11],
                )
                mask_d, cut_d, from_d, to_d = (
                    tests[at, 12],
                    tests[at, 13],
                    tests[at, 14],
                    tests[at, 15],
                )
                for row in range(index(_BLOCK)):
                    leaf = leaves[row]
                    leaf = (
                        to_a if (leaf == from_a) & (byte(slots[a, row] & mask_a) > cut_a) else leaf
                    )
                    leaf = (
                        to_b if (leaf == from_b) & (byte(slots[b, row] & mask_b) > cut_b) else leaf
                    )
                    leaf = (
                        to_c if (leaf == from_c) & (byte(slots[c, row] & mask_c) > cut_c) else leaf
                    )
                    leaf = (
                        to_d if (leaf == from_d) & (byte(slots[d, row] & mask_d) > cut_d) else leaf
                    )
                    leaves[row] = leaf
            output, first = index(tree_output[tree]), leaf_start[tree]
            for row in range(rows):
                sums[output, start + row] += leaf_value[first + leaves[row]]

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
_BLOCK = 512
_THRESHOLDS_PER_SLOT = 255


class _Plan(NamedTuple):
    """The trees in terms of *slots*: byte columns that are computed once for each block."""

    slot_feature: np.ndarray
    slot_missing: np.ndarray  # the byte that NaN gets
    slot_step: np.ndarray  # the first step of the search among a numeric slot's thresholds
    thresholds: np.ndarray  # (numeric slots, 256), padded with infinity
    category_bytes: np.ndarray  # (category slots, codes + 1): eight splits' decisions in a byte
    splits: np.ndarray  # (splits, 4): slot, mask, cut, leaf. Right is slot & mask > cut.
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
            _add_trees(columns, *self._plan, self.tree_output, self.leaf_value, sums)
        return sums

    @cached_property
    def _plan(self) -> _Plan:
        splits = np.zeros((len(self.feature), 4), np.int32)
        splits[:, 1], splits[:, 3] = 255, self.split_leaf
        slots: list[tuple[int, int, int]] = []
        thresholds, category_bytes = [], []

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
        padded = np.zeros((tree_start[-1], 4), np.int32)
        padded[np.arange(len(splits)) + shift] = splits
        slot_feature, slot_missing, slot_step = np.array(slots, np.int64).reshape(-1, 3).T.copy()
        return _Plan(
            slot_feature,
            slot_missing,
            slot_step,
            np.array(thresholds, np.float64).reshape(-1, 256),
            np.array(category_bytes, np.uint8).reshape(-1, goes_right.shape[1]),
            padded,
            tree_start,
            split_start + np.arange(len(split_start)),
        )


@njit(nogil=True)
def _add_trees(
    columns: np.ndarray,
    slot_feature: np.ndarray,
    slot_missing: np.ndarray,
    slot_step: np.ndarray,
    thresholds: np.ndarray,
    category_bytes: np.ndarray,
    splits: np.ndarray,
    tree_start: np.ndarray,
    leaf_start: np.ndarray,
    tree_output: np.ndarray,
    leaf_value: np.ndarray,
    sums: np.ndarray,
) -> None:
    # Indices are unsigned throughout, which spares Numba's test for negative ones.
    byte, index = np.uint8, np.uint64
    slots = np.zeros((len(slot_feature), _BLOCK), np.uint8)
    position = np.zeros(_BLOCK, np.uint64)
    leaves = np.zeros(_BLOCK, np.uint8)
    other_code = category_bytes.shape[1] - 1
    for start in range(0, columns.shape[1], _BLOCK):
        rows = min(_BLOCK, columns.shape[1] - start)
        for slot in range(len(slot_feature)):
            values, out = columns[slot_feature[slot], start:], slots[slot]
            if slot < len(thresholds):
                cuts, step, missing = thresholds[slot], slot_step[slot], index(slot_missing[slot])
                for row in range(rows):
                    position[row] = 0
                while step:
                    for row in range(rows):
                        above = values[row] > cuts[position[row] + index(step - 1)]
                        position[row] += index(step) * index(above)
                    step >>= 1
                for row in range(rows):
                    out[row] = position[row] if values[row] == values[row] else missing
            else:
                if slot == len(thresholds) or slot_feature[slot] != slot_feature[slot - 1]:
                    for row in range(rows):
                        position[row] = values[row] if -1 < values[row] < other_code else other_code
                decisions = category_bytes[slot - len(thresholds)]
                for row in range(rows):
                    out[row] = decisions[position[row]]

        for tree in range(len(tree_output)):
            for row in range(_BLOCK):
                leaves[row] = 0
            for at in range(tree_start[tree], tree_start[tree + 1], 4):
                a, b, c, d = splits[at], splits[at + 1], splits[at + 2], splits[at + 3]
                slot_a, slot_b, slot_c, slot_d = slots[a[0]], slots[b[0]], slots[c[0]], slots[d[0]]
                mask_a, mask_b, mask_c, mask_d = byte(a[1]), byte(b[1]), byte(c[1]), byte(d[1])
                cut_a, cut_b, cut_c, cut_d = byte(a[2]), byte(b[2]), byte(c[2]), byte(d[2])
                from_a, from_b, from_c, from_d = byte(a[3]), byte(b[3]), byte(c[3]), byte(d[3])
                new = at - tree_start[tree]
                to_a, to_b, to_c, to_d = byte(new + 1), byte(new + 2), byte(new + 3), byte(new + 4)
                for row in range(_BLOCK):
                    leaf = leaves[row]
                    leaf = to_a if (leaf == from_a) & (byte(slot_a[row] & mask_a) > cut_a) else leaf
                    leaf = to_b if (leaf == from_b) & (byte(slot_b[row] & mask_b) > cut_b) else leaf
                    leaf = to_c if (leaf == from_c) & (byte(slot_c[row] & mask_c) > cut_c) else leaf
                    leaf = to_d if (leaf == from_d) & (byte(slot_d[row] & mask_d) > cut_d) else leaf
                    leaves[row] = leaf
            tree_values, total = leaf_value[leaf_start[tree] :], sums[tree_output[tree], start:]
            for row in range(rows):
                total[row] += tree_values[leaves[row]]

"""Boosted trees as plain arrays."""

from dataclasses import dataclass

import numpy as np

from cqrspark.learners.kernels.replay import MAX_LEAVES
from cqrspark.storable import check, check_array, within


@dataclass(frozen=True)
class Trees:
    """Trees that each add to one output. The arrays of splits and leaves run tree after tree.

    Attributes:
        outputs: The number of sums that the trees add to.
        tree_output: (trees,), the sum that each tree adds to.
        tree_splits: (trees,), each tree's number of splits. It has one leaf more.
        feature: (splits,), the column that is split on.
        threshold: (splits,). A value above it goes right.
        missing_right: (splits,), whether NaN goes right at a numeric split.
        category_set: (splits,), a row of `left_categories`, or -1 for a numeric split.
        split_leaf: (splits,), the leaf that is divided. A tree's split i moves the rows that go
            right to its new leaf i + 1.
        left_categories: (sets, codes), true for the codes that go left. Any other code, and NaN,
            goes right.
        leaf_value: (splits + trees,), what each leaf adds.
    """

    outputs: int
    tree_output: np.ndarray
    tree_splits: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    missing_right: np.ndarray
    category_set: np.ndarray
    split_leaf: np.ndarray
    left_categories: np.ndarray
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
        check(
            ((self.split_leaf >= 0) & (self.split_leaf <= places_within(self.tree_splits))).all(),
            "trees",
        )


def places_within(sizes: np.ndarray) -> np.ndarray:
    """Each item's place in its run, for runs of these sizes. [2, 3] gives [0, 1, 0, 1, 2]."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)

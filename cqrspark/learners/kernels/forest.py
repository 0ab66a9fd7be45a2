"""A quantile regression forest: pool the labels in a row's leaves, and read quantiles off them."""

from dataclasses import dataclass

import numpy as np

from cqrspark.kernel_cache import kernel
from cqrspark.storable import check, check_array, storable, within

# Rows are scored in batches whose pools hold at most this many labels, which bounds the memory.
_POOL_CELLS = 2**21
# This many rows walk down a tree in step.
_LANES = 16
# This pads a pool, and sorts after every label's position.
_NO_LABEL = np.int32(2**31 - 1)


@storable("quantile_forest")
@dataclass(frozen=True)
class QuantileForest:
    """The nodes of all trees in one list. A node's two children are neighbours that follow it.

    Attributes:
        roots: (trees,), each tree's first node.
        feature: (nodes,), the column that a node splits on.
        threshold: (nodes,). A value above it goes right.
        child: (nodes,), the left child. At a leaf it is -1 minus the leaf's number.
        leaf_start: (leaves + 1,), the edges of each leaf's slice of `leaf_labels`.
        leaf_labels: The labels that the leaves keep, as positions in `labels`.
        labels: The labels, ascending.
        levels: The probabilities of the quantiles to predict.
        weights: A weight for each of `labels`, or None for equal ones.
    """

    roots: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    child: np.ndarray
    leaf_start: np.ndarray
    leaf_labels: np.ndarray
    labels: np.ndarray
    levels: np.ndarray
    weights: np.ndarray | None = None

    def __post_init__(self) -> None:
        nodes = len(self.child)
        for array in (self.roots, self.child, self.leaf_start, self.leaf_labels):
            check_array(array, np.int32, (None,), "forest")
        check_array(self.feature, np.uint16, (nodes,), "forest")
        check_array(self.threshold, np.float32, (nodes,), "forest")
        check_array(self.labels, np.float32, (None,), "labels")
        check_array(self.levels, np.float64, (None,), "levels")
        inner = self.child >= 0
        check(len(self.roots) and within(self.roots, nodes), "roots")
        check((self.child[inner] > np.flatnonzero(inner)).all(), "children")
        check(within(self.child[inner], nodes - 1), "children")
        check(within(-1 - self.child[~inner], len(self.leaf_start) - 1), "leaves")
        check(within(self.leaf_start, len(self.leaf_labels) + 1), "leaves")
        check(within(np.diff(self.leaf_start) - 1, 1024), "leaves")
        check(within(self.leaf_labels, len(self.labels)), "labels")
        check(((self.levels >= 0) & (self.levels <= 1)).all(), "levels")
        if self.weights is not None:
            check_array(self.weights, np.float64, (len(self.labels),), "weights")

    def predict(self, features: np.ndarray) -> np.ndarray:
        """The quantiles, from finite features of (rows, columns) to (rows, levels)."""
        check(self.feature.max() < features.shape[1], "feature count")
        pool_size = len(self.roots) * int(np.diff(self.leaf_start).max())
        batch = max(1, _POOL_CELLS // pool_size)
        quantiles = np.empty((len(features), len(self.levels)))
        for start in range(0, len(features), batch):
            rows = np.array(features[start : start + batch], np.float32, order="C")
            pool = np.full((len(rows), pool_size), _NO_LABEL)
            sizes = np.zeros(len(rows), np.int64)
            tree = (self.roots, self.feature, self.threshold, self.child)
            _pool_labels(rows, *tree, self.leaf_start, self.leaf_labels, pool, sizes)
            pool = np.sort(pool[:, : sizes.max()], axis=1)
            if self.weights is None:
                position = self.levels * (sizes[:, None] - 1)
            else:
                position = _weighted_positions(pool, sizes, self.weights, self.levels)
            below, above = (
                self.labels[np.take_along_axis(pool, side.astype(np.int64), 1)].astype(np.float64)
                for side in (np.floor(position), np.ceil(position))
            )
            quantiles[start : start + batch] = below + (above - below) * (position % 1)
        return quantiles


def _weighted_positions(
    pool: np.ndarray, sizes: np.ndarray, weights: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Where in each sorted pool the weights first add up to each level, as (rows, levels).

    quantile-forest weighs only the splits. Its quantiles would count a light row as a heavy one.
    """
    reached = np.cumsum(weights.take(pool, mode="clip"), axis=1)
    totals = np.take_along_axis(reached, sizes[:, None] - 1, 1)
    return np.column_stack([(reached < level * totals).sum(axis=1) for level in levels])


@kernel
def _pool_labels(
    rows: np.ndarray,
    roots: np.ndarray,
    feature: np.ndarray,
    threshold: np.ndarray,
    child: np.ndarray,
    leaf_start: np.ndarray,
    leaf_labels: np.ndarray,
    pool: np.ndarray,
    sizes: np.ndarray,
) -> None:
    # One tree at a time keeps it in cache, and several rows in step hide each other's loads.
    index = np.uint64
    nodes = np.zeros(_LANES, np.uint64)
    for root in roots:
        for start in range(0, len(rows), _LANES):
            lanes = min(_LANES, len(rows) - start)
            for lane in range(lanes):
                nodes[lane] = root
            walking = True
            while walking:
                walking = False
                for lane in range(lanes):
                    node = nodes[lane]
                    left = child[node]
                    right = rows[index(start + lane), feature[node]] > threshold[node]
                    nodes[lane] = index(left + right) if left >= 0 else node
                    walking |= left >= 0
            for lane in range(lanes):
                row, leaf = index(start + lane), -1 - child[nodes[lane]]
                for at in range(leaf_start[leaf], leaf_start[leaf + 1]):
                    pool[row, index(sizes[row])] = leaf_labels[index(at)]
                    sizes[row] += 1

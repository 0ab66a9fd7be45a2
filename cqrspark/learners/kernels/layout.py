"""Where each feature's buckets lie in the table of bitmaps, and trees as operations on those."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cqrspark.learners.kernels import replay
from cqrspark.learners.kernels.buckets import ThresholdBins
from cqrspark.learners.kernels.replay import CODES_PER_UNION, TREES_PER_SUM, Replay
from cqrspark.learners.kernels.trees import Trees, places_within


def bin_keys(trees: Trees) -> np.ndarray:
    """A key for each split: twice its feature, plus 1 if that is read as a category."""
    return 2 * trees.feature + (trees.category_set >= 0)


class Layout(NamedTuple):
    """The places of the features' bins in the table of bitmaps.

    Attributes:
        feature_bins: Each feature's bins, by its key from `bin_keys`.
        bitmaps: The number of bitmaps that the table needs.
    """

    feature_bins: dict[int, ThresholdBins]
    bitmaps: int

    @classmethod
    def of(cls, models: Sequence[Trees]) -> "Layout":
        """Lay out one set of bins for each feature, with the thresholds of all the models."""
        keys, bins, first = [*map(bin_keys, models)], {}, replay.BUCKETS
        for key in np.unique(np.concatenate(keys)).tolist():
            splits = [(model, own == key) for model, own in zip(models, keys, strict=True)]
            if key % 2:
                left = (model.left_categories[model.category_set[own]] for model, own in splits)
                last = max(np.flatnonzero(each.any(axis=0)).max(initial=0) for each in left)
                bins[key] = ThresholdBins.of_codes(key // 2, first, last + 1)
            else:
                thresholds = np.concatenate([model.threshold[own] for model, own in splits])
                bins[key] = ThresholdBins(key // 2, first, np.unique(thresholds), accumulates=True)
            first = bins[key].missing + 1
        return cls(bins, first)

    def replay(self, trees: Trees) -> Replay:
        """One of those models as operations on this layout's bitmaps."""
        keys, is_category = bin_keys(trees), trees.category_set >= 0
        splits = np.full((len(keys), 3), replay.NONE)
        splits[:, 0] = replay.LEAVES + trees.split_leaf
        splits[is_category, 1] = replay.UNIONS + places_within(trees.tree_splits)[is_category]
        first_code = np.zeros(len(splits), np.int64)
        for key in np.unique(keys).tolist():
            own, bins = keys == key, self.feature_bins[key]
            if key % 2:
                first_code[own] = bins.first + 1
            else:
                position = np.searchsorted(bins.thresholds, trees.threshold[own])
                splits[own, 1] = bins.first + 1 + position
                splits[own & trees.missing_right, 2] = bins.missing
        unions, union_split = _unions(trees, first_code, splits[:, 1])
        values = np.append(trees.leaf_value, 0.0)
        return Replay(_in_sums(trees, union_split), unions, splits.astype(np.uint32), values)


def _unions(
    trees: Trees, first_code: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Replay.unions`, and the split that each belongs to."""
    splits = np.flatnonzero(trees.category_set >= 0)
    member, code = np.nonzero(trees.left_categories[trees.category_set[splits]])
    sizes = np.bincount(member, minlength=len(splits))
    steps = np.maximum(-(-sizes // CODES_PER_UNION), 1)
    codes = np.full((steps.sum(), CODES_PER_UNION), replay.NONE)
    starts = CODES_PER_UNION * (np.cumsum(steps) - steps)
    codes.flat[starts[member] + places_within(sizes)] = first_code[splits[member]] + code
    owner, so_far = (
        np.repeat(splits, steps),
        np.where(places_within(steps), replay.ALL, replay.NONE),
    )
    return np.column_stack([so_far, codes, target[owner]]).astype(np.uint32), owner


def _in_sums(trees: Trees, union_split: np.ndarray) -> np.ndarray:
    """Build `Replay.trees`. A sum serves one output, and is padded with trees that add 0."""
    rows: list[tuple[int, int, int]] = []
    split = 0
    for tree, output in enumerate([*trees.tree_output, -1]):
        while len(rows) % TREES_PER_SUM and output != rows[-1][2]:
            rows.append((split, len(trees.leaf_value), rows[-1][2]))
        rows.append((split, split + tree, max(output, 0)))
        split += int(trees.tree_splits[tree : tree + 1].sum())
    table = np.array(rows)
    return np.column_stack([np.searchsorted(union_split, table[:, 0]), table]).astype(np.uint64)

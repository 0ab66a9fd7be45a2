"""LightGBM models as `BoostedTrees` that make the same decisions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cqrspark.learners.kernels.boosted import BoostedTrees

# LightGBM reads any value this close to zero as zero.
_ZERO = float(np.float32(1e-35))
# These are bits of a split's `decision_type` in LightGBM's text format.
_CATEGORICAL, _DEFAULT_LEFT, _MISSING_IS_NAN = 1, 2, 8


class Term(NamedTuple):
    """The first `rounds` trees of a LightGBM booster, as one term of a weighted sum."""

    booster: Any
    rounds: int
    weight: float = 1.0


def export(outputs: Sequence[Sequence[Term]]) -> BoostedTrees:
    """The boosters as plain arrays, whose output i is the sum of the terms in `outputs[i]`."""
    tree_output, trees, leaf_values = [], [], []
    for output, terms in enumerate(outputs):
        for booster, rounds, weight in (term for term in terms if term.rounds and term.weight):
            for tree in _parse(booster.model_to_string(num_iteration=rounds)):
                tree_output.append(output)
                trees.append(tree)
                leaf_values += [float(value) * weight for value in tree["leaf_value"]]

    def joined(name: str, dtype: type) -> np.ndarray:
        return np.array([value for tree in trees for value in tree[name]], np.float64).astype(dtype)

    kind, threshold = joined("decision_type", np.int32), joined("threshold", np.float64)
    missing_right = np.where(kind & _MISSING_IS_NAN, kind & _DEFAULT_LEFT == 0, threshold < 0)
    near_zero = np.where(threshold < 0, np.nextafter(-_ZERO, -1), _ZERO)
    categorical = kind & _CATEGORICAL != 0
    return BoostedTrees(
        outputs=len(outputs),
        tree_output=np.array(tree_output, np.int32),
        tree_splits=np.array([len(tree["split_feature"]) for tree in trees], np.int32),
        feature=joined("split_feature", np.int32),
        threshold=np.where(np.abs(threshold) <= _ZERO, near_zero, threshold),
        missing_right=missing_right,
        category_set=np.where(categorical, np.cumsum(categorical) - 1, -1).astype(np.int32),
        split_leaf=np.array([leaf for tree in trees for leaf in _split_leaves(tree)], np.int32),
        left_categories=_left_categories(trees),
        leaf_value=np.array(leaf_values, np.float64),
    )


def _parse(model: str) -> list[dict[str, list[str]]]:
    blocks = model.split("end of trees")[0].split("\nTree=")[1:]
    lines = ((line.partition("=") for line in block.splitlines()) for block in blocks)
    return [{name: values.split() for name, _, values in tree} for tree in lines]


def _split_leaves(tree: dict[str, list[str]]) -> list[int]:
    """The leaf that each split divided. The left side keeps its number, so follow left children."""
    leaves = [int(child) for child in tree["left_child"]]
    for node in reversed(range(len(leaves))):
        leaves[node] = ~leaves[node] if leaves[node] < 0 else leaves[leaves[node]]
    return leaves


def _left_categories(trees: list[dict[str, list[str]]]) -> np.ndarray:
    bitsets = []
    for tree in trees:
        bounds = [int(bound) for bound in tree.get("cat_boundaries", [])]
        for kind, threshold in zip(tree["decision_type"], tree["threshold"], strict=True):
            if int(kind) & _CATEGORICAL:
                at = int(threshold)
                bitsets.append([int(w) for w in tree["cat_threshold"][bounds[at] : bounds[at + 1]]])
    words = np.zeros((len(bitsets), max(map(len, bitsets), default=1)), "<u4")
    for row, bitset in zip(words, bitsets, strict=True):
        row[: len(bitset)] = bitset
    return np.unpackbits(words.view(np.uint8), axis=1, bitorder="little").astype(bool)

"""Sums of boosted trees. `layout.py` plans them, and `buckets.py` and `replay.py` run a block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cqrspark.learners.kernels import replay
from cqrspark.learners.kernels.bitmaps import BLOCK, empty_table
from cqrspark.learners.kernels.buckets import Buckets
from cqrspark.learners.kernels.columns import as_columns
from cqrspark.learners.kernels.layout import Layout, bin_keys
from cqrspark.learners.kernels.trees import Trees
from cqrspark.storable import check, storable


@storable("boosted_trees")
@dataclass(frozen=True)
class BoostedTrees(Trees):
    """`Trees` that can be saved, and can predict."""

    def predict(self, features: np.ndarray) -> np.ndarray:
        """The trees' sums, from features of (rows, columns) to (outputs, rows).

        Column-major features are read without a copy.
        """
        sums = np.zeros((self.outputs, len(features)))
        for block in self._chain.blocks(as_columns(features)):
            block.add(0, sums)
        return sums

    @cached_property
    def _chain(self) -> "Chain":
        return Chain([self])


class Chain:
    """Models that run one after another, and sort each feature into buckets once for them all.

    A column may be written between two of them, until the first that splits on it has run.
    """

    def __init__(self, models: Sequence[Trees]) -> None:
        layout = Layout.of(models)
        self._bitmaps = layout.bitmaps
        self._width = max(int(each.feature.max(initial=-1)) for each in models) + 1
        self.links: list[tuple[Buckets, replay.Replay]] = []
        filled: set[int] = set()
        for model in models:
            new = sorted(set(bin_keys(model).tolist()) - filled)
            self.links.append(
                (Buckets.of([layout.feature_bins[key] for key in new]), layout.replay(model))
            )
            filled.update(new)

    def blocks(self, columns: np.ndarray) -> Iterator["Block"]:
        """The blocks of rows of features from `as_columns`, one after another.

        They share one table of bitmaps. So each block has to add every model, in their order,
        before the next block begins.
        """
        check(self._width <= len(columns), "feature count")
        table = empty_table(self._bitmaps)
        for start in range(0, columns.shape[1], BLOCK):
            yield Block(self, columns, slice(start, start + BLOCK), table)


class Block(NamedTuple):
    """Up to `BLOCK` rows on their way through a chain.

    Attributes:
        columns: The features of all the rows, as (columns, rows).
        rows: The block's own rows among those.
        table: The bitmaps that the kernels work in.
    """

    chain: Chain
    columns: np.ndarray
    rows: slice
    table: np.ndarray

    def add(self, model: int, sums: np.ndarray) -> None:
        """Add the trees of the chain's model of this number to the block's rows of `sums`.

        `sums` is (outputs, all the rows).
        """
        buckets, trees = self.chain.links[model]
        buckets.fill(self.columns, self.rows.start, self.table)
        trees.add(self.table, self.rows.start, sums)

"""Training rows that are spread over several processes, each of which holds its own share.

On the driver there is one share, and nothing here copies or sends a row.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cqrspark.learners.communicator import Communicator
from cqrspark.learners.interface import FOLDS, ROW_ARRAYS, TrainingSet


class Sample(NamedTuple):
    """Rows from every share. All the processes hold the same.

    Attributes:
        rows: The positions, in this process's share, of the rows that it gave.
        place: Where those stand in `data`.
    """

    data: TrainingSet
    rows: np.ndarray
    place: slice


def sample_of_all(
    data: TrainingSet, most: int, communicator: Communicator, among: np.ndarray | None = None
) -> Sample:
    """At most about so many random rows, to which each share gives in proportion to its size.

    Args:
        among: The positions of the rows that may be taken. By default all may.
    """
    among = np.arange(len(data)) if among is None else among
    total = sum(communicator.gather(len(among)))
    drawn = np.random.default_rng([data.seed, 1]).permutation(len(among))
    rows = among[np.sort(drawn[: most * len(among) // max(total, 1)])]
    parts = communicator.gather(data if len(rows) == len(data) else data.take(rows))
    start = sum(map(len, parts[: communicator.rank]))
    return Sample(_joined(parts), rows, slice(start, start + len(rows)))


def _joined(parts: list[TrainingSet]) -> TrainingSet:
    if len(parts) == 1:
        return parts[0]
    names = [name for name in ROW_ARRAYS if getattr(parts[0], name) is not None]
    arrays: Any = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], **arrays)


class FoldUnits(NamedTuple):
    """What a fold has to hold whole: blocks of time, or else keys, or else single rows.

    Attributes:
        draws: (rows,), the place of each row's unit in a random order.
        total: The number of units in all the shares.
    """

    draws: np.ndarray
    total: int

    @classmethod
    def of(cls, data: TrainingSet, communicator: Communicator) -> "FoldUnits":
        """`draws % n` extends `TrainingSet.folds(n)` to all the shares, and equals it for one."""
        order = np.random.default_rng(data.seed).permutation
        if data.blocks is not None:  # Every share has rows of every block.
            blocks = np.unique(np.concatenate(communicator.gather(np.unique(data.blocks))))
            if len(blocks) >= FOLDS:
                return cls(order(len(blocks))[np.searchsorted(blocks, data.blocks)], len(blocks))
        own, units = len(data), np.arange(len(data))
        if data.keys is not None:  # The rows of one key lie in one share.
            keys, by_key = np.unique(data.keys, return_inverse=True)
            if sum(communicator.gather(len(keys))) >= FOLDS:
                own, units = len(keys), by_key
        counts = communicator.gather(own)
        return cls(order(own)[units] + sum(counts[: communicator.rank]), sum(counts))

"""How the processes that train one model together exchange values."""

from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Communicator:
    """The communicator of a single process, as on the driver.

    `network/barrier.py` provides the one that spans the tasks of a barrier stage.

    Attributes:
        rank: This process's number, from 0.
        device: The torch device that it has to train on, or None if it may choose.
    """

    rank = 0
    device: str | None = None

    def total(self, tensor: Any) -> None:
        """Replace a torch tensor, in place, with its sum over all the processes."""

    def concatenate(self, values: np.ndarray) -> np.ndarray:
        """All the processes' values in rank order. Each may give only a bounded number."""
        return values

    def gather(self, value: T) -> list[T]:
        """Every process's value, in rank order."""
        return [value]

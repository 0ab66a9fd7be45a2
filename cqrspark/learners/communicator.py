"""The processes that train one model together. On the driver the team is one process."""

from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Communicator:
    """A team of one. `network/barrier.py` provides the team that spans a barrier stage."""

    rank = 0
    device: str | None = None

    def total(self, tensor: Any) -> None:
        """Replace a torch tensor with its sum over the team."""

    def concatenate(self, values: np.ndarray) -> np.ndarray:
        """Every member's values in rank order, or a bounded number of each one's."""
        return values

    def gather(self, value: T) -> list[T]:
        """Every member's value, in rank order."""
        return [value]

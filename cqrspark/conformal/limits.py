"""The least and the greatest label that each row can have, where `bounds` names a column."""

from typing import NamedTuple

import numpy as np


class Limits(NamedTuple):
    """Each side is (rows,) or one number for all rows, and is infinite where there is no limit."""

    lowest: np.ndarray | float = -np.inf
    highest: np.ndarray | float = np.inf

    @classmethod
    def of(cls, lowest: np.ndarray | None, highest: np.ndarray | None) -> "Limits":
        """From the columns of the sides that have one. A row with NaN has no limit on that side."""
        return cls(
            -np.inf if lowest is None else np.where(np.isfinite(lowest), lowest, -np.inf),
            np.inf if highest is None else np.where(np.isfinite(highest), highest, np.inf),
        )

    @property
    def are_given(self) -> bool:
        return any(map(np.ndim, self))

    def clip(self, values: np.ndarray) -> np.ndarray:
        """`values` has the rows on its last axis."""
        return np.clip(values, *self) if self.are_given else values


NO_LIMITS = Limits()

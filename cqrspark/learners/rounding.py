"""Hiding the last bits of exp and log, in which processors differ."""

import numpy as np

# A double has 52 bits of fraction, and a float32 has 23.
_ONE, _DROPPED = np.uint64(1), np.uint64(52 - 23)
_UNDER_HALF, _KEPT = np.uint64(2**28 - 1), np.uint64(2**64 - 2**29)


def rounded(values: np.ndarray) -> np.ndarray:
    """Doubles, rounded as a float32 would round them, but over a double's whole range."""
    bits = values.view(np.uint64)
    is_odd = (bits >> _DROPPED) & _ONE  # A tie goes to the even side.
    return ((bits + _UNDER_HALF + is_odd) & _KEPT).view(np.float64)

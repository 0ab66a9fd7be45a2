"""Hiding the last bits of exp and log, in which processors differ."""

import numpy as np

_DROPPED = np.uint64(52 - 23)
_ONE = np.uint64(1)


def rounded(values: np.ndarray) -> np.ndarray:
    """Doubles, rounded as a float32 would round them, but over a double's whole range."""
    bits = values.view(np.uint64)
    half_or_less = (_ONE << _DROPPED - _ONE) - _ONE + (bits >> _DROPPED & _ONE)  # ties go to even
    return ((bits + half_or_less) >> _DROPPED << _DROPPED).view(np.float64)

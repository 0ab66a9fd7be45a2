"""Features in the one layout that the kernels are compiled for."""

import numpy as np


def as_columns(features: np.ndarray) -> np.ndarray:
    """Features of (rows, columns) as writable, contiguous doubles of (columns, rows).

    Column-major features need no copy.
    """
    return np.require(features.T, np.float64, ["C", "W"])

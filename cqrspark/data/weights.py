"""The check that weights are finite and not negative. It needs no Spark."""

import numpy as np

from cqrspark.errors import DataError


def bad_weights(name: str, rows: str) -> DataError:
    """The error for unusable weights in the column `name`. `rows` says in words where they are."""
    return DataError(
        f"Column {name!r} (weight_col) is negative, missing or infinite in {rows}. Give every row "
        "a finite weight of 0 or more, or filter those rows out."
    )


def checked_weights(weights: np.ndarray, name: str) -> np.ndarray:
    """Return the weights, or raise `DataError` if one is negative, missing or infinite."""
    if not (is_usable := (weights >= 0) & (weights < np.inf)).all():
        raise bad_weights(name, f"some rows, such as one with {weights[~is_usable][0]}")
    return weights

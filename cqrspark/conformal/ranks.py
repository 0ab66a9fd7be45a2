"""Which order statistic of n calibration scores gives the guarantee."""

import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike


def exact(level: float) -> Fraction:
    """The decimal that the user typed: 0.68 is 17/25, not the double next to it."""
    return Fraction(repr(float(level)))


def level_name(level: float) -> str:
    """The suffix of a level's columns: 0.9 gives 90, and 0.975 gives 97_5."""
    return f"{(Decimal(repr(float(level))) * 100).normalize():f}".replace(".", "_")


def tail_level(coverage: float, symmetric: bool) -> Fraction:
    """The level at which each score is calibrated."""
    return exact(coverage) if symmetric else (1 + exact(coverage)) / 2


def one_sided_levels(quantiles: Sequence[float]) -> dict[str, tuple[float, ...]]:
    """The coverages that lower and upper bounds promise, ascending. An unused side is left out."""
    lower = tuple(float(1 - exact(p)) for p in reversed(quantiles) if p < 0.5)
    sides = {"lower": lower, "upper": tuple(p for p in quantiles if p >= 0.5)}
    return {side: levels for side, levels in sides.items() if levels}


def conformal_rank(rows: int, level: Fraction, confidence: float | None = None) -> int:
    """The rank k, counted from the smallest score. Above `rows`, no finite interval will do."""
    marginal = math.ceil(level * (rows + 1))
    if confidence is None:
        return marginal
    from scipy.stats import binom

    # The k-th score covers a Beta(k, n + 1 - k) share of new rows, and that share reaches
    # `level` with probability BinomialCDF(k - 1; n, level).
    return max(marginal, int(binom.ppf(confidence, rows, float(level))) + 1)


def rows_needed(level: Fraction, confidence: float | None = None) -> int:
    """The fewest calibration rows whose `conformal_rank` exists."""
    rows = math.ceil(level / (1 - level))
    if confidence is not None:
        rows = max(rows, math.floor(math.log1p(-confidence) / math.log(level)))
        while conformal_rank(rows, level, confidence) > rows:
            rows += 1
    return rows


def independent_rows(rows: ArrayLike, squares: ArrayLike) -> np.ndarray:
    """The effective sample size of so many rows, if the rows of a key all move together.

    `squares` is the sum over the keys of their rows squared. This is Kish's effective size: the
    number of keys if they are equally large, and fewer if not.
    """
    effective = np.rint(np.multiply(rows, np.divide(rows, np.maximum(squares, 1.0))))
    return np.clip(effective, 1, rows).astype(np.int64)


def independent_in(keys: np.ndarray) -> int:
    """The effective sample size of rows with these keys, which are (rows,)."""
    sizes = np.unique(keys, return_counts=True)[1]
    return int(independent_rows(len(keys), np.square(sizes, dtype=float).sum()))


def kth_smallest(scores: np.ndarray, rank: int) -> float:
    """The score of this rank, where the smallest has the rank 1."""
    return float(np.partition(scores, rank - 1)[rank - 1])


def part_ends(rows: int, train_fraction: float, test_fraction: float) -> tuple[int, int]:
    """How many rows train, and how many train or calibrate."""
    kept = rows - math.floor(exact(test_fraction) * rows)
    return math.floor(exact(train_fraction) * kept), kept

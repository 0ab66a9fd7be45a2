"""What a count of covered rows says about true coverage."""

import numpy as np
from numpy.typing import ArrayLike

# Summing the exact law costs a term a row. Beyond so many, a Beta of equal variance is as good.
_MOST_EXACT_ROWS = 2000
# Unlucky calibration excuses a shortfall of at most one standard error of so many rows.
_EXCUSED_ROWS = 100
# To allow for few keys, the normal and Student's quantiles are compared at this probability.
_CAUTION_LEVEL = 0.99


def wilson_interval(covered: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a 95% confidence interval for coverage, from counts of covered and all rows."""
    z, rows = 1.959964, np.asarray(rows, float)  # As integers, covered * rows could overflow.
    centre = (covered + z * z / 2) / (rows + z * z)
    half = z * np.sqrt(covered * (rows - covered) / rows + z * z / 4) / (rows + z * z)
    return np.maximum(centre - half, 0), np.minimum(centre + half, 1)


def shortfall_p_value(
    covered: ArrayLike,
    rows: ArrayLike,
    target: ArrayLike,
    calibration_rows: ArrayLike,
    tolerance: float,
    independent: ArrayLike | None = None,
) -> np.ndarray:
    """The chance that a sound model covers this few rows.

    A sound model's true coverage is itself random, Beta distributed through its calibration rows,
    so the count is beta-binomial. A plain binomial would condemn most models on a large night.

    Args:
        covered: How many of the `rows` were covered.
        target: The coverage level.
        calibration_rows: How many independent rows the correction rests on.
        tolerance: A further share of the rows that is counted as covered.
        independent: The effective sample size of the `rows`, if they are not independent.
    """
    from scipy.stats import beta, betabinom

    count, size = _forgiven(covered, rows, tolerance, independent)
    count, size, level, weight = np.broadcast_arrays(count, size, target, calibration_rows)
    a, b = level * (weight + 1.0), (1 - level) * (weight + 1.0)
    # The Beta distribution of this size has the variance of the beta-binomial share.
    matched = (a + b) * (size - 1) / (a + b + size) + 1e-9
    p_values = np.array(beta.cdf((count + 0.5) / size, level * matched, (1 - level) * matched))
    exact = size <= _MOST_EXACT_ROWS
    if exact.any():
        cases = np.column_stack([count[exact], size[exact], a[exact], b[exact]])
        distinct, position = np.unique(cases, axis=0, return_inverse=True)
        p_values[exact] = betabinom.cdf(*distinct.T)[position.ravel()]
    return p_values


def lowest_acceptable(target: ArrayLike) -> np.ndarray:
    """The lowest true coverage that unlucky calibration may excuse, for each target level."""
    level = np.asarray(target)
    return np.maximum(level - np.sqrt(level * (1 - level) / _EXCUSED_ROWS), 0)


def unacceptable_p_value(
    covered: ArrayLike,
    rows: ArrayLike,
    target: ArrayLike,
    tolerance: float,
    independent: ArrayLike | None = None,
) -> np.ndarray:
    """The chance of covering this few rows, if true coverage is the `lowest_acceptable`."""
    from scipy.stats import binom

    return binom.cdf(*_forgiven(covered, rows, tolerance, independent), lowest_acceptable(target))


def _forgiven(
    covered: ArrayLike, rows: ArrayLike, tolerance: float, independent: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    size = np.asarray(rows if independent is None else independent)
    count = np.minimum(np.add(covered, np.floor(np.multiply(rows, tolerance))), rows)
    return np.minimum(np.ceil(count * (size / rows)), size), size


def observed_effective_rows(rows: int, coverage: float, keys: int, spread: float) -> float:
    """How many independent rows would give a coverage as steady as these keys show.

    `spread` sums (covered - coverage * rows)^2 over the keys. Few keys give a poor estimate of it,
    so the size is cut by the ratio of the normal to Student's quantile (Korn and Graubard 1998).
    """
    from scipy.stats import norm, t

    if keys < 2 or spread <= 0:
        return rows if keys > 1 and 0 < coverage < 1 else 0
    variance = spread / rows**2 * keys / (keys - 1)
    caution = (norm.ppf(_CAUTION_LEVEL) / t.ppf(_CAUTION_LEVEL, keys - 1)) ** 2
    return min(coverage * (1 - coverage) / variance * caution, rows)


def discoveries(p_values: np.ndarray, false_alarm_rate: float) -> np.ndarray:
    """Mark the significant p-values by Holm's procedure.

    The chance of even one false discovery stays within `false_alarm_rate`.
    """
    order = np.argsort(p_values)
    passes = p_values[order] * np.arange(len(order), 0, -1) <= false_alarm_rate
    found = np.empty(len(order), bool)
    found[order] = np.logical_and.accumulate(passes)
    return found


def likely_coverage(mean: float, variance: float) -> tuple[float, float]:
    """The central 90% of the Beta distribution with these moments."""
    from scipy.stats import beta

    size = max(mean * (1 - mean) / variance - 1, 1.0)
    low, high = beta.ppf([0.05, 0.95], mean * size, (1 - mean) * size)
    return float(low), float(high)

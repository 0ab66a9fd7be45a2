"""What a count of covered rows says about true coverage."""

import numpy as np
from numpy.typing import ArrayLike


def wilson_interval(covered: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A 95% confidence interval for the coverage of rows like these."""
    z = 1.959964
    centre = (covered + z * z / 2) / (rows + z * z)
    half = z * np.sqrt(covered * (rows - covered) / rows + z * z / 4) / (rows + z * z)
    return np.maximum(centre - half, 0), np.minimum(centre + half, 1)


def shortfall_p_value(
    covered: ArrayLike,
    rows: ArrayLike,
    target: ArrayLike,
    calibration_rows: ArrayLike,
    tolerance: float,
) -> np.ndarray:
    """The chance that a sound model covers this few rows, after forgiving `tolerance` of them.

    A sound model's true coverage is itself random, Beta distributed through its calibration rows,
    so the count is beta-binomial. A plain binomial would condemn most models on a large night.
    """
    from scipy.stats import beta, betabinom

    count, size, level, weight = np.broadcast_arrays(covered, rows, target, calibration_rows)
    count = np.minimum(count + np.floor(tolerance * size), size)
    a, b = level * (weight + 1.0), (1 - level) * (weight + 1.0)
    # Summing the exact law costs a term a row. For many rows a Beta of equal variance is as good.
    matched = (a + b) * (size - 1) / (a + b + size) + 1e-9
    p_values = np.array(beta.cdf((count + 0.5) / size, level * matched, (1 - level) * matched))
    exact = size <= 2000
    if exact.any():
        cases = np.column_stack([count[exact], size[exact], a[exact], b[exact]])
        distinct, position = np.unique(cases, axis=0, return_inverse=True)
        p_values[exact] = betabinom.cdf(*distinct.T)[position.ravel()]
    return p_values


def discoveries(p_values: np.ndarray, false_alarm_rate: float) -> np.ndarray:
    """Holm's procedure: the chance of even one false discovery stays within the rate."""
    order = np.argsort(p_values)
    passes = p_values[order] * np.arange(len(order), 0, -1) <= false_alarm_rate
    found = np.empty(len(order), bool)
    found[order] = np.logical_and.accumulate(passes)
    return found


def likely_coverage(a: int, b: int) -> tuple[float, float]:
    """The central 90% of a Beta(a, b) coverage."""
    from scipy.stats import beta

    low, high = beta.ppf([0.05, 0.95], a, b)
    return float(low), float(high)

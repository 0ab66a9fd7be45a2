"""Where a calibrated model's true coverage lies. Needs no Spark.

The k-th of n untied scores covers a Beta(k, n + 1 - k) share of new rows. With groups, a model's
coverage is a mix of such shares, which is taken as the Beta with the same mean and variance.
Some things cannot be read from the counts, such as how closely a key's rows move together. Each
answer to them is a *reading*, and the range spans all the readings. A backtest and adaptation
add one more: the coverage that they measured.
"""

from collections.abc import Iterator

import numpy as np

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.evidence import likely_coverage
from cqrspark.settings import Settings

# A mean stays this far inside (0, 1), which is the Beta's support.
_EDGE = 1e-12


def coverage_ranges(
    calibration: Calibration, settings: Settings
) -> dict[float, tuple[float, float]]:
    """Return for each level the lowest and highest true coverage that any reading finds likely."""
    ranges = {}
    for i, level in enumerate(settings.coverage):
        lows, highs = zip(*_readings(calibration, settings, i), strict=True)
        ranges[level] = min(lows), max(highs)
    return ranges


def _readings(
    calibration: Calibration, settings: Settings, i: int
) -> Iterator[tuple[float, float]]:
    """Yield the likely range of level `i`'s coverage under each reading."""
    rows, effective = calibration.rows, calibration.effective_rows
    # The mix's parts are the rows that take the pooled correction, and then each group.
    sizes = np.append(calibration.pooled_rows(i), rows[1:] * calibration.has_own(i))
    shares, evidence = sizes / rows[0], effective.astype(float)
    measured = None
    if sizes[0] and calibration.pooled_covered is not None:
        # Small groups may be unlike the rest, so only their own rows say how they are covered.
        measured = max(calibration.pooled_covered[i], 0.5) / (sizes[0] + 1)
        evidence[0] = min(sizes[0], effective[0])
    outside = (calibration.outside or 0) / rows[0]
    if calibration.measured is not None:
        mean, variance = calibration.measured[i]
        yield from _inside_bounds(mean, variance, outside, effective[0])

    for means in _mean_coverages(calibration, settings, i):
        means[0] = measured or means[0]
        means = np.clip(np.where(np.isnan(means), means[0], means), _EDGE, 1 - _EDGE)
        mean = shares @ means
        variance = np.square(shares) @ (means * (1 - means) / (evidence + 2))
        # Groups that share keys err together, and the shares are themselves estimates.
        variance = max(variance, mean * (1 - mean) / (effective[0] + 2))
        variance += shares @ np.square(means - mean) / effective[0]
        yield from _inside_bounds(mean, variance, outside, effective[0])


def _inside_bounds(
    mean: float, variance: float, outside: float, effective: int
) -> Iterator[tuple[float, float]]:
    """Yield the likely coverage once the share `outside` of the labels lies outside `bounds`.

    Such a label is missed, whether or not its score would have been.
    """
    for inside in (mean - outside, min(mean, 1 - outside)):
        yield likely_coverage(max(inside, _EDGE), variance + outside * (1 - outside) / effective)


def _mean_coverages(calibration: Calibration, settings: Settings, i: int) -> Iterator[np.ndarray]:
    """Yield each reading's mean coverages, as (1 + groups,), with NaN for no correction."""
    guarantee, tails = settings.guarantee, calibration.rule.shape[1]
    # A group that drew many rows by chance looks commoner than it is. If sizes are chance, a new
    # row finds its group as each calibration row finds its own without itself: one row smaller.
    for fewer in (0, 1) if calibration.groups else (0,):
        rows = np.append(calibration.rows[0], np.maximum(calibration.rows[1:] - fewer, 1))
        effective = np.minimum(calibration.effective_rows, rows)
        ranks = guarantee.ranks(rows, effective, calibration.working_levels)[i]
        among_keys = ranks * (effective / rows)
        # A key's rows are independent, nearly alike, or the same.
        for rank, size in (
            (ranks, rows),
            (among_keys, effective),
            (np.ceil(among_keys - 1e-9), effective),
        ):
            # Two tails miss different rows, which is exact when the band has a constant shape.
            yield np.where(ranks <= rows, 1 - tails * (1 - rank / (size + 1)), np.nan)

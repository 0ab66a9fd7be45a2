"""Summing up what a series' labels say, as it was known at an origin.

The labels are first cleared of their seasons, one after the other, by `seasons.py`. What is left
gives the level and the errors, by `smoothing.py`. A summary is a function of the labels alone.
"""

from typing import NamedTuple

import numpy as np

from cqrspark.kernel_cache import kernel
from cqrspark.transforms.series.seasons import PLANES, detrend, fill_profile, phase_count
from cqrspark.transforms.series.smoothing import (
    DECAYS,
    FIGURES,
    cut_spikes,
    describe,
    describe_labels,
    jumped_at,
    smooth,
    woken_at,
)

# Labels older than so many, or than three horizons, hardly count in those means and errors.
_SMOOTHED_LABELS = 256


class Summaries(NamedTuple):
    """What some series' labels say, each up to an origin of its own.

    Attributes:
        figures: (summaries, FIGURES). One without any label is all zeros.
        profiles: (summaries, phases, PLANES), with the seasons' phases one after the other.
        seasons: (summaries, seasons, 3).
    """

    figures: np.ndarray
    profiles: np.ndarray
    seasons: np.ndarray

    @classmethod
    def blank(cls, count: int, periods: np.ndarray) -> "Summaries":
        """So many summaries without any label."""
        width = sum(map(phase_count, periods))
        shapes = (count, FIGURES), (count, width, PLANES), (count, len(periods), 3)
        return cls(*map(np.zeros, shapes))


class CellArrays(NamedTuple):
    """The cells of a `LabelTable` as the kernel takes them. Each field is (cells,).

    Attributes:
        values: What is forecast of each cell.
        spreads: Empty if no cell has one.
    """

    steps: np.ndarray
    values: np.ndarray
    labels: np.ndarray
    spreads: np.ndarray


def summarize(
    cells: CellArrays,
    starts: np.ndarray,
    stops: np.ndarray,
    periods: np.ndarray,
    reliabilities: np.ndarray,
    horizon: int,
) -> Summaries:
    """Sum up the cells from each of `starts` to the one before its `stops`.

    Args:
        periods: The seasons' lengths in steps, ascending.
        reliabilities: For each, the `RELIABILITY` that series have as a rule.
        horizon: How many steps ahead rows are scored.
    """
    found = Summaries.blank(len(starts), periods)
    if len(starts):
        work = np.empty((7, max(int((stops - starts).max()), found.profiles.shape[1]) + 1))
        _summarize(cells, starts, stops, periods, reliabilities, horizon, work, found)
    return found


@kernel
def _summarize(
    cells: CellArrays,
    starts: np.ndarray,
    stops: np.ndarray,
    periods: np.ndarray,
    reliabilities: np.ndarray,
    horizon: int,
    work: np.ndarray,
    out: Summaries,
) -> None:
    bank = np.empty((4, len(DECAYS)))
    for row in range(len(starts)):
        start, stop, figures = starts[row], stops[row], out.figures[row]
        count = stop - start
        if count <= 0:
            continue
        steps, values = cells.steps[start:stop], work[0, :count]
        for i in range(count):
            values[i] = cells.values[start + i]
        cut_spikes(values)
        describe(steps, values, figures)
        first = 0
        for season in range(len(periods)):
            last = first + int(periods[season] + 0.5)
            profile, about = out.profiles[row, first:last], out.seasons[row, season]
            detrend(steps, values, periods[season], work[1], work[2])
            lag = max(min((horizon + 1) // 2, (last - first) // 2), 1)
            fill_profile(steps, periods[season], lag, reliabilities[season], work, profile, about)
            for i in range(count):
                values[i] -= work[2, i]
            first = last
        labels = cells.labels[start:stop]
        skipped = max(count - max(_SMOOTHED_LABELS, 3 * horizon), 0)
        skipped += max(woken_at(labels[skipped:]), jumped_at(values[skipped:], work[1], work[2]))
        describe_labels(labels[skipped:], figures)
        spreads = cells.spreads[start + skipped : stop]
        smooth(steps[skipped:], values[skipped:], spreads, horizon, bank, work[1], figures)

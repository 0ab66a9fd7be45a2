"""A series' kin: all the series, and those that share its store, its item or the like.

One noisy series shows a holiday badly, and a thousand show it well. So each label is measured
against its own series' past, and those deviations are averaged over a group at each step. That
makes one more series for each group, which is summed up like any other.
"""

from typing import NamedTuple

import numpy as np

from cqrspark.kernel_cache import kernel
from cqrspark.transforms.series.labels import LabelTable

# This is the id of the group of all series. The other groups' ids are their hashes, of 32 bits.
ALL_SERIES = 2**32
# Deviations are summed as whole numbers of this size, so that no order of summing matters.
_UNIT = 2.0**-12
# A deviation is cut to so many times its series' usual one.
_FARTHEST = 6.0


class KinSums(NamedTuple):
    """Deviations summed by group and step. Each field is whole numbers of (sums,)."""

    group: np.ndarray
    step: np.ndarray
    total: np.ndarray
    series: np.ndarray

    @classmethod
    def of(cls, table: LabelTable, values: np.ndarray, groupings: int, life: float) -> "KinSums":
        """Sum up a table, for all series together and for its first so many `groupings`.

        Args:
            values: What is forecast of each cell.
            life: The half-life, in labels, of the mean that a deviation is measured from.
        """
        deviations = np.empty(len(values))
        _deviations(values, table.starts, table.stops, 0.5 ** (1 / life), deviations)
        has_past = ~np.isnan(deviations)
        totals, owners = np.rint(deviations[has_past] / _UNIT), table.owners[has_past]
        steps, when = _numbered(table.steps[has_past].astype(np.int64))
        parts = []
        for groups in (np.full(len(table.ids), ALL_SERIES), *table.groups.T[:groupings]):
            names, which = np.unique(groups.astype(np.int64), return_inverse=True)
            cells, cell = _numbered(which[owners] * len(steps) + when)
            sums = np.bincount(cell, totals).astype(np.int64), np.bincount(cell)
            parts.append((names[cells // len(steps)], steps[cells % len(steps)], *sums))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def means(self) -> LabelTable:
        """Each group's mean deviations, as series. A mean of few is drawn towards 0."""
        order = np.lexsort([self.step, self.group])
        group, step, total, series = (each[order] for each in self)
        means = (total * _UNIT / (series + 1)).astype(np.float32)
        return LabelTable.of(group, np.empty((len(group), 0)), 2 * step, means)


def _numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct whole numbers, and each value's place among them. Close ones need no sort."""
    if not len(values) or np.ptp(values) > 4 * len(values):
        return np.unique(values, return_inverse=True)
    shifted = values - values.min()
    occurs = np.bincount(shifted) > 0
    return np.flatnonzero(occurs) + values.min(), (np.cumsum(occurs) - 1)[shifted]


@kernel
def _deviations(
    values: np.ndarray, starts: np.ndarray, stops: np.ndarray, decay: float, out: np.ndarray
) -> None:
    """Each value less its series' mean before it, over the mean size of that. NaN for a first."""
    for series in range(len(starts)):
        mean, weight, sizes = values[starts[series]], 1.0, 0.0
        out[starts[series]] = np.nan
        for i in range(starts[series] + 1, stops[series]):
            deviation = values[i] - mean
            sizes = decay * sizes + abs(deviation)
            out[i] = min(max(deviation * weight / sizes, -_FARTHEST), _FARTHEST) if sizes else 0.0
            weight = decay * weight + 1
            mean += deviation / weight

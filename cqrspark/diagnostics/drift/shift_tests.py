"""Every kind of drift is a set of values whose share of the rows rose. Is that more than luck?

The functions take the counts of one histogram's cells, or of many along the last axis.
"""

from typing import NamedTuple

import numpy as np

from cqrspark.diagnostics.drift.profile import FIRST_CODE, MISSING, NEW, Histogram


class ShiftTest(NamedTuple):
    before: np.ndarray  # the set's share in training
    now: np.ndarray
    evidence: np.ndarray  # luck gives as much with a chance of about exp(-evidence)

    @property
    def size(self) -> np.ndarray:
        return self.now - self.before


def missing(histogram: Histogram, counts: np.ndarray) -> ShiftTest:
    return _rise(histogram.counts, counts, np.arange(counts.shape[-1]) == MISSING)


def unknown(histogram: Histogram, counts: np.ndarray) -> ShiftTest:
    """Categories that are new, or numbers outside the range, among the values that are there."""
    cells = np.arange(1, counts.shape[-1])
    chosen = cells == NEW if histogram.edges is None else (cells == 1) | (cells == cells[-1])
    return _rise(histogram.counts[1:], counts[..., 1:], chosen & (len(cells) > 1))


def distribution(histogram: Histogram, counts: np.ndarray) -> ShiftTest:
    """The set that rose most: of known categories, or of the numbers on one side of an edge.

    So its size is the total variation distance, or that of Kolmogorov and Smirnov.
    """
    first = FIRST_CODE if histogram.edges is None else 1
    before, now = histogram.counts[first:], counts[..., first:]
    gaps, cells = _shares(now) - _shares(before), np.arange(len(before))
    if histogram.edges is None:
        chosen, sets = gaps > 0, 2.0 ** len(cells)
    else:
        under = np.cumsum(gaps, axis=-1)
        edge = np.abs(under).argmax(axis=-1, keepdims=True)
        chosen, sets = (cells <= edge) == (np.take_along_axis(under, edge, -1) > 0), 2 * len(cells)
    rise = _rise(before, now, chosen)
    return rise._replace(evidence=rise.evidence - np.log(sets))


def _shares(counts: np.ndarray) -> np.ndarray:
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)


def _rise(before: np.ndarray, now: np.ndarray, chosen: np.ndarray) -> ShiftTest:
    """The evidence is the log of the likelihood ratio of two shares to one."""
    (k, m), (j, n) = (((each * chosen).sum(axis=-1), each.sum(axis=-1)) for each in (before, now))
    evidence = _log_likelihood(k, m) + _log_likelihood(j, n) - _log_likelihood(k + j, m + n)
    return ShiftTest(k / np.maximum(m, 1), j / np.maximum(n, 1), evidence)


def _log_likelihood(inside: np.ndarray, rows: np.ndarray) -> np.ndarray:
    parts = np.array([inside, rows - inside])
    return (parts * np.log(np.maximum(parts, 1) / np.maximum(rows, 1))).sum(axis=0)

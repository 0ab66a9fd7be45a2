"""Every kind of drift is a set of values whose share of the rows rose. Is that more than luck?

The functions take the counts of one histogram's cells, or of many along the last axis.
"""

from typing import NamedTuple

import numpy as np

from cqrspark.diagnostics.drift.profile import FIRST_CODE, MISSING, NEW, Histogram


class ShiftTest(NamedTuple):
    """How the share of the rows in one set of values has changed.

    Attributes:
        before: The set's share of the training rows.
        now: Its share of the new rows.
        evidence: Luck gives such a change with a chance of about exp(-evidence).
    """

    before: np.ndarray
    now: np.ndarray
    evidence: np.ndarray

    @property
    def size(self) -> np.ndarray:
        """By how much the share rose. It is negative if the share fell."""
        return self.now - self.before


def missing(histogram: Histogram, counts: np.ndarray) -> ShiftTest:
    """Test the share of missing values."""
    return _test(histogram.counts, counts, np.arange(counts.shape[-1]) == MISSING)


def unknown(histogram: Histogram, counts: np.ndarray) -> ShiftTest:
    """Test the share of new categories, or of numbers outside the range, among present values."""
    cells = np.arange(1, counts.shape[-1])
    chosen = cells == NEW if histogram.edges is None else (cells == 1) | (cells == cells[-1])
    return _test(histogram.counts[1:], counts[..., 1:], chosen & (len(cells) > 1))


def distribution(histogram: Histogram, counts: np.ndarray) -> ShiftTest:
    """Test the set that rose most: of known categories, or of numbers on one side of an edge.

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
    shift = _test(before, now, chosen)
    return shift._replace(evidence=shift.evidence - np.log(sets))


def _shares(counts: np.ndarray) -> np.ndarray:
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)


def _test(before: np.ndarray, now: np.ndarray, chosen: np.ndarray) -> ShiftTest:
    """The evidence is the log of the likelihood ratio of two shares to one."""
    (k, m), (j, n) = (((each * chosen).sum(axis=-1), each.sum(axis=-1)) for each in (before, now))
    evidence = _log_likelihood(k, m) + _log_likelihood(j, n) - _log_likelihood(k + j, m + n)
    return ShiftTest(k / np.maximum(m, 1), j / np.maximum(n, 1), evidence)


def _log_likelihood(inside: np.ndarray, rows: np.ndarray) -> np.ndarray:
    parts = np.array([inside, rows - inside])
    return (parts * np.log(np.maximum(parts, 1) / np.maximum(rows, 1))).sum(axis=0)

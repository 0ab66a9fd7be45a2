"""Snapping a band's edges to tied labels, so that a tiny error does not decide their coverage.

Half of a shop's days may sell nothing. One model puts their lower edge at 0 and the next at 0.0004,
so a correction that covers every zero for the first covers none for the second. An edge that is
near a tied label is therefore put on it, in calibration and in scoring alike.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cqrspark.storable import check_array, storable

# The least or the greatest label is a limit if this share of the rows has it, and at least so many
# rows, as in `LabelScale`.
_LIMIT_SHARE, _LIMIT_ROWS = 0.005, 3
# A rarer label between the limits moves coverage too little to matter.
_INNER_SHARE = 0.05
# A tied label's gap is the distance to the nearest so many of the other labels. For counts it is 1.
_NEAREST_SHARE = 0.01
# An edge is near a tied label within so many gaps. Learners blur a limit most, since so many labels
# pile up there.
_LIMIT_REACH, _INNER_REACH = 0.5, 0.05
# Rows differ in scale, so this share of a row's own band is near a limit too.
_WIDTH_REACH = 0.05


@storable("tied_labels")
@dataclass(frozen=True)
class TiedLabels:
    """The values that many training labels share.

    An edge within a value's *reach*, which is in the label's unit, is moved onto that value.

    Attributes:
        is_whole: Whether every label is a whole number. Every whole number then counts as tied.
        limits: The least and the greatest label, or an infinity where that one is not tied.
        limit_reaches: The reaches of those two.
        inner: The other tied labels. There are none if `is_whole`.
        inner_reaches: Their reaches.
    """

    is_whole: bool
    limits: np.ndarray
    limit_reaches: np.ndarray
    inner: np.ndarray
    inner_reaches: np.ndarray

    def __post_init__(self) -> None:
        check_array(self.limits, np.float64, (2,), "tied labels")
        check_array(self.limit_reaches, np.float64, (2,), "tied labels")
        check_array(self.inner, np.float64, (None,), "tied labels")
        check_array(self.inner_reaches, np.float64, self.inner.shape, "tied labels")

    @classmethod
    def none(cls, is_whole: bool = False) -> "TiedLabels":
        """Make one with no tied limits, and no ties but the whole numbers if `is_whole`."""
        reaches = np.full(2, _LIMIT_REACH * is_whole)
        return cls(is_whole, np.array([-np.inf, np.inf]), reaches, np.empty(0), np.empty(0))

    @classmethod
    def learn(cls, label: np.ndarray) -> "TiedLabels | None":
        """Find the ties in the training labels, (rows,), or None if they have none to snap to."""
        values, counts = np.unique(label, return_counts=True)
        is_whole = bool((values == np.rint(values)).all())
        is_limit = counts[[0, -1]] >= max(_LIMIT_ROWS, _LIMIT_SHARE * len(label))
        is_common = counts >= max(_LIMIT_ROWS, _INNER_SHARE * len(label))
        inner = values[:0] if is_whole else values[is_common]
        if not (is_whole or is_limit.any() or len(inner)):
            return None

        def gaps(tied: np.ndarray) -> np.ndarray:
            if is_whole or len(values) == 1:
                return np.full(len(tied), float(is_whole))
            distances = (np.abs(label[label != value] - value) for value in tied)
            return np.array([np.quantile(each, _NEAREST_SHARE) for each in distances])

        limits = np.where(is_limit, values[[0, -1]], [-np.inf, np.inf])
        reaches = _LIMIT_REACH * gaps(values[[0, -1]])
        return cls(is_whole, limits, reaches, inner, _INNER_REACH * gaps(inner))

    @cached_property
    def mirrored(self) -> "TiedLabels":
        """The ties of the negated label, whose lower edges are this label's upper edges."""
        limits, reaches = -self.limits[::-1], self.limit_reaches[::-1]
        return TiedLabels(self.is_whole, limits, reaches, -self.inner, self.inner_reaches)

    def snapped(self, low: np.ndarray, width: np.ndarray, lowest: np.ndarray | float) -> np.ndarray:
        """Lower edges, each moved onto a tied label that it is near. Their order is kept.

        Args:
            low: The edges, with the rows on the last axis.
            width: Each row's band's width.
            lowest: Each row's own lower limit, or -inf.
        """
        if self.is_whole:
            nearest = np.rint(low)
            low = np.where(np.abs(low - nearest) <= _INNER_REACH, nearest, low)
        for value, reach in zip(self.inner, self.inner_reaches, strict=True):
            low = np.where(np.abs(low - value) <= reach, value, low)
        limit, near = self._near_limit(width, lowest)
        return np.where(low <= near, np.minimum(low, limit), low)

    def held(
        self,
        lower: np.ndarray,
        low: np.ndarray,
        width: np.ndarray,
        lowest: np.ndarray | float,
    ) -> np.ndarray:
        """Lower bounds that stay on the limit, where a correction has lifted them by only a hair.

        `low` are the `snapped` edges that they were corrected from.
        """
        limit, near = self._near_limit(width, lowest)
        return np.where((low <= limit) & (lower <= near), np.minimum(lower, limit), lower)

    def _near_limit(
        self, width: np.ndarray, lowest: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's lower limit, and the greatest value that is near it."""
        limit = np.maximum(self.limits[0], lowest)
        return limit, limit + np.maximum(self.limit_reaches[0], _WIDTH_REACH * width)

"""Label values that many rows share, such as counts or a zero.

A learner's quantiles are smooth, and put such a value's probability around it. So each value owns a
*span*, halfway to its neighbours. In calibration a tied label is spread over its span, and a
threshold inside a span is moved to its edge. P(y > 2) and P(y > 2.7) are then the same for a count.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cqrspark.storable import check_array, storable

# The driver collects only so many distinct labels, the commonest first.
LOOKED_AT = 5000
# A value with a smaller share of the rows moves no probability by much, and is not tied.
_LEAST_SHARE = 0.001
# `PlaceShares` cuts the places at so many quantiles, and refines their masses for so many rounds.
_CELLS, _ROUNDS = 64, 200


@storable("ties")
@dataclass(frozen=True)
class Ties:
    """The tied values, each with its span. Labels that are spread over their spans are *smooth*.

    Attributes:
        spans: The lower edges, the values and the upper edges, as (3, values), ascending.
    """

    spans: np.ndarray

    def __post_init__(self) -> None:
        check_array(self.spans, np.float64, (3, None), "tied labels")

    @classmethod
    def of(cls, values: np.ndarray, counts: np.ndarray, rows: int) -> "Ties":
        """Find the ties among distinct labels, given how many of all the `rows` have each."""
        order = np.argsort(values)
        values, counts = values[order], counts[order]
        edges = np.concatenate([[-np.inf], values[:-1] / 2 + values[1:] / 2, [np.inf]])
        is_tied = counts >= max(2, _LEAST_SHARE * rows)
        return cls(np.array([edges[:-1], values, edges[1:]])[:, is_tied].copy())

    @classmethod
    def spread(cls, label: np.ndarray, every: np.ndarray, seed: int) -> np.ndarray:
        """Move each tied label to a random point of its span, so that a learner sees no ties.

        The ties are found in `every`, which holds all the training labels, and `label` among them.
        """
        ties = cls.of(*np.unique(every, return_counts=True), len(every))
        low, high = ties.under(label), ties.up_to(label)
        # An outermost value reaches as far out as a like share of the other labels reaches in.
        for edges, sign in ((low, 1), (high, -1)):
            outermost = (sign * every).min()
            share = np.mean(sign * every == outermost)
            inner = np.quantile(sign * every, share + min(share, (1 - share) / 2))
            edges[np.isinf(edges)] = sign * (2 * outermost - inner)
        return low + (high - low) * np.random.default_rng([seed, 2]).random(len(label))

    def _around(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The span that holds each value, and whether one does."""
        spans = np.column_stack([self.spans, [np.nan] * 3])
        found = spans[:, np.searchsorted(self.spans[2], values)]
        return found, found[0] <= values

    def up_to(self, thresholds: np.ndarray) -> np.ndarray:
        """The smooth thresholds that stand for y <= threshold."""
        (low, value, high), inside = self._around(thresholds)
        return np.where(inside, np.where(thresholds < value, low, high), thresholds)

    def under(self, thresholds: np.ndarray) -> np.ndarray:
        """The smooth thresholds that stand for y < threshold."""
        (low, value, high), inside = self._around(thresholds)
        return np.where(inside, np.where(thresholds <= value, low, high), thresholds)

    def labels(self, smooth: np.ndarray) -> np.ndarray:
        """Turn smooth values back into labels: one inside a span becomes that span's value."""
        (_, value, _), inside = self._around(smooth)
        return np.where(inside, value, smooth)


class PlaceShares(NamedTuple):
    """The distribution function of the labels' places, linear between its edges.

    Attributes:
        edges: Some places, ascending.
        shares: The probability up to each edge.
    """

    edges: np.ndarray
    shares: np.ndarray

    @classmethod
    def learn(
        cls, low: np.ndarray, high: np.ndarray, start: np.ndarray, weights: np.ndarray
    ) -> "PlaceShares":
        """Estimate it by expectation maximization, from places known only to lie in a range.

        Args:
            low: Each row's least possible place, (rows,).
            high: Its greatest possible place.
            start: A first guess between the two.
            weights: The rows' weights.
        """
        weights, ends = weights / weights.sum(), np.append(low, high)
        cuts, ends = np.linspace(0, 1, _CELLS + 1), ends[np.isfinite(ends)]
        # Each cell holds some of the guesses, and they are finest where the ranges end.
        edges = np.unique([np.quantile(each, cuts) for each in (start, np.append(ends, start[0]))])
        if len(edges) < 2:
            return cls(edges, np.ones(1))
        own = np.clip(np.searchsorted(edges, start) - 1, 0, len(edges) - 2)
        # This is the part of each cell that lies in each row's range, as (rows, cells).
        inside = np.minimum(high[:, None], edges[1:]) - np.maximum(low[:, None], edges[:-1])
        inside = np.clip(inside / np.diff(edges), 0, 1)
        # The range of an untied label has no width, and still has to count in its cell.
        inside[np.arange(len(own)), own] += 1e-9
        masses = np.bincount(own, weights, len(edges) - 1) + 1e-9
        # Unlike BLAS, einsum sums in one order on any machine.
        for _ in range(_ROUNDS):
            reached = np.einsum("rc,c->r", inside, masses)
            masses = masses * np.einsum("rc,r->c", inside, weights / reached) + 1e-12
        return cls(edges, np.append(0, np.cumsum(masses) / masses.sum()))

    def between(self, low: np.ndarray, high: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Draw a place for each row from `low` to `high`, by its uniform draw between 0 and 1."""
        first, last = (np.interp(end, *self) for end in (low, high))
        places = np.interp(first + draws * (last - first), self.shares, self.edges)
        return np.clip(places, low, high)

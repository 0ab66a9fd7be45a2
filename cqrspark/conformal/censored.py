"""The distribution of places, where a tied label only says that its place lies in a range.

Spreading such a label evenly over its range trusts the learner's odds inside it. With 96% zeros,
that overstates the chance of a claim by a quarter. Turnbull's (1976) estimate instead spreads each
label as the other rows' places lie.
"""

from typing import NamedTuple

import numpy as np

_CELLS, _ROUNDS = 64, 200


class PlaceShares(NamedTuple):
    """A distribution function, linear between its edges."""

    edges: np.ndarray
    shares: np.ndarray

    @classmethod
    def learn(
        cls, low: np.ndarray, high: np.ndarray, start: np.ndarray, weights: np.ndarray
    ) -> "PlaceShares":
        """From each row's range of places, a first guess inside it, and its weight."""
        weights, ends = weights / weights.sum(), np.append(low, high)
        cuts, ends = np.linspace(0, 1, _CELLS + 1), ends[np.isfinite(ends)]
        # Each cell holds some of the guesses, and they are finest where the ranges end.
        edges = np.unique([np.quantile(each, cuts) for each in (start, np.append(ends, start[0]))])
        if len(edges) < 2:
            return cls(edges, np.ones(1))
        own = np.clip(np.searchsorted(edges, start) - 1, 0, len(edges) - 2)
        # (rows, cells): the part of each cell that lies in the row's range.
        inside = np.minimum(high[:, None], edges[1:]) - np.maximum(low[:, None], edges[:-1])
        inside = np.clip(inside / np.diff(edges), 0, 1)
        inside[np.arange(len(own)), own] += 1e-9  # an untied label has a range of no width
        masses = np.bincount(own, weights, len(edges) - 1) + 1e-9
        for _ in range(_ROUNDS):  # einsum, unlike BLAS, sums in one order on any machine
            reached = np.einsum("rc,c->r", inside, masses)
            masses = masses * np.einsum("rc,r->c", inside, weights / reached) + 1e-12
        return cls(edges, np.append(0, np.cumsum(masses) / masses.sum()))

    def between(self, low: np.ndarray, high: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Places that divide the probability from `low` to `high` in the ratio of `draws`."""
        first, last = (np.interp(end, *self) for end in (low, high))
        places = np.interp(first + draws * (last - first), self.shares, self.edges)
        return np.clip(places, low, high)

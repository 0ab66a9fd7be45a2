"""A row's predicted quantiles as a line, on which every label has a *place*.

With the knots 10, 20 and 40, the label 15 has the place 0.5, and 30 has 1.5. The place is the
conformity score of one-sided bounds and of the predictive distribution. It rises with the label
in every row, so two corrections can never give bounds that cross.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Beyond the outermost knot, so many places reach as far as that knot lies from the median.
_PLACES_PER_SIDE = 4
# One side may have no width at all, so it counts as at least the whole range divided by this.
_NARROWEST_SIDE = 16


@dataclass(frozen=True)
class Curve:
    """Each row's predicted quantiles, joined by straight lines and continued past both ends.

    Attributes:
        knots: The quantiles in the label's unit, (probabilities, rows), ascending in each row.
        probabilities: The knots' probabilities. They are symmetric about 0.5, and include it.
        flat_unit: How far one place reaches in a row whose knots are all equal.
        limits: The least and the greatest label. A knot past one stands for a label at it.
    """

    knots: np.ndarray
    probabilities: np.ndarray
    flat_unit: float = 1.0
    limits: tuple[float, float] = (-np.inf, np.inf)

    @property
    def last(self) -> int:
        """The place of the last knot. That of the first is 0."""
        return len(self.knots) - 1

    @cached_property
    def limited(self) -> "Curve":
        """The curve with its knots clipped to the `limits`."""
        return Curve(np.clip(self.knots, *self.limits), self.probabilities, self.flat_unit)

    @cached_property
    def mirrored(self) -> "Curve":
        """The curve of the negated label."""
        return Curve(-self.knots[::-1], self.probabilities, self.flat_unit)

    @cached_property
    def _tail_units(self) -> np.ndarray:
        """How far one place reaches below the first knot, and above the last."""
        low, middle, high = self.knots[[0, self.last // 2, -1]]
        sides = np.maximum([middle - low, high - middle], (high - low) / _NARROWEST_SIDE)
        sides = sides / _PLACES_PER_SIDE
        return np.where(sides > 0, sides, self.flat_unit)

    def values(self, places: np.ndarray) -> np.ndarray:
        """The labels at `places`, whose last axis holds the rows, or one place for all rows."""
        inside = np.clip(places, 0, self.last)
        left, rows = np.minimum(inside.astype(int), self.last - 1), np.arange(self.knots.shape[1])
        low, high = self.knots[left, rows], self.knots[left + 1, rows]
        between = np.minimum(low + (inside - left) * (high - low), high)
        between = np.where(inside == self.last, high, between)
        return between + (places - inside) * np.where(places < 0, *self._tail_units)

    def places(self, label: np.ndarray) -> np.ndarray:
        """The least places whose `values`, as rounded, reach the labels."""
        under, rows = (self.knots < label).sum(axis=0), np.arange(len(label))
        left = np.maximum(under - 1, 0)
        low, high = self.knots[left, rows], self.knots[np.minimum(under, self.last), rows]
        units = np.select([under == 0, under > self.last], list(self._tail_units), high - low)
        with np.errstate(over="ignore"):
            places = left + (label - low) / units
            raise_by = np.spacing(np.clip(np.abs(places), 1, 1e300))
            while (short := self.values(places) < label).any():
                places = np.where(short, np.maximum(places, -1e300) + raise_by, places)
                raise_by = raise_by * 2
        return places

    def last_places(self, label: np.ndarray) -> np.ndarray:
        """The greatest places of the labels. They differ from `places` where knots are tied."""
        return self.last - self.mirrored.places(-label)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean and deviation, summed knot by knot so that no other row matters."""
        edges = (self.probabilities[1:] + self.probabilities[:-1]) / 2
        shares, knots = np.diff([0, *edges, 1]), self.limited.knots
        middle = knots[self.last // 2]
        pairs = list(zip(shares, knots - middle, strict=True))
        shift = sum((share * knot for share, knot in pairs), np.zeros(len(middle)))
        variance = sum((share * (knot - shift) ** 2 for share, knot in pairs), 0 * shift)
        return middle + shift, np.sqrt(variance)

    def between(self, low: np.ndarray, high: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Draw a place for each row from `low` to `high`, evenly in predicted probability.

        `draws` are uniform between 0 and 1. All arrays are (rows,).
        """
        tail, steps = self.probabilities[0], np.arange(self.last + 1)

        def probability(places: np.ndarray) -> np.ndarray:
            inside = np.clip(places, 0, self.last)
            beyond = tail - tail / (1 + np.abs(places - inside))
            return np.interp(inside, steps, self.probabilities) + np.sign(places) * beyond

        drawn = probability(low) + draws * (probability(high) - probability(low))
        beyond = np.maximum(tail / np.maximum(np.minimum(drawn, 1 - drawn), 1e-300) - 1, 0)
        places = np.interp(drawn, self.probabilities, steps) + np.sign(drawn - 0.5) * beyond
        return np.clip(places, low, high)

"""What a series is taken to be before its first label: like those that share its groups.

A series' mean is the sum of an effect for each of its groups, such as its store and its item.
Each effect is drawn towards 0 as far as it rests on few series. For labels that are never negative
this is done on the log scale, so that a large store multiplies each item's sales.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cqrspark.lookup import Lookup
from cqrspark.storable import check, check_array, storable
from cqrspark.transforms.series.labels import LabelTable

# A series' mean is that of the first number of its latest labels, since it may have a trend. Its
# variance about that mean is measured on the second.
_LATEST_LABELS, RECENT_LABELS = 8, 32
# Each grouping's effects are fitted to what the others leave, so many times in turn.
_ROUNDS = 3
# The variance within a series is measured in at most so many ranges of the mean, of so many series.
_MOST_RANGES, _SERIES_PER_RANGE = 10, 20
# A new series' values follow Student's law with so many degrees of freedom, for its longer tails.
DEGREES_OF_FREEDOM = 8


@storable("series_prior")
@dataclass(frozen=True)
class SeriesPrior:
    """The mean and the variance of a new series' values.

    Attributes:
        mean: The mean of all series.
        groups: The known groups of all groupings, (groups,).
        effects: For each, its effect and the variance that remains of that, (groups + 1, 2). The
            last row is for an unknown group, and is zeros.
        unknown: For each grouping, the variance of an unknown group's effect.
        between: The variance between series that share all their groups.
        within: Some series' means, ascending, and the variance within such series, (2, ranges).
    """

    mean: float
    groups: np.ndarray
    effects: np.ndarray
    unknown: np.ndarray
    between: float
    within: np.ndarray

    def __post_init__(self) -> None:
        check_array(self.groups, np.int64, (None,), "series")
        check_array(self.effects, np.float64, (len(self.groups) + 1, 2), "series")
        check_array(self.unknown, np.float64, (None,), "series")
        check_array(self.within, np.float64, (2, None), "series")
        check(self.between > 0 and self.within.size, "series")

    @classmethod
    def learn(cls, table: LabelTable, values: np.ndarray, is_log: bool) -> "SeriesPrior":
        """Learn from each series' `RECENT_LABELS`, whose `values` are (cells,)."""
        owners, count = table.owners, len(table.ids)
        is_latest = np.arange(len(values)) >= table.stops[owners] - _LATEST_LABELS
        means = np.bincount(owners, values * is_latest) / np.bincount(owners, is_latest)
        variances = np.bincount(owners, np.square(values - means[owners])) / table.counts
        if table.spreads is not None and not is_log:
            variances += np.bincount(owners, np.square(table.spreads, dtype=float)) / table.counts
        parts = np.array_split(
            np.argsort(means), np.clip(count // _SERIES_PER_RANGE, 1, _MOST_RANGES)
        )
        within = np.array([[means[part].mean(), variances[part].mean()] for part in parts]).T

        mean = float(means.mean())
        numbered = [np.unique(each, return_inverse=True) for each in table.groups.T]
        left, effects = means - mean, [np.zeros((len(names), 2)) for names, _ in numbered]
        between, unknown = float(left.var()), np.zeros(len(numbered))
        for _ in range(_ROUNDS):
            for i, (_, which) in enumerate(numbered):
                left = left + effects[i][which, 0]
                effects[i], unknown[i], between = _effects(left, which)
                left = left - effects[i][which, 0]
        # A few series say little of the next, and one says nothing.
        between = between * _few_factor(count) if count > 1 else 1.0 if is_log else mean**2
        between = max(between, 1e-12 * (mean**2 or 1.0))
        groups = np.concatenate([np.empty(0), *(names for names, _ in numbered)]).astype(np.int64)
        every = np.concatenate([*effects, np.zeros((1, 2))])
        return cls(mean, groups, every, unknown, between, within.copy())

    def moments(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation, each (rows,), for rows in `groups` of (rows, groupings)."""
        means, variances = np.full(len(groups), self.mean), np.full(len(groups), self.between)
        for own, unknown in zip(groups.T, self.unknown, strict=True):
            places = self._lookup.places(own.astype(np.int64))
            means += self.effects[places, 0]
            variances += np.where(places < 0, unknown, self.effects[places, 1])
        return means, np.sqrt(variances + np.interp(means, *self.within))

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.groups)


def _effects(values: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, float, float]:
    """One grouping as a random effect, by the method of moments.

    Returns:
        Its part of `SeriesPrior.effects`, the variance of an unknown group's effect, and the
        variance within a group.
    """
    sizes = np.bincount(which)
    means = np.bincount(which, values) / sizes
    if len(sizes) == len(values):  # Groups of one series cannot be told from noise.
        return np.zeros((len(sizes), 2)), 0.0, float(values.var())
    within = np.square(values - means[which]).sum() / (len(values) - len(sizes))
    variance = max(np.square(means).mean() - (within / sizes).mean(), 0.0)
    trust = sizes * variance / np.maximum(sizes * variance + within, 1e-300)
    effects = np.column_stack([trust * means, (1 - trust) * variance])
    return effects, variance * _few_factor(max(len(sizes), 2)), float(within)


def _few_factor(count: int) -> float:
    """The factor on a variance that rests on so many values, for its next value's 90% interval."""
    from scipy.stats import t

    longer = t.ppf(0.95, min(count - 1, DEGREES_OF_FREEDOM)) / t.ppf(0.95, DEGREES_OF_FREEDOM)
    return round(float(longer**2 * (count + 1) / (count - 1)), 9)

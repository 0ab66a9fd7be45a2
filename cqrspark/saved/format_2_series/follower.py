"""The rule by which every series is followed, and the columns that it gives a learner."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cqrspark.data.encoding import Encoding
from cqrspark.learners.rounding import rounded
from cqrspark.saved.format_2_series.kernel import COUNT, FAST, MEAN, SLOW
from cqrspark.saved.format_2_series.memory import Memory
from cqrspark.saved.format_2_series.pooling import SeriesPool
from cqrspark.storable import check, storable
from cqrspark.transforms.series.effects import Effects
from cqrspark.transforms.series.reader import series_ids
from cqrspark.transforms.target import Target

# Values are clipped here, since their squares have to be finite.
MAX_VALUE = 1e140
# Maturity stops at the first number, so that all long series look alike. Headroom stops at so many
# scales, where zero is out of an error's reach.
_MAX_MATURITY, _MAX_HEADROOM = 4, 8


class Reading(NamedTuple):
    """What a `Follower` reads from some rows.

    Attributes:
        ids: A hash of each row's series, (rows,).
        times: Each row's time, or NaN.
        effects: What the features add to each row's target.
        features: The matrix of the follower's own encoding, (rows, columns).
    """

    ids: np.ndarray
    times: np.ndarray
    effects: np.ndarray
    features: np.ndarray


@storable("follower")
@dataclass(frozen=True)
class Follower:
    """How a series' labels become its level and scale.

    What is followed is the *value*: the label or its log, less `point_col` and the effects.

    Attributes:
        names: The features that name a series.
        encoding: The encoding of the features that give the time, any point and any effects.
        time_column: The column of that encoding's matrix that holds the time.
        target: Whether the log is followed, and whether `point_col` is taken off.
        memory: How quickly a series forgets.
        effects: What the features add to the label, if taking that off helps.
        identity: How texts in `names` are matched. Format 2 has none, which means "exact".
    """

    names: tuple[str, ...]
    encoding: Encoding
    time_column: int
    target: Target
    memory: Memory
    effects: Effects | None = None
    identity: str | None = None

    def __post_init__(self) -> None:
        check(self.names and 0 <= self.time_column < len(self.encoding.categories), "series")

    @property
    def inputs(self) -> list[str]:
        """The names of all the features that it reads."""
        return [*dict.fromkeys([*self.names, *(f.name for f in self.encoding.features)])]

    def ids(self, columns: Mapping[str, Any]) -> np.ndarray:
        """Each row's series, from the features' Arrow forms by name."""
        return series_ids([columns[name] for name in self.names], self.identity or "exact")

    def read(self, columns: Mapping[str, Any]) -> Reading:
        """Read the rows' series, times and effects from the features' Arrow forms, by name."""
        features = self.encoding.matrix(columns)
        effects = self.effects.predict(features) if self.effects else np.zeros(len(features))
        return Reading(self.ids(columns), features[:, self.time_column], effects, features)

    def values(self, reading: Reading, label: np.ndarray) -> np.ndarray:
        """The value that each row's label gives its series, (rows,)."""
        values = self.target.of(reading.features, label) - reading.effects
        return np.clip(values, -MAX_VALUE, MAX_VALUE)

    def columns(self, states: np.ndarray, times: np.ndarray, pool: SeriesPool) -> np.ndarray:
        """The `SERIES_COLUMNS`, as (columns, rows), from each row's state and time.

        `level` is the expected value, still without the effects, and `scale` the size of its error
        that far ahead. `maturity` grows with the log of the series' count of labels, and is 0 for a
        new one. `momentum` is the fast mean less the slow one, and `headroom` the level, both in
        scales. `inverse_scale` is the pool's least scale over the series' own.
        """
        memory, steps = self.memory, self.memory.steps(times)
        levels, scales = pool.levels(states, memory.expected(states, steps)), pool.scales(states)
        is_new = states[:, FAST + COUNT] == 0
        columns = [
            np.where(is_new, pool.centre, levels),
            np.where(is_new, pool.spread, scales * memory.widening(states, steps)),
            # Maturity is coarse, or trees would tell the time by it.
            np.where(
                is_new, 0, np.minimum(np.floor(np.log2(1 + states[:, SLOW + COUNT])), _MAX_MATURITY)
            ),
            (states[:, FAST + MEAN] - states[:, SLOW + MEAN]) / scales,
            # The distance to zero shapes a count's errors.
            np.zeros(len(times))
            if pool.is_log
            else np.clip(levels / scales, -_MAX_HEADROOM, _MAX_HEADROOM),
            1 / scales * pool.least,
        ]
        return np.array([columns[0], *map(rounded, columns[1:])])

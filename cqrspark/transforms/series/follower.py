"""The rule by which every series is followed, and the columns that it gives a learner."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import doubles
from cqrspark.data.text.hashing import identities, row_hashes
from cqrspark.learners.rounding import rounded
from cqrspark.storable import check, storable
from cqrspark.transforms.series.columns import SERIES_COLUMNS
from cqrspark.transforms.series.effects import Effects
from cqrspark.transforms.series.kernel import COUNT, FAST, MEAN, SLOW
from cqrspark.transforms.series.memory import Memory
from cqrspark.transforms.series.pooling import SeriesPool
from cqrspark.transforms.target import Target

FARTHEST = 1e140  # its square has to be finite


class Reading(NamedTuple):
    """Of some rows."""

    ids: np.ndarray
    times: np.ndarray
    effects: np.ndarray
    features: np.ndarray


def series_ids(columns: list[Any], identity: str) -> np.ndarray:
    """From the Arrow forms of `series_cols`. Saved models depend on it."""
    texts = pa.string(), pa.large_string()
    values = [
        identities(each, identity) if each.type in texts else doubles(each) for each in columns
    ]
    return row_hashes(values).view(np.int64)


@storable("follower")
@dataclass(frozen=True)
class Follower:
    """A series' *value* is its label, or its log, less `point_col` and the features' effects."""

    names: tuple[str, ...]  # the features that name a series
    encoding: Encoding  # of the features that it reads besides
    time_column: int
    target: Target
    memory: Memory
    effects: Effects | None = None
    identity: str | None = None  # how `names` are matched. Format 2 has none, and is "exact"

    column_names: ClassVar[tuple[str, ...]] = SERIES_COLUMNS

    def __post_init__(self) -> None:
        check(self.names and 0 <= self.time_column < len(self.encoding.categories), "series")

    @property
    def inputs(self) -> list[str]:
        return [*dict.fromkeys([*self.names, *(f.name for f in self.encoding.features)])]

    def ids(self, columns: Mapping[str, Any]) -> np.ndarray:
        """Each row's series, from the features' Arrow forms by name."""
        return series_ids([columns[name] for name in self.names], self.identity or "exact")

    def read(self, columns: Mapping[str, Any]) -> Reading:
        """From the features' Arrow forms, by name."""
        features = self.encoding.matrix(columns)
        effects = self.effects.predict(features) if self.effects else np.zeros(len(features))
        return Reading(self.ids(columns), features[:, self.time_column], effects, features)

    def values(self, reading: Reading, label: np.ndarray) -> np.ndarray:
        values = self.target.of(reading.features, label) - reading.effects
        return np.clip(values, -FARTHEST, FARTHEST)

    def columns(self, states: np.ndarray, times: np.ndarray, pool: SeriesPool) -> np.ndarray:
        """(`SERIES_COLUMNS`, rows), from each row's state. The effects are still to be added."""
        memory, steps = self.memory, self.memory.steps(times)
        levels, scales = pool.levels(states, memory.expected(states, steps)), pool.scales(states)
        is_new = states[:, FAST + COUNT] == 0
        columns = [
            np.where(is_new, pool.centre, levels),
            np.where(is_new, pool.spread, scales * memory.widening(states, steps)),
            # It is coarse, or trees would tell the time by it.
            np.where(is_new, 0, np.minimum(np.floor(np.log2(1 + states[:, SLOW + COUNT])), 4)),
            (states[:, FAST + MEAN] - states[:, SLOW + MEAN]) / scales,
            # How far zero is, which shapes a count's errors.
            np.zeros(len(times)) if pool.is_log else np.clip(levels / scales, -8, 8),
            1 / scales * pool.least,
        ]
        return np.array([columns[0], *map(rounded, columns[1:])])

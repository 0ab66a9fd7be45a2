"""Series in a fitted model: the state of each, and the rule that follows them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cqrspark.conformal.forecast import Band
from cqrspark.lookup import Lookup
from cqrspark.saved.format_2_series.columns import SCALE, SERIES_COLUMNS
from cqrspark.saved.format_2_series.follower import Follower, Reading
from cqrspark.saved.format_2_series.kernel import (
    COUNT,
    FAST,
    MEAN,
    REMEMBERED_STEPS,
    SLOW,
    SQUARE,
    STEP,
    TIME,
    WIDTH,
)
from cqrspark.saved.format_2_series.pooling import SeriesPool
from cqrspark.storable import check, check_array, storable

# A series takes 64 bytes of the model.
_MAX_SERIES = 1_000_000
# Each side of a band is at least this share of its series' scale.
_LEAST_SIDE = 0.02
# On the log scale that side is a share of the median, and stops here to keep the band positive.
_MOST_LOG_SIDE = 0.5
# Only these columns of a state need a double. The step follows from the time, and is not stored.
_EXACT = [TIME, FAST + MEAN]
_ROUGH = [column for column in range(WIDTH) if column not in (*_EXACT, STEP)]


@storable("series_table")
@dataclass(frozen=True)
class SeriesTable:
    """Every known series' state, packed to save room. `states` unpacks them.

    Attributes:
        ids: The series' ids, ascending.
        exact: The states' columns that need a double, (series, 2).
        rough: Their other columns in single precision, (series, 8).
        seen: For each series, the bits that say which of its latest steps had a label.
    """

    follower: Follower
    pool: SeriesPool
    ids: np.ndarray
    exact: np.ndarray
    rough: np.ndarray
    seen: np.ndarray

    def __post_init__(self) -> None:
        check_array(self.ids, np.int64, (None,), "series")
        check_array(self.exact, np.float64, (len(self.ids), len(_EXACT)), "series")
        check_array(self.rough, np.float32, (len(self.ids), len(_ROUGH)), "series")
        check_array(self.seen, np.int64, self.ids.shape, "series")
        check(len(self.ids) and (self.ids[1:] > self.ids[:-1]).all(), "series")

    @classmethod
    def of(cls, follower: Follower, ends: Sequence[np.ndarray], coverage: float) -> "SeriesTable":
        """Pack the `ends`, which are the series' ids, states and bits of `seen`.

        Past the limit, those silent for longest are dropped. `coverage` is the highest level.
        """
        ids, states, seen = ends
        kept = np.lexsort([ids, -states[:, TIME]])[:_MAX_SERIES]
        kept = kept[np.argsort(ids[kept])]
        states = states[kept]
        pool = SeriesPool.of(states, follower.target.least is not None, coverage)
        # Single floats hold any unit once it is divided out.
        states[:, SLOW + MEAN] = (states[:, SLOW + MEAN] - states[:, FAST + MEAN]) / pool.least
        states[:, SQUARE] = np.sqrt(states[:, SQUARE]) / pool.least
        rough = np.clip(states[:, _ROUGH], -1e38, 1e38).astype(np.float32, order="C")
        return cls(follower, pool, ids[kept], states[:, _EXACT].copy(), rough, seen[kept])

    @property
    def names(self) -> tuple[str, ...]:
        """The features that name a series."""
        return self.follower.names

    @property
    def inputs(self) -> list[str]:
        """The names of all the features that it reads."""
        return self.follower.inputs

    @property
    def column_names(self) -> tuple[str, ...]:
        """The names of the `columns`."""
        return SERIES_COLUMNS

    def __str__(self) -> str:
        return f"{len(self.ids):,} of {', '.join(self.names)}"

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.ids)

    def states(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These series' states, (ids, WIDTH), and their bits of `seen`. A new one has zeros."""
        places = self._lookup.places(ids)
        states = np.empty((len(ids), WIDTH), order="F")
        for columns, part in ((_EXACT, self.exact), (_ROUGH, self.rough)):
            for column, values in zip(columns, part.take(places, axis=0).T, strict=True):
                states[:, column] = values
        states[:, STEP] = self.follower.memory.steps(states[:, TIME])
        states[:, SLOW + MEAN] = states[:, FAST + MEAN] + states[:, SLOW + MEAN] * self.pool.least
        states[:, SQUARE] = np.square(states[:, SQUARE] * self.pool.least)
        states[np.flatnonzero(places < 0)] = 0
        return states, np.where(places < 0, 0, self.seen[places])

    def columns(self, by_name: Mapping[str, Any]) -> np.ndarray:
        """The `SERIES_COLUMNS`, as (columns, rows), from the features' Arrow forms by name."""
        reading = self.follower.read(by_name)
        columns = self.follower.columns(self.states(reading.ids)[0], reading.times, self.pool)
        columns[0] += reading.effects
        return columns

    def never_flat(self, band: Band, features: np.ndarray) -> Band:
        """The band, widened where it has no width. It is the unit of a series' correction."""
        low, median, high = band
        side = _LEAST_SIDE * features[:, SCALE]
        if self.follower.target.least is not None:
            side = np.minimum(side, _MOST_LOG_SIDE) * median
        return Band(np.minimum(low, median - side), median, np.maximum(high, median + side))

    def is_too_early(self, features: np.ndarray) -> np.ndarray:
        """No row is, since every row gets its series' latest level."""
        return np.zeros(len(features), bool)

    def is_unknown(self, by_name: Mapping[str, Any]) -> np.ndarray:
        """The rows whose series has had no label, from the features' Arrow forms."""
        return self._lookup.places(self.follower.ids(by_name)) < 0

    def has_counted(self, reading: Reading) -> np.ndarray:
        """The rows at a step that their series has taken in, or too long ago to tell."""
        states, seen = self.states(reading.ids)
        behind = np.nan_to_num(states[:, STEP] - self.follower.memory.steps(reading.times))
        bits = seen >> np.clip(behind, 0, REMEMBERED_STEPS - 1).astype(np.int64) & 1
        is_past = (states[:, FAST + COUNT] > 0) & (reading.times <= states[:, TIME])
        return is_past & ((bits == 1) | (behind >= REMEMBERED_STEPS))

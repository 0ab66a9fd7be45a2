"""Many series' labels by time step. A series' state is nothing else."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cqrspark.lookup import Lookup
from cqrspark.storable import check, check_array, storable


def changes(*columns: np.ndarray) -> np.ndarray:
    """A mask of the first row, and of those that differ in any column from the row before."""
    differs = np.any([each[1:] != each[:-1] for each in columns], axis=0)
    return np.append(True, differs)[: len(columns[0])]


@storable("label_table")
@dataclass(frozen=True)
class LabelTable:
    """Labels in *cells*, each of one series in one slot. See `TimeSteps` for slots.

    The cells stand series by series, and within a series in the order of time.

    Attributes:
        ids: The series' ids, ascending, (series,).
        counts: How many cells each has, which is at least one.
        groups: Each series' group in each grouping, (series, groupings). See `SeriesReader`.
        slots: Each cell's slot, (cells,).
        labels: The mean label of its rows, in single or double precision.
        offsets: The mean of what `point_col` and the effects add to those rows, if anything does.
        spreads: How far those rows lie from their mean, if a cell may have several.
    """

    ids: np.ndarray
    counts: np.ndarray
    groups: np.ndarray
    slots: np.ndarray
    labels: np.ndarray
    offsets: np.ndarray | None = None
    spreads: np.ndarray | None = None

    def __post_init__(self) -> None:
        check_array(self.ids, np.int64, (None,), "series")
        check_array(self.counts, np.int32, self.ids.shape, "series")
        check_array(self.groups, np.uint32, (len(self.ids), None), "series")
        check_array(self.slots, np.int32, (int(self.counts.sum(dtype=np.int64)),), "series")
        check((self.ids[1:] > self.ids[:-1]).all() and (self.counts > 0).all(), "series")
        check(self.labels.dtype in (np.float32, np.float64), "series")
        for each in (self.labels, self.offsets, self.spreads):
            check(each is None or each.shape == self.slots.shape, "series")

    @classmethod
    def of(
        cls, ids: np.ndarray, groups: np.ndarray, slots: np.ndarray, *values: np.ndarray | None
    ) -> "LabelTable":
        """Build it from arrays with an entry for each cell, sorted by id and then by slot.

        A series is in the groups of its latest cell. `values` are the labels, offsets and spreads.
        """
        starts = np.flatnonzero(changes(ids))
        counts = np.diff(starts, append=len(ids)).astype(np.int32)
        latest = groups[starts + counts - 1].astype(np.uint32)
        return cls(ids[starts], counts, latest, slots.astype(np.int32), *values)  # type: ignore[arg-type]

    @classmethod
    def joined(cls, tables: Sequence["LabelTable"]) -> "LabelTable":
        """The cells of all the tables. Where two have the same cell, the later table's counts."""
        ids = np.concatenate([table.ids for table in tables])
        distinct, owners = np.unique(ids, return_inverse=True)
        sources = np.repeat(np.arange(len(ids)), np.concatenate([t.counts for t in tables]))
        slots = np.concatenate([table.slots for table in tables])
        keys = _keys(owners[sources], slots)
        order = np.argsort(keys, kind="stable")
        order = order[changes(keys[order][::-1])[::-1]]
        counts = np.bincount(owners[sources[order]], minlength=len(distinct)).astype(np.int32)
        groups = np.concatenate([table.groups for table in tables])
        values = (
            None if each[0] is None else np.concatenate(each)[order]
            for each in zip(*(table._values for table in tables), strict=True)
        )
        latest = sources[order[np.cumsum(counts) - 1]]
        return cls(distinct, counts, groups[latest], slots[order], *values)  # type: ignore[arg-type]

    def __reduce__(self) -> tuple[type, tuple]:
        # What is cached is quicker to compute than to ship.
        return LabelTable, (self.ids, self.counts, self.groups, self.slots, *self._values)

    @cached_property
    def stops(self) -> np.ndarray:
        """For each series, the position after its last cell."""
        return np.cumsum(self.counts, dtype=np.int64)

    @cached_property
    def starts(self) -> np.ndarray:
        """For each series, the position of its first cell."""
        return self.stops - self.counts

    @property
    def owners(self) -> np.ndarray:
        """For each cell, its series' position."""
        return np.repeat(np.arange(len(self.ids)), self.counts)

    @cached_property
    def steps(self) -> np.ndarray:
        """Each cell's step."""
        return self.slots >> 1

    @cached_property
    def latest_steps(self) -> np.ndarray:
        """Each series' latest step."""
        return self.steps[self.stops - 1]

    def places(self, ids: np.ndarray) -> np.ndarray:
        """Each id's position among the series, or -1."""
        return self._lookup.places(ids)

    def stops_at(self, places: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """For each of these series, the position after its last cell up to the step `origins`."""
        return np.searchsorted(self._keys, _keys(places, 2 * origins + 1), side="right")

    def cells_at(self, ids: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """The position of each series' cell in that slot, or -1 if it has none."""
        if not len(self.ids):
            return np.full(len(ids), -1)
        wanted = _keys(self.places(ids), slots)
        found = np.minimum(np.searchsorted(self._keys, wanted), len(self.slots) - 1)
        return np.where(self._keys[found] == wanted, found, -1)

    def cells_of(self, other: "LabelTable") -> np.ndarray:
        """`cells_at` for each cell of another table."""
        return self.cells_at(np.repeat(other.ids, other.counts), other.slots)

    def take(self, is_kept: np.ndarray) -> "LabelTable":
        """The cells that a mask marks. A series that is left with none is dropped."""
        if is_kept.all():
            return self
        counts = np.add.reduceat(is_kept, self.starts, dtype=np.int32)
        values = (None if each is None else each[is_kept] for each in self._values)
        own = self.ids[counts > 0], counts[counts > 0], self.groups[counts > 0]
        return LabelTable(*own, self.slots[is_kept], *values)  # type: ignore[arg-type]

    def latest(self, most: int) -> "LabelTable":
        """At most so many of each series' latest cells."""
        return self.take(np.arange(len(self.slots)) >= np.repeat(self.stops - most, self.counts))

    @property
    def _values(self) -> tuple[np.ndarray | None, ...]:
        return self.labels, self.offsets, self.spreads

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.ids)

    @cached_property
    def _keys(self) -> np.ndarray:
        return _keys(self.owners, self.slots)


def _keys(places: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """One number that orders cells by series and then by slot."""
    return (places.astype(np.int64) << 32) + slots

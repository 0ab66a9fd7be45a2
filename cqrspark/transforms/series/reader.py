"""Reading from a row which series it belongs to, at which step, and what its features add."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import doubles
from cqrspark.data.text.hashing import identities, row_hashes
from cqrspark.storable import check, storable
from cqrspark.transforms.series.baseline import PowerTransform
from cqrspark.transforms.series.effects import Effects
from cqrspark.transforms.series.labels import LabelTable, changes
from cqrspark.transforms.series.steps import TimeSteps


class SeriesRows(NamedTuple):
    """What a `SeriesReader` reads from some rows. Each field is (rows,) unless it says otherwise.

    Attributes:
        ids: A hash of each row's series.
        groups: A hash of its group in each grouping, (rows, groupings).
        times: Its time on the wall clock, or NaN.
        offsets: What `point_col` and the effects add to its value.
    """

    ids: np.ndarray
    groups: np.ndarray
    times: np.ndarray
    offsets: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "SeriesRows":
        """The rows at these positions, or those that a mask marks."""
        return SeriesRows(*(each[rows] for each in self))


def series_ids(columns: list[Any], identity: str) -> np.ndarray:
    """Hash the Arrow forms of `series_cols` to an id for each row. Saved models depend on it."""
    texts = pa.string(), pa.large_string()
    values = [
        identities(each, identity) if each.type in texts else doubles(each) for each in columns
    ]
    return row_hashes(values).view(np.int64)


@storable("series_reader")
@dataclass(frozen=True)
class SeriesReader:
    """From rows to the cells of a `LabelTable`.

    Attributes:
        names: The features that name a series.
        identity: How their texts are matched. See `text.hashing.identities`.
        groupings: Features that several series share, such as the store or the department. Those
            with the fewest groups come first.
        encoding: The encoding of the features that give the time, any point and any effects.
        time_column: The column of that encoding's matrix that holds the time.
        has_point: Whether its first column is `point_col`.
        is_single: Whether single precision holds the labels well enough.
        has_spreads: Whether a series often has several rows in one step.
        effects: What the features add to a value, if taking that off helps.
    """

    names: tuple[str, ...]
    identity: str
    groupings: tuple[str, ...]
    encoding: Encoding
    time_column: int
    steps: TimeSteps
    power: PowerTransform
    has_point: bool
    is_single: bool
    has_spreads: bool
    effects: Effects | None = None

    def __post_init__(self) -> None:
        check(self.names and 0 <= self.time_column < len(self.encoding.categories), "series")

    @property
    def inputs(self) -> list[str]:
        """The names of all the features that it reads."""
        return [*dict.fromkeys([*self.names, *self.groupings, *self.encoding.names])]

    @property
    def has_offsets(self) -> bool:
        """Whether anything is taken off a label before its series gets it."""
        return self.has_point or self.effects is not None

    @property
    def cell_bytes(self) -> int:
        """The room that one cell takes."""
        return 4 + (4 if self.is_single else 8) * (1 + self.has_offsets + self.has_spreads)

    def ids(self, columns: Mapping[str, Any]) -> np.ndarray:
        """Each row's series, from the features' Arrow forms by name."""
        return series_ids([columns[name] for name in self.names], self.identity)

    def read(self, columns: Mapping[str, Any]) -> SeriesRows:
        """Read some rows from their features' Arrow forms, by name."""
        features = self.encoding.matrix(columns)
        groups = np.empty((len(features), len(self.groupings)), np.uint32, order="F")
        for i, name in enumerate(self.groupings):
            # The number keeps store 1 apart from item 1.
            groups[:, i] = (series_ids([columns[name]], self.identity) >> 16) + i
        times = np.ascontiguousarray(features[:, self.time_column])
        return SeriesRows(self.ids(columns), groups, times, self.offsets(features))

    def offsets(self, features: np.ndarray) -> np.ndarray:
        """The `SeriesRows.offsets`, from the matrix of `encoding`."""
        offsets = self.effects.predict(features) if self.effects else np.zeros(len(features))
        if self.has_point:
            offsets = offsets + self.power.forward(np.nan_to_num(features[:, 0]))
        return offsets

    def table(self, rows: SeriesRows, slots: np.ndarray, labels: np.ndarray) -> LabelTable:
        """Sum up rows into their cells. They have a time, and are sorted by id and then by slot.

        Within a cell their order has to be fixed too, since it decides the last bits of a mean.
        """
        starts, precision = changes(rows.ids, slots), np.float32 if self.is_single else np.float64
        cells, limit = np.cumsum(starts) - 1, float(np.finfo(precision).max)
        counts = np.bincount(cells)

        def means(values: np.ndarray) -> np.ndarray:
            return np.bincount(cells, values / counts[cells])

        def stored(values: np.ndarray) -> np.ndarray:
            return np.clip(values, -limit, limit).astype(precision)

        spreads, values = None, self.power.forward(labels) - rows.offsets
        if self.has_spreads:
            spreads = stored(means(np.abs(values - means(values)[cells])))
        offsets = stored(means(rows.offsets)) if self.has_offsets else None
        named = rows.ids[starts], rows.groups[starts], slots[starts]
        return LabelTable.of(*named, stored(means(labels)), offsets, spreads)

    def values(self, table: LabelTable) -> np.ndarray:
        """What is forecast of each cell: its label on the chosen scale, less its offset."""
        values = self.power.forward(table.labels)
        return values if table.offsets is None else values - table.offsets

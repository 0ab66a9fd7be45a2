"""The summaries that some rows need, each computed only once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cqrspark.kernel_cache import kernel
from cqrspark.transforms.series.config import SeriesConfig
from cqrspark.transforms.series.labels import LabelTable, changes
from cqrspark.transforms.series.seasons import PLANES, TRUST, phase_count, phases
from cqrspark.transforms.series.summary import CellArrays, Summaries, summarize

Figures = dict[str, np.ndarray]


class RowSummaries(NamedTuple):
    """Some rows' summaries.

    Attributes:
        summaries: Their `figures` are what the summarizer's `derive` has made of the plain ones.
        names: The names of those figures.
        which: Each row's position among the summaries, (rows,).
    """

    summaries: Summaries
    names: tuple[str, ...]
    which: np.ndarray

    def figures(self) -> Figures:
        """The rows' figures by name, each (rows,)."""
        found = np.empty((len(self.names), len(self.which)))
        if len(self.which):
            _gather(self.summaries.figures, self.which, found)
        return dict(zip(self.names, found, strict=True))

    def profile(self, steps: np.ndarray, periods: np.ndarray, season: int) -> np.ndarray:
        """One season's planes at each row's step, as (PLANES, rows)."""
        profiles, first = self.summaries.profiles, sum(map(phase_count, periods[:season]))
        places = self.which * profiles.shape[1] + first + phases(steps, periods[season])
        return profiles.reshape(-1, PLANES).take(places, axis=0).T

    def trust(self, season: int) -> np.ndarray:
        """The share of one season's profile that counts, as (rows,)."""
        return self.summaries.seasons[self.which, season, TRUST]


def cells_of(table: LabelTable, values: np.ndarray) -> CellArrays:
    """A table with the `values` that are forecast, as the kernel takes it."""
    spreads = np.empty(0) if table.spreads is None else table.spreads
    # Numba compiles once for each combination of types, and read-only is one.
    arrays = (np.require(each, np.float64, ["C", "W"]) for each in (values, table.labels, spreads))
    return CellArrays(np.require(table.steps, np.int32, ["C", "W"]), *arrays)


@dataclass(frozen=True)
class Summarizer:
    """Sums up the series of one table. It keeps each series' latest summary once that is needed.

    Attributes:
        values_of: Gives what is forecast of each cell.
        derive: From `Summaries.figures` to the named figures that are wanted.
    """

    table: LabelTable
    config: SeriesConfig
    values_of: Callable[[LabelTable], np.ndarray]
    derive: Callable[[np.ndarray], Figures]

    def at(
        self, places: np.ndarray, origins: np.ndarray, most: np.ndarray | None = None
    ) -> RowSummaries:
        """The summaries of series at their origins. A place of -1 gives an empty one.

        Args:
            most: For each row, how many labels it may look back on, if not the usual number.
        """
        table, lookback = self.table, self.config.lookback
        are_latest = most is None and (origins >= self._latest_steps[places]).all()
        if are_latest or not len(table.ids):
            summaries, is_done = self._latest
            if len(wanted := np.unique(places[~is_done[places]])):
                stops = table.stops[wanted]
                found = self._between(np.maximum(table.starts[wanted], stops - lookback), stops)
                for kept, new in zip(summaries, found, strict=True):
                    kept[wanted] = new
                is_done[wanted] = True
            return RowSummaries(summaries, self._names, places % len(is_done))
        stops = np.where(places < 0, 0, table.stops_at(places, origins))
        starts = np.maximum(table.starts[places], stops - (lookback if most is None else most))
        order = np.lexsort([starts, stops])
        is_first, which = changes(stops[order], starts[order]), np.empty(len(places), np.int64)
        which[order] = np.cumsum(is_first) - 1
        found = self._between(starts[order[is_first]], stops[order[is_first]])
        return RowSummaries(found, self._names, which)

    def _between(self, starts: np.ndarray, stops: np.ndarray) -> Summaries:
        seasons = self.config.periods, self.config.reliabilities
        found = summarize(self._cells, starts, stops, *seasons, self.config.horizon)
        figures = np.column_stack([*self.derive(found.figures).values()])
        return found._replace(figures=figures)

    @cached_property
    def _cells(self) -> CellArrays:
        return cells_of(self.table, self.values_of(self.table))

    @cached_property
    def _of_no_label(self) -> Figures:
        return self.derive(Summaries.blank(1, self.config.periods).figures)

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return tuple(self._of_no_label)

    @cached_property
    def _latest_steps(self) -> np.ndarray:
        return np.append(self.table.latest_steps, np.iinfo(np.int32).min)

    @cached_property
    def _latest(self) -> tuple[Summaries, np.ndarray]:
        """Room for each series' summary and an empty one, and a mask of those that are done."""
        count = len(self.table.ids)
        figures = np.zeros((count + 1, len(self._names)))
        figures[count] = np.concatenate([*self._of_no_label.values()])
        blank = Summaries.blank(count + 1, self.config.periods)._replace(figures=figures)
        return blank, np.arange(count + 1) == count


@kernel
def _gather(figures: np.ndarray, which: np.ndarray, out: np.ndarray) -> None:
    """`figures[which].T` in one pass, which takes a third of NumPy's time."""
    for row in range(len(which)):
        own = figures[which[row]]
        for column in range(len(own)):
            out[column, row] = own[column]

"""The columns that a row gains from its series: what was known of it at the row's origin.

The *origin* is the last step whose labels the row may know. Training, calibration and scoring all
come here, and differ only in the origins that they ask for.

The learner's columns are distances from the baseline in scales, or have no unit, so that it can
neither tell the series apart nor the time. After them stand the `OWN_COLUMNS`:

    volume       the mean of the series' recent labels
    steps_ahead  how many steps the row lies after the latest of them, or `NEW` or `TOO_EARLY`
    ceiling      the greatest value that is ever predicted
    baseline     the series' level, with its seasons and the row's offset
    scale        the size of that baseline's error, so far ahead

A row without an earlier label has its prior's mean and deviation in the last two.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cqrspark.learners.rounding import rounded
from cqrspark.transforms.series import summary as at
from cqrspark.transforms.series.baseline import NEW, OWN_COLUMNS
from cqrspark.transforms.series.config import SeriesConfig
from cqrspark.transforms.series.kin import ALL_SERIES
from cqrspark.transforms.series.labels import LabelTable, changes
from cqrspark.transforms.series.prior import SeriesPrior
from cqrspark.transforms.series.reader import Reading
from cqrspark.transforms.series.summary import Cells, Summaries, phase_count, phases, summarize

# A learner's column is cut to so many scales.
_FARTHEST = 30.0
# The count of labels is given as its log to the base 2, up to this. A finer one tells the time.
_MOST_MATURITY = 5
# No quantile passes this many times the greatest label of its series, or its baseline.
_CEILING = 5.0
# The summaries of so many rows are held at a time, which bounds the memory that long seasons take.
_CHUNK_PHASES = 1_000_000

# These columns are the same at any step ahead, but for their unit.
_DISTANCES = {"latest": at.LATEST, "middle_mean": at.MIDDLE_MEAN, "slow_mean": at.SLOW_MEAN}
_CHANGES = {"latest_change": at.LATEST_CHANGE, "recent_change": at.RECENT_CHANGE}
_TRENDS = {"middle_trend": at.MIDDLE_TREND, "slow_trend": at.SLOW_TREND}
_ERRORS = {"fast_error": at.FAST_ERROR, "slow_error": at.SLOW_ERROR}
# These matter most for the next step, and a tree learns that badly. So each comes a second time,
# divided by the steps ahead.
_FADING = ("latest", "latest_change", "recent_change", "kin_latest_change", "kin_recent_change")


class _Known(NamedTuple):
    """Some rows' summaries. `which` is each row's position among them."""

    summaries: Summaries
    which: np.ndarray

    def figures(self) -> np.ndarray:
        """The rows' figures, as (FIGURES, rows)."""
        return np.ascontiguousarray(self.summaries.figures.take(self.which, axis=0).T)

    def profile(self, steps: np.ndarray, periods: np.ndarray, season: int) -> np.ndarray:
        """One season's planes at each row's step, as (PLANES, rows)."""
        profiles, first = self.summaries.profiles, sum(map(phase_count, periods[:season]))
        places = self.which * profiles.shape[1] + first + phases(steps, periods[season])
        return profiles.reshape(-1, at.PLANES).take(places, axis=0).T

    def trust(self, season: int) -> np.ndarray:
        """The share of one season's profile that counts, as (rows,)."""
        return self.summaries.seasons[self.which, season, at.TRUST]


@dataclass(frozen=True)
class Summarizer:
    """Sums up the series of one table. It keeps each series' latest summary once it is needed."""

    table: LabelTable
    config: SeriesConfig
    values_of: Callable[[LabelTable], np.ndarray]

    def at(self, places: np.ndarray, origins: np.ndarray, most: np.ndarray | None = None) -> _Known:
        """The summaries of series at their origins. A place of -1 gives an empty one.

        Args:
            most: For each row, how many labels it may look back on, if not the usual number.
        """
        table, lookback = self.table, self.config.lookback
        if not len(table.ids):
            return _Known(self._latest[0], np.zeros(len(places), np.int64))
        if most is None and (origins >= self._latest_steps[places]).all():
            summaries, is_done = self._latest
            if len(wanted := np.unique(places[~is_done[places]])):
                stops = table.stops[wanted]
                found = self.between(np.maximum(table.starts[wanted], stops - lookback), stops)
                for kept, new in zip(summaries, found, strict=True):
                    kept[wanted] = new
                is_done[wanted] = True
            return _Known(summaries, np.where(places < 0, len(table.ids), places))
        stops = np.where(places < 0, 0, table.stops_at(places, origins))
        starts = np.maximum(table.starts[places], stops - (lookback if most is None else most))
        order = np.lexsort([starts, stops])
        is_first, which = changes(stops[order], starts[order]), np.empty(len(places), np.int64)
        which[order] = np.cumsum(is_first) - 1
        return _Known(self.between(starts[order[is_first]], stops[order[is_first]]), which)

    def between(self, starts: np.ndarray, stops: np.ndarray) -> Summaries:
        """The summaries of the cells from each of `starts` to the one before its `stops`."""
        config = self.config
        seasons = config.periods, config.reliabilities
        return summarize(self._cells, starts, stops, *seasons, config.horizon)

    @cached_property
    def _cells(self) -> Cells:
        table = self.table
        spreads = np.empty(0) if table.spreads is None else table.spreads
        doubles = self.values_of(table), table.labels, spreads
        # Numba compiles once for each combination of types, and read-only is one.
        arrays = (np.require(each, np.float64, ["C", "W"]) for each in doubles)
        return Cells(np.require(table.steps, np.int32, ["C", "W"]), *arrays)

    @cached_property
    def _latest_steps(self) -> np.ndarray:
        return np.append(self.table.latest_steps, np.iinfo(np.int32).min)

    @cached_property
    def _latest(self) -> tuple[Summaries, np.ndarray]:
        """Room for a summary of each series and an empty one, and a mask of those that are done."""
        count = len(self.table.ids)
        return Summaries.blank(count + 1, self.config.periods), np.arange(count + 1) == count


class SeriesColumns:
    """Gives rows their columns, from some series' labels and their kin's means."""

    def __init__(
        self, config: SeriesConfig, labels: LabelTable, kin: LabelTable, prior: SeriesPrior
    ) -> None:
        self.config, self.labels, self.kin, self.prior = config, labels, kin, prior
        self._own = Summarizer(labels, config, config.reader.values)
        self._kin = Summarizer(kin, config, lambda table: table.labels)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns' names, in order."""
        whole, groups = np.empty(0, np.int64), self.labels.groups[:0]
        return tuple(self._columns(Reading(whole, groups, np.empty(0), np.empty(0)), whole, None))

    def of(self, rows: Reading, origins: np.ndarray, most: np.ndarray | None = None) -> np.ndarray:
        """The rows' columns, as (columns, rows).

        Args:
            origins: For each row, the last step whose labels it may know. It is before its own.
            most: For each row, how many labels it may look back on, if not the usual number.
        """
        found = np.empty((len(self.names), len(origins)))
        size = _CHUNK_PHASES // (int(self.config.periods.sum()) + at.FIGURES)
        chunks: list[Any] = [slice(None)]
        if len(origins) > size:  # Rows with one origin share their kin's summaries.
            chunks = np.array_split(np.argsort(origins, kind="stable"), len(origins) // size + 1)
        for chunk in chunks:
            given = rows.take(chunk), origins[chunk], None if most is None else most[chunk]
            for out, values in zip(found, self._columns(*given).values(), strict=True):
                out[chunk] = values
        learned = found[: -len(OWN_COLUMNS)]
        learned[:] = np.clip(learned, -_FARTHEST, _FARTHEST).astype(np.float32)
        return found

    def _columns(
        self, rows: Reading, origins: np.ndarray, most: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        config, target, steps = (
            self.config,
            self.config.target,
            self.config.reader.steps.of(rows.times),
        )
        places = np.where(np.isnan(rows.times), -1, self.labels.places(rows.ids))
        known = self._own.at(places, origins, most)
        own = known.figures()
        is_new, level = own[at.COUNT] == 0, own[at.LEVEL]
        steps_ahead = np.maximum(steps - own[at.LAST_STEP], 1)
        ahead = np.maximum(steps_ahead / np.maximum(own[at.SPACING], 1), 1)
        near, usual, growth = config.pooled.scales(own.T, target)
        scale = rounded(near * config.pooled.widening(growth, ahead))

        baseline, seasons = level + rows.offsets, {}
        for i in range(len(config.periods)):
            planes, trust = known.profile(steps, config.periods, i), known.trust(i)
            taken = trust * planes[at.PROFILE]
            baseline = baseline + taken
            seasons |= {
                f"season_{i}": planes[at.PROFILE] / scale,
                f"season_{i}_latest": (planes[at.LATEST_CYCLE] - taken) / scale,
                f"season_{i}_around": planes[at.AROUND] / scale,
                f"season_{i}_trust": trust,
            }
        columns = {
            "ahead": np.log(ahead),
            "maturity": np.minimum(np.floor(np.log2(own[at.COUNT] + 1)), _MOST_MATURITY),
            "usual_scale": np.log(usual / near),
            **{name: (own[column] - level) / scale for name, column in _DISTANCES.items()},
            **{name: own[column] / scale for name, column in _CHANGES.items()},
            **{name: own[column] * steps_ahead / scale for name, column in _TRENDS.items()},
            **{name: own[column] / near for name, column in _ERRORS.items()},
            **seasons,
        }
        if config.kin_groupings is not None:
            columns |= self._of_kin(rows, steps, origins, own[at.DEVIATION] / scale)
        if config.horizon > 1:
            columns |= {f"{n}_fading": columns[n] / ahead for n in _FADING if n in columns}
        if config.is_count or config.has_zeros:
            zero = target.power.forward(np.zeros(1))
            columns["headroom"] = (baseline - zero) / scale
            columns |= {"zeros": own[at.ZEROS], "zero_run": np.log1p(own[at.ZERO_RUN])}
        if config.is_count:
            columns["size"] = np.log1p(np.maximum(own[at.VOLUME], 0))

        highest = np.maximum(own[at.HIGHEST] + rows.offsets, baseline + near)
        ceiling = target.power.times(highest, _CEILING)
        if is_new.any():
            means, scale[is_new] = self.prior.moments(rows.groups[is_new])
            baseline[is_new] = means + rows.offsets[is_new] * config.prior_has_offsets
        ends = own[at.VOLUME], np.where(is_new, NEW, steps_ahead), ceiling, baseline, scale
        return columns | dict(zip(OWN_COLUMNS, ends, strict=True))

    def _of_kin(
        self, rows: Reading, steps: np.ndarray, origins: np.ndarray, unit: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The mean over a row's groups. `unit` is one of its series' deviations, in its scales."""
        periods, sums = self.config.periods, dict[str, np.ndarray]()
        groupings = np.full(len(steps), ALL_SERIES), *rows.groups.T[: self.config.kin_groupings]
        for groups in groupings:
            known = self._kin.at(self.kin.places(groups.astype(np.int64)), origins)
            kin = known.figures()
            columns = {"kin_level": kin[at.LEVEL]}
            columns |= {f"kin_{name}": kin[column] for name, column in _CHANGES.items()}
            for i in range(len(periods)):
                profile = known.profile(steps, periods, i)[at.PROFILE]
                columns[f"kin_season_{i}"] = profile
            sums = {name: values + sums.get(name, 0) for name, values in columns.items()}
        return {name: total * unit / len(groupings) for name, total in sums.items()}

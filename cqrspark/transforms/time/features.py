"""Keeping from a learner the columns that only say how late it is.

Trees would give the last day a leaf of its own, and forecast its weather for ever. A month that
has come only once is a second copy of the time, which jumps back on 1 January.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cqrspark.data.encoding import Encoding
from cqrspark.data.kinds import MOMENTS, width_of
from cqrspark.learners.interface import TrainingSet
from cqrspark.settings import Settings
from cqrspark.transforms.time.recognition import (
    TimeFeatureTests,
    calendar_parts,
    is_named_as_time,
    is_near_label,
)

_ROWS, _CLEAR = 50_000, 0.001  # a p-value
# So many rows show what a column is, and a text with so few values may name the seasons.
_RECOGNITION_ROWS, _MOST_SEASONS = 10_000, 4
_MOVES_WITH_TIME = 0.9  # rank correlation
_RECURRING = 2 / 3  # of the rows. A year and a half gives months as many


class TimeFeatures(NamedTuple):
    """Columns of the matrix."""

    time: int | None  # `time_col`, if it is a feature
    stamps: tuple[int, ...]  # other dates, which may move with it
    cycles: tuple[int, ...]  # parts of the calendar
    counters: tuple[int, ...] = ()  # such as a row's number
    waves: tuple[int, ...] = ()  # sines and cosines of the time of year
    seasons: tuple[int, ...] = ()  # those of the `cycles` that are text with few values

    @property
    def columns(self) -> list[int]:
        others = [*self.stamps, *self.cycles, *self.counters, *self.waves]
        return others if self.time is None else [self.time, *others]

    def hidden(self, data: TrainingSet) -> np.ndarray:
        """Those that these rows give no reason to trust."""
        data = data.sample(_ROWS)
        assert data.blocks is not None
        blocks, columns = pd.Series(data.blocks), data.features.T
        hidden = [] if self.time is None else [self.time]
        hidden += [c for c in self.stamps if _moves_with(columns[c], blocks)]
        hidden += [c for c in self.cycles if not _recurs(columns[c], blocks)]
        hidden += [c for c in self.cycles if _is_idle_day(columns[c], blocks, data.label)]
        hidden += self.counters
        if self.waves and data.times is not None:
            # A wave takes each value twice a year, so it is the months that have to come back.
            months = calendar_parts(data.times)["month"]
            hidden += [] if _recurs(months, blocks) else self.waves
        return np.unique(np.array(hidden, np.int64))


def _moves_with(values: np.ndarray, blocks: pd.Series) -> bool:
    ranks = pd.DataFrame({"value": values, "block": blocks}).dropna().rank()
    return bool(ranks.corr().iloc[0, 1] > _MOVES_WITH_TIME)


def _recurs(values: np.ndarray, blocks: pd.Series) -> bool:
    """Whether most rows have a value that went away and came back, or is there all the time."""
    by_value = blocks.rank(method="dense").groupby(values).agg(["min", "max", "nunique", "size"])
    span = by_value["max"] - by_value["min"] + 1
    recurs = (span > by_value["nunique"]) | (span > 0.9 * blocks.nunique())
    return bool(by_value["size"][recurs].sum() >= _RECURRING * by_value["size"].sum())


def _is_idle_day(values: np.ndarray, blocks: pd.Series, label: np.ndarray) -> bool:
    """A day of the month with no pattern that repeats: trees would learn single days by it."""
    from scipy.stats import beta

    days = np.unique(values[~np.isnan(values)])
    if not (28 <= len(days) <= 31 and np.isin(days, range(1, 32)).all()):
        return False
    ranks = pd.Series(label).rank()
    cells = (ranks - ranks.groupby(blocks).transform("mean")).groupby([values, blocks]).mean()
    between, within = len(days) - 1, len(cells) - len(days)
    if not (within and cells.var()):
        return True
    share = cells.groupby(level=0).transform("mean").var() / cells.var()
    return bool(beta.sf(share, between / 2, within / 2) > _CLEAR)


def time_features_in(
    encoding: Encoding, data: TrainingSet, settings: Settings, is_calendar: bool
) -> TimeFeatures:
    """The columns that may only tell the time: by their type, their name or their values."""
    sample = data.sample(_RECOGNITION_ROWS)
    assert sample.times is not None
    sample = sample.take(np.argsort(sample.times)[: np.isfinite(sample.times).sum()])
    assert sample.times is not None
    tests = TimeFeatureTests(sample.times, is_calendar)
    time, stamps, cycles, counters, waves = None, [], [], [], []
    never = settings.point_col, *(settings.series_cols or ()), *settings.limit_cols
    for feature, places in encoding.places.items():
        first, *parts = places[: width_of(feature)]
        values, is_category = sample.features[:, first], feature.kind == "text"
        if feature.name.lower() in (n.lower() for n in never if n) or feature.kind == "vector":
            continue
        if feature.name.lower() == (settings.time_col or "").lower() and not is_category:
            time = first
            cycles += parts
        elif feature.kind in MOMENTS:
            stamps.append(first)
            cycles += parts
        elif not is_category and is_named_as_time(feature, values, settings.time_col):
            cycles.append(first)
        elif (known := ~np.isnan(values)).sum() > len(values) / 2:
            if is_near_label(values, sample.label):
                continue
            own = tests if known.all() else TimeFeatureTests(sample.times[known], is_calendar)
            if own.is_calendar_part(values[known], is_category):
                cycles.append(first)
            elif not is_category and own.is_counter(values[known]):
                counters.append(first)
            elif not is_category and own.is_wave(values[known]):
                waves.append(first)
    seasons = [column for column in cycles if 0 < data.categories[column] <= _MOST_SEASONS]
    return TimeFeatures(time, *map(tuple, (stamps, cycles, counters, waves, seasons)))

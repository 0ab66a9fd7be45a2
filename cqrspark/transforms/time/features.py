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

# So many rows are enough to decide what to hide.
_ROWS = 50_000
# The day of the month stays only if its pattern has a p-value of at most this.
_CLEAR = 0.001
# So many rows show what a column is, and a text with so few values may name the seasons.
_RECOGNITION_ROWS, _MOST_SEASONS = 10_000, 4
# A date whose rank correlation with the time is higher is a second copy of it.
_MOVES_WITH_TIME = 0.9
# This share of the rows needs a value that recurs. Months reach it after a year and a half.
_RECURRING = 2 / 3
# A value that spans more than this share of the blocks is there all the time.
_ALWAYS_THERE = 0.9


class TimeFeatures(NamedTuple):
    """The columns of the matrix that may only tell the time, by kind.

    Attributes:
        time: The column of `time_col`, if that is a feature.
        stamps: Other dates, which may move with it.
        cycles: Parts of the calendar, such as the month.
        counters: Numbers that count on, such as a row's number.
        waves: Sines and cosines of the time of year.
        seasons: Those of the `cycles` that are text with few values.
    """

    time: int | None
    stamps: tuple[int, ...]
    cycles: tuple[int, ...]
    counters: tuple[int, ...] = ()
    waves: tuple[int, ...] = ()
    seasons: tuple[int, ...] = ()

    @property
    def columns(self) -> list[int]:
        """The columns of all kinds together."""
        others = [*self.stamps, *self.cycles, *self.counters, *self.waves]
        return others if self.time is None else [self.time, *others]

    def hidden(self, data: TrainingSet) -> np.ndarray:
        """The columns to hide from a learner, since these rows give no reason to trust them."""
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
    recurs = (span > by_value["nunique"]) | (span > _ALWAYS_THERE * blocks.nunique())
    return bool(by_value["size"][recurs].sum() >= _RECURRING * by_value["size"].sum())


def _is_idle_day(values: np.ndarray, blocks: pd.Series, label: np.ndarray) -> bool:
    """Whether it is a day of the month whose pattern does not repeat.

    Trees would learn days by it.
    """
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

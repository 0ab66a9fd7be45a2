"""What each of a backtest's models makes of time: the clocks that it hides, and its trend."""

from dataclasses import replace
from typing import Any

import numpy as np

from cqrspark.data.encoding import Encoding
from cqrspark.data.kinds import MOMENTS, width_of
from cqrspark.learners.interface import TrainingSet
from cqrspark.learners.preparation.preparation import Outlook
from cqrspark.settings import Settings
from cqrspark.transforms.label import Target
from cqrspark.transforms.series.baseline import LEVEL, SCALE
from cqrspark.transforms.time.features import TimeFeatures
from cqrspark.transforms.time.recognition import TimeFeatureTests, is_named_as_time, is_near_label
from cqrspark.transforms.time.trend import Trend

_ROWS, _SEASONS = 10_000, 4


def time_features_in(
    encoding: Encoding, data: TrainingSet, settings: Settings, is_calendar: bool
) -> TimeFeatures:
    """The columns that may only tell the time: by their type, their name or their values."""
    sample = data.sample(_ROWS)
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
    seasons = [column for column in cycles if 0 < data.categories[column] <= _SEASONS]
    return TimeFeatures(time, *map(tuple, (stamps, cycles, counters, waves, seasons)))


def outlook(
    data: TrainingSet, target: Target, clocks: TimeFeatures, own: np.ndarray, share: float
) -> Outlook:
    """From the rows before an origin. `own` are the features' columns, and `share` may be wild."""
    hidden = clocks.hidden(data)
    if target.baseline:  # each series has its own trend, and its own limits
        return Outlook(target, np.append(hidden, [LEVEL, SCALE]))
    shown = np.setdiff1d(own, hidden)
    target = target.with_limits(data, own, share)
    trend = None
    if clocks.time is not None:
        data = target.inliers(data)
        data = replace(data, label=target.of(data.features, data.label))
        trend = Trend.learn(data, clocks.time, shown)
    if trend is None:
        # A season's name then holds the recent level for months. A new name, unlike a number that
        # jumps back, gets about the level of all rows, as it would if it were hidden.
        hidden = np.setdiff1d(hidden, clocks.seasons)
    return Outlook(replace(target, baseline=trend), hidden)


def outlook_facts(last: Outlook, encoding: Encoding) -> dict[str, Any]:
    names, parts = [], ("", "month", "day of the month", "weekday", "day of the year", "hour")
    for feature, places in encoding.places.items():
        own = zip(places[: width_of(feature)], parts, strict=False)
        hidden = (part for place, part in own if place in last.hidden)
        names += [f"the {part} of {feature.name}" if part else feature.name for part in hidden]
    return {"hidden": names, "trend": isinstance(last.target.baseline, Trend)}

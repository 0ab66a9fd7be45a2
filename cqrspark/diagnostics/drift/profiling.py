"""Taking the profile of the training rows."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import MOMENTS, width_of
from cqrspark.data.time.kinds import DAY
from cqrspark.diagnostics.drift import shift_tests as shift_tests
from cqrspark.diagnostics.drift.profile import FIRST_CODE, Histogram, Profile
from cqrspark.learners.interface import TrainingSet
from cqrspark.transforms.entities.sums import IdSums
from cqrspark.transforms.time.recognition import is_named_as_time

# To bound its cost, the profile samples about `_MAX_CELLS` values, within these numbers of rows.
_MIN_ROWS, _MAX_ROWS, _MAX_CELLS = 2000, 100_000, 2_000_000
# A number's edges lie at these quantiles. The outer two leave out a few extreme values.
_QUANTILES = np.array([0.001, *np.linspace(0.05, 0.95, 19), 0.999])
# So many categories have a cell of their own, about as many as a number has.
_COMMON_CODES = 20
# Beyond so many days, neighbouring ones are merged.
_MAX_DAYS = 2000
# Spans of so many days are compared. On a small table only a week or a month has rows enough.
_SPANS = (1, 7, 30)
# A span's move counts as usual only with more `ShiftTest.evidence` than this.
_CLEAR = 5.0
# Weekends may lack a value as a rule, but one day's outage does not excuse the next. So the usual
# rise in missing values is this quantile over the days.
_USUAL_MISSING = 0.9
# A number moves with time if their rank correlation passes this, on at most so many rows.
_TREND, _TREND_ROWS = 0.9, 2000
# The range reaches past the outer quantiles by the first share of their distance. What moves with
# time, such as an order's number, may go on for twice as long again.
_MARGIN, _TREND_MARGIN = 0.05, 2


def profile(
    encoding: Encoding,
    data: TrainingSet,
    totals: Mapping[int, IdSums],
    time_col: str | None,
    hidden: Collection[int] = (),
) -> Profile:
    """Take the histograms of the training rows' features, on a sample of `data`.

    Args:
        totals: Each entity's sums, by the column of its ids.
        hidden: The columns that only tell the time. Only their missing values are counted.
    """
    rows = int(np.clip(_MAX_CELLS // len(data.categories), _MIN_ROWS, _MAX_ROWS))
    matrix, histograms = data.features[data.sampled_rows(rows)], []
    days = _days(encoding, matrix, time_col)
    for place, (feature, columns) in enumerate(encoding.places.items()):
        own = columns[: width_of(feature)]
        found: list[tuple[Histogram, np.ndarray | None]]
        if own[0] in hidden or is_named_as_time(feature, matrix[:, own[0]], time_col):
            found = [(Histogram(place, own[0], np.zeros(2, np.int64), np.empty(0)), None)]
        else:
            found = [*_empty_histograms(place, own, encoding, data.features, matrix, days)]
            if entity := totals.get(columns[-1]):
                # An id that training saw once shows how often a new one comes.
                is_new = np.append(entity.sums[0], 0)[entity.places(matrix[:, columns[-1]])] < 2
                ids = found.pop()[0] if feature.kind == "text" else _categories(place, own[0], 0)
                found.append((ids, is_new))
        for histogram, is_new in found:
            values = matrix[:, histogram.column]
            is_missing = _is_missing(feature, values)
            cells = histogram.cells(values, is_missing, is_missing if is_new is None else is_new)
            histograms.append(_filled(histogram, cells, days))
    return Profile(tuple(histograms))


def _empty_histograms(
    place: int,
    columns: list[int],
    encoding: Encoding,
    whole: np.ndarray,
    sample: np.ndarray,
    days: np.ndarray | None,
) -> Iterator[tuple[Histogram, np.ndarray | None]]:
    """A feature's histograms, each with any mask of the sample's rows that stand for new values."""
    feature = encoding.features[place]
    if feature.kind == "text":
        # A code takes two rows, so a row whose code has just two would be new without itself.
        size = len(feature.vocabulary)
        codes, sampled = (np.nan_to_num(m[:, columns[0]], nan=size) for m in (whole, sample))
        is_rare = np.append(np.bincount(codes.astype(int), minlength=size)[:size] <= 2, True)
        yield _categories(place, columns[0], size), is_rare[sampled.astype(int)]
        return
    # Of a number in text only the number is profiled, since a new unit leaves it missing.
    for column in columns[:1] if feature.kind == "number_text" else columns:
        yield _numbers(place, column, sample[:, column], days), None


def _categories(place: int, column: int, codes: int) -> Histogram:
    return Histogram(place, column, np.zeros(FIRST_CODE + min(codes, _COMMON_CODES) + 1, np.int64))


def _numbers(place: int, column: int, values: np.ndarray, days: np.ndarray | None) -> Histogram:
    there = ~np.isnan(values)
    cuts = np.quantile(values[there], _QUANTILES, method="nearest") if there.any() else np.zeros(2)
    trend = _trend(values[there], days[there]) if days is not None else 0
    below, above = (cuts[-1] - cuts[0]) * np.where([trend < 0, trend > 0], _TREND_MARGIN, _MARGIN)
    edges = np.unique([cuts[0] - below, *cuts[1:-1], cuts[-1] + above])
    slack = 1e-6 * np.abs(edges) + 1e-300  # A float in place of a double must move no value.
    edges = np.append(edges[0] - slack[0], edges + slack)
    counts = np.zeros(len(edges) + 2, np.int64)
    return Histogram(place, column, counts, edges, usual_distance=float(abs(trend)))


def _trend(values: np.ndarray, days: np.ndarray) -> int:
    step = len(values) // _TREND_ROWS + 1
    ranks = pd.DataFrame({"value": values[::step], "day": days[::step]}).rank()
    correlation = ranks.corr().iloc[0, 1]
    return int(np.sign(correlation)) if abs(correlation) > _TREND else 0


def _is_missing(feature: Feature, values: np.ndarray) -> np.ndarray:
    if feature.kind != "text":
        return np.isnan(values)
    return values == (feature.vocabulary.index(None) if None in feature.vocabulary else -1)


def _days(encoding: Encoding, matrix: np.ndarray, time_col: str | None) -> np.ndarray | None:
    """Each row's day, counted from 0: by `time_col`, or else by the first date feature."""
    named = [f for f in encoding.features if f.name.lower() == (time_col or "").lower()]
    for feature in [*named, *(f for f in encoding.features if f.kind in MOMENTS)][:1]:
        times = matrix[:, encoding.places[feature][0]]
        times = np.floor(times / DAY) if feature.kind in MOMENTS else times
        _, days = np.unique(np.nan_to_num(times, nan=-np.inf), return_inverse=True)
        return days // (days.max() // _MAX_DAYS + 1)
    return None


def _filled(histogram: Histogram, cells: np.ndarray, days: np.ndarray | None) -> Histogram:
    size = len(histogram.counts)
    histogram = replace(histogram, counts=np.bincount(cells, minlength=size).astype(np.int64))
    if days is None:
        return histogram
    daily = np.bincount(days * size + cells, minlength=(days.max() + 1) * size).reshape(-1, size)
    spans = np.vstack([np.add.reduceat(daily, range(0, len(daily), span)) for span in _SPANS])
    missing, distance = (
        np.where(shift.evidence > _CLEAR, shift.size, 0)
        for shift in (
            shift_tests.missing(histogram, daily),
            shift_tests.distribution(histogram, spans),
        )
    )
    return replace(
        histogram,
        usual_missing=max(float(np.quantile(missing, _USUAL_MISSING)), 0.0),
        usual_distance=max(float(distance.max()), histogram.usual_distance),
    )

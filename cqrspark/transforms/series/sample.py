"""Some whole series, and what can be read off them without a trial: their step and their groups."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from cqrspark.data.batch import Batch
from cqrspark.data.inference import read_encoding
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import MOMENTS, width_of
from cqrspark.data.schema import Schema, SeriesKey
from cqrspark.data.time.timeline import Timeline
from cqrspark.errors import DataError
from cqrspark.learners.interface import TrainingSet
from cqrspark.settings import Settings
from cqrspark.transforms.series.baseline import PowerTransform
from cqrspark.transforms.series.config import MAX_KIN_CELLS, SeriesConfig
from cqrspark.transforms.series.labels import changes
from cqrspark.transforms.series.reader import SeriesReader, SeriesRows, series_ids
from cqrspark.transforms.series.scales import PooledScale
from cqrspark.transforms.series.steps import TimeSteps
from cqrspark.transforms.time.features import time_features_in

# At most so many features group the series. A group needs the first number of series on average to
# describe a new one, and the second to be its kin.
_MOST_GROUPINGS, _SERIES_PER_GROUP, _SERIES_PER_KIN = 4, 1.8, 2.8
# Zeros are common, and so are steps with several rows, from this share on.
_COMMON = 0.01
# So many rows are forecast. They come from this latest share of the rows, which have most to go by.
_TRIED_ROWS, _LATEST_SHARE = 8000, 0.6


@dataclass(frozen=True)
class SeriesSample:
    """Some whole series, sorted by series and then by time. Each array is (rows,).

    Attributes:
        data: The rows as the encoding of all the features reads them.
        rows: Their series, groups and times.
        shown: The columns of `data` that a learner will see.
        series: About how many series the whole table has.
    """

    data: TrainingSet
    rows: SeriesRows
    shown: np.ndarray
    series: int

    @cached_property
    def tried(self) -> np.ndarray:
        """The positions of the rows that a trial forecasts."""
        times = self.rows.times
        late = np.flatnonzero(times >= np.quantile(times, 1 - _LATEST_SHARE))
        return np.sort(np.random.default_rng(self.data.seed).permutation(late)[:_TRIED_ROWS])


def read_sample(
    table: pa.Table, schema: Schema, timeline: Timeline, settings: Settings
) -> tuple[SeriesSample, SeriesConfig]:
    """The sorted sample, and a configuration with no season, on the label's own scale.

    Args:
        table: The sample's features, `label`, `block` and `hash`. Each row also has the `least`
            label of all early rows, and whether every one `is_whole`.
    """
    assert schema.series and schema.time
    key, batch = schema.series, schema.batch(table.sort_by("hash").column, None, "label", "block")
    kept_ids = batch.features if settings.feature_cols else ()
    encoding = read_encoding(batch.features, schema.features, schema.time_zone, 1.0, kept_ids)
    encoding = replace(
        encoding, features=tuple(replace(f, identity=None) for f in encoding.features)
    )
    time = next((f for f in encoding.features if f.name.lower() == schema.time.name.lower()), None)
    if time is None or time.kind not in ("number", *MOMENTS):
        raise DataError(
            f"With series_cols, {settings.time_col!r} (time_col) has to be read as a time, and its "
            "text is too mixed for that. Cast it to a date or a timestamp."
        )
    matrix = encoding.matrix(batch.features)
    ids = series_ids([batch.features[name] for name in key.names], key.identity)
    times = matrix[:, encoding.places[time][0]]
    order = np.lexsort([times, ids])
    if not len(order := order[~np.isnan(times[order])]):
        raise DataError(f"No early row has a time in {settings.time_col!r}. Series need one.")
    data = TrainingSet(matrix, batch.labels, encoding.categories, seed=settings.seed)
    data = replace(data, blocks=batch.block.to_numpy(), times=times).take(order)
    batch, ids, times, labels = batch.take(order), ids[order], times[order], data.label

    steps = TimeSteps.infer(ids, times, timeline)
    others = [f for f in schema.features[bool(settings.point_col) :] if f.name != time.name]
    groupings = _groupings(batch, ids, others, key)
    reader = SeriesReader(
        names=key.names,
        identity=key.identity,
        groupings=tuple(groupings),
        encoding=encoding,
        time_column=encoding.places[time][0],
        steps=steps,
        power=PowerTransform(),
        has_point=bool(settings.point_col),
        is_single=False,
        has_spreads=bool(changes(ids, steps.of(times)).mean() < 1 - _COMMON),
    )
    groups, span = np.array([*groupings.values()]), steps.count_in(timeline.end - times.min())
    has_kin = groups * _SERIES_PER_KIN <= key.size
    has_kin &= (1 + groups.cumsum()) * span <= MAX_KIN_CELLS
    config = SeriesConfig(
        reader=reader,
        horizon=steps.count_in(timeline.length),
        lookback=1,
        periods=np.empty(0),
        reliabilities=np.empty(0),
        kin_groupings=int(has_kin.sum()) if key.size > 1 else None,
        is_count=table["least"][0].as_py() >= 0 and table["is_whole"][0].as_py(),
        has_zeros=bool(labels.min() == 0 and (labels == 0).mean() >= _COMMON),
        prior_power=reader.power,
        pooled=PooledScale(),
    )
    hidden = time_features_in(encoding, data, settings, timeline.is_calendar).hidden(data)
    shown = np.setdiff1d(np.arange(width_of(*encoding.features)), hidden)
    return SeriesSample(data, reader.read(batch.features), shown, key.size), config


def _groupings(
    batch: Batch, ids: np.ndarray, features: list[Feature], key: SeriesKey
) -> dict[str, int]:
    """The features that several series share and that stay the same in each, with their groups.

    Those of `series_cols` are preferred. The result has the one with the fewest groups first.
    """
    named, is_first = zip(key.names, key.values, strict=True), changes(ids)
    found = {name: count for name, count in named if 1 < count <= key.size / _SERIES_PER_GROUP}
    others = (f.name for f in features if f.kind in ("text", "number") and f.name not in key.names)
    for name in others:
        values = series_ids([batch.features[name]], key.identity)
        if len(found) < _MOST_GROUPINGS and (changes(ids, values) == is_first).all():
            count = len(np.unique(values))
            found |= {name: count} if 1 < count <= is_first.sum() / _SERIES_PER_GROUP else {}
    return dict(sorted([*found.items()][:_MOST_GROUPINGS], key=lambda pair: pair[1]))

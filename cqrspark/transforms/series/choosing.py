"""Choosing a `SeriesConfig`, on some whole series from before the backtest's first origin.

The step and the groups are read off the rows. The seasons, the scale of the label and the features'
effects are each kept if a `Trial` forecasts clearly better with them.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from cqrspark.data.batch import Batch
from cqrspark.data.encoding import Encoding
from cqrspark.data.inference import read_encoding
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import MOMENTS, width_of
from cqrspark.data.schema import Schema, SeriesKey
from cqrspark.data.time.timeline import Timeline
from cqrspark.errors import DataError
from cqrspark.learners.interface import TrainingSet
from cqrspark.settings import Settings
from cqrspark.transforms.series.baseline import PowerTransform, is_new
from cqrspark.transforms.series.config import MAX_KIN_CELLS, SeriesConfig, affordable_cells
from cqrspark.transforms.series.effects import Effects
from cqrspark.transforms.series.labels import changes
from cqrspark.transforms.series.prior import SeriesPrior
from cqrspark.transforms.series.reader import SeriesReader, series_ids
from cqrspark.transforms.series.scales import PooledScale
from cqrspark.transforms.series.steps import Steps
from cqrspark.transforms.series.trial import Sample, Trial
from cqrspark.transforms.time.features import time_features_in

# A season has to take the first share off the errors, and the effects the second. Every further
# column slows scoring, and the effects are judged partly on the rows that taught them.
_SEASON_GAIN, _EFFECTS_GAIN = 0.003, 0.02
# A series has at most so many seasons, such as the week's and the year's.
_MOST_SEASONS = 2
# A season needs so many labels beyond its first cycle.
_BEYOND_CYCLE = 2
# The effects are fitted at most so often, each time to what the latest baselines leave.
_EFFECT_ROUNDS = 2
# Their labels are clipped at these quantiles, so that no far row decides.
_LABEL_QUANTILES = (0.001, 0.999)
# Fewer forecasts than this show neither effects nor the best scale.
_FEWEST_FORECASTS = 30
# At most so many features group the series. A group needs the first number of series on average to
# describe a new one, and the second to be its kin.
_MOST_GROUPINGS, _SERIES_PER_GROUP, _SERIES_PER_KIN = 4, 1.8, 2.8
# Zeros are common, and so are steps with several rows, from this share on.
_COMMON = 0.01
# On the log scale a zero lies as far under the labels as this quantile of them lies over it.
_SMALL_LABELS = 0.05
# Single precision will do if it errs by at most this share of each series' mean change.
_SINGLE_ERROR = 1e-3


def choose_config(
    table: pa.Table, schema: Schema, timeline: Timeline, settings: Settings, may_transform: bool
) -> tuple[SeriesConfig, SeriesPrior]:
    """The configuration, and what the sample says of a new series.

    Args:
        table: The sample's features, `label`, `block` and `hash`. Each row also has the `least`
            label of all early rows, and whether every one `is_whole`.
        may_transform: Whether series may be forecast on their labels' root or log.
    """
    from threadpoolctl import threadpool_limits

    sample, config = _read(table, schema, timeline, settings)
    points = sample.data.features[:, 0] if config.reader.has_point else sample.data.label
    least = min(table["least"][0].as_py(), points.min())
    powers = _powers(sample.data.label, least, config.is_count)
    prior_power = None if config.reader.has_point else powers[-1]

    def on(power: PowerTransform, config: SeriesConfig) -> Trial:
        reader = replace(config.reader, power=power)
        return Trial(sample, replace(config, reader=reader, prior_power=prior_power or power))

    with threadpool_limits(1, "blas"):
        powers = powers if may_transform else powers[:1]
        trial = _with_seasons(on(powers[len(powers) // 2], config))
        if (~is_new(trial.forecasts)).sum() >= _FEWEST_FORECASTS:
            trial = _best_scale([on(power, trial.config) for power in powers])
            trial = _with_effects(trial, schema)
    config = _within_budget(trial)
    if not config.reader.effects:  # Then only the time is read, and any `point_col`.
        encoding, column = config.reader.encoding, config.reader.time_column
        time = next(feature for feature, at in encoding.places.items() if at[0] == column)
        narrow = Encoding((*encoding.features[: config.reader.has_point], time), encoding.time_zone)
        reader = replace(config.reader, encoding=narrow, time_column=narrow.places[time][0])
        config = replace(config, reader=reader)
    return config, config.prior(trial.labels)


def _read(
    table: pa.Table, schema: Schema, timeline: Timeline, settings: Settings
) -> tuple[Sample, SeriesConfig]:
    """The sorted sample, and a configuration with no season, on the label's own scale."""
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

    steps = Steps.infer(ids, times, timeline)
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
    has_kin = (groups * _SERIES_PER_KIN <= key.size) & (
        (1 + groups.cumsum()) * span <= MAX_KIN_CELLS
    )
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
    return Sample(data, reader.read(batch.features), shown, key.size), config


def _groupings(
    batch: Batch, ids: np.ndarray, features: list[Feature], key: SeriesKey
) -> dict[str, int]:
    """The features that several series share and that stay the same in each, with their groups.

    Those of `series_cols` are preferred. The result has the one with the fewest groups first.
    """
    found = {
        n: c
        for n, c in zip(key.names, key.values, strict=True)
        if 1 < c <= key.size / _SERIES_PER_GROUP
    }
    is_first = changes(ids)
    for name in (
        f.name for f in features if f.kind in ("text", "number") and f.name not in key.names
    ):
        values = series_ids([batch.features[name]], key.identity)
        if len(found) < _MOST_GROUPINGS and (changes(ids, values) == is_first).all():
            count = len(np.unique(values))
            found |= {name: count} if 1 < count <= is_first.sum() / _SERIES_PER_GROUP else {}
    return dict(sorted([*found.items()][:_MOST_GROUPINGS], key=lambda pair: pair[1]))


def _powers(labels: np.ndarray, least: float, is_count: bool) -> list[PowerTransform]:
    """The label's scale, and its cube root and log if the `least` label or point allows them."""
    if least < 0 or not (labels > 0).any():
        return [PowerTransform()]
    shift = (
        1.0 if is_count else 0.0 if least else float(np.quantile(labels[labels > 0], _SMALL_LABELS))
    )
    log = PowerTransform(0, shift, float(shift or least) / 10)
    return [PowerTransform(), PowerTransform(3, shift), log]


def _with_seasons(plain: Trial) -> Trial:
    """Add the season that helps most, while one helps."""
    config, labels = plain.config, plain.labels
    longest = int((labels.latest_steps - labels.steps[labels.starts]).max()) + 1
    reader = replace(config.reader, is_single=True)
    longest = min(longest, affordable_cells(reader, plain.sample.series)) - _BEYOND_CYCLE
    left = [lengths for lengths in reader.steps.possible_seasons if max(lengths) <= longest]
    best, loss = plain, plain.baseline_loss(plain)
    while left and len(best.config.periods) < _MOST_SEASONS:
        rivals = []
        for season, period in [(each, period) for each in left for period in each]:
            periods = np.sort(np.append(best.config.periods, period))
            rival = Trial(plain.sample, replace(config, periods=periods, reliabilities=0 * periods))
            rivals.append((rival.baseline_loss(plain), season, rival))
        lowest, season, rival = min(rivals, key=lambda each: each[0])
        if not lowest < loss - _SEASON_GAIN:
            break
        best, loss = rival, lowest
        left.remove(season)
    return best


def _best_scale(trials: list[Trial]) -> Trial:
    """Large series count for more than small ones, but by less than their size."""
    if len(trials) == 1:
        return trials[0]
    first = trials[0]
    ids = first.rows.ids[first.sample.tried[~is_new(first.forecasts)]]
    series = np.cumsum(changes(ids)) - 1
    sums = [np.bincount(series, trial.interval_scores()) for trial in trials]
    return trials[int(np.argmin([np.sqrt(each * np.bincount(series)).sum() for each in sums]))]


def _with_effects(plain: Trial, schema: Schema) -> Trial:
    """The baselines and the effects each learn, in turn, what the other leaves."""
    sample, reader = plain.sample, plain.config.reader
    own = {
        *reader.names,
        *reader.groupings,
        *([] if reader.has_spreads else [schema.time and schema.time.name]),
    }
    if all(name in own for name in reader.encoding.names[reader.has_point :]) or not len(
        sample.shown
    ):
        return plain
    best, loss = plain, plain.baseline_loss(plain)
    for _ in range(_EFFECT_ROUNDS):
        columns = best.columns(sample.tried, leads=1)
        rows, columns = sample.tried[~is_new(columns)], columns[~is_new(columns)]
        left = best.errors(rows, columns) + best.rows.offsets[rows] - plain.rows.offsets[rows]
        data = replace(
            sample.data.take(rows), label=np.clip(left, *np.quantile(left, _LABEL_QUANTILES))
        )
        with_effects = replace(reader, effects=Effects.fit(data, sample.shown))
        rival = Trial(sample, replace(plain.config, reader=with_effects))
        if not rival.baseline_loss(plain) < loss - _EFFECTS_GAIN:
            break
        best, loss = rival, rival.baseline_loss(plain)
    return best


def _within_budget(trial: Trial) -> SeriesConfig:
    """Keep labels in single precision if that gives a longer memory, and loses nothing."""
    config, sample, table = trial.config, trial.sample, trial.labels
    if affordable_cells(config.reader, sample.series) >= config.lookback + config.horizon:
        return config
    with np.errstate(over="ignore"):
        errors = np.abs(table.labels.astype(np.float32) - table.labels)
    moves = np.abs(np.diff(table.labels, prepend=0)) * ~changes(table.owners)
    moves, errors = (np.add.reduceat(each, table.starts) for each in (moves, errors))
    if ((errors > _SINGLE_ERROR * moves) & (moves > 0)).any() or not np.isfinite(errors).all():
        return config
    return Trial(sample, replace(config, reader=replace(config.reader, is_single=True))).config

"""Trying a `SeriesConfig` on some whole series: how well would it have forecast their rows?"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cqrspark.conformal.metrics import interval_scores
from cqrspark.learners.boosting.quick_model import quick_predictions
from cqrspark.transforms.series import seasons, summary
from cqrspark.transforms.series.baseline import BASELINE, OWN_COLUMNS, SCALE, is_new
from cqrspark.transforms.series.columns import SeriesColumns
from cqrspark.transforms.series.config import SeriesConfig, affordable_cells, wanted_lookback
from cqrspark.transforms.series.labels import LabelTable
from cqrspark.transforms.series.leads import drawn_leads
from cqrspark.transforms.series.sample import SeriesSample
from cqrspark.transforms.series.scales import PooledScale
from cqrspark.transforms.series.summarizer import cells_of

# A line through these columns stands for the learner, where a choice concerns the baseline.
_LINE_COLUMNS = ("latest", "slow_mean", "middle_trend")
# Errors are cut to so many scales there.
_FARTHEST = 8.0
# The scale of the label is judged by the interval score at this level.
_LEVEL = 0.9


class SeriesTrial:
    """A configuration, completed by what the sample's series have in common, and its forecasts.

    Attributes:
        config: With its lookback, its seasons' reliabilities and its pooled scale.
        rows: The sample's rows, with that configuration's offsets.
        labels: The sample's cells.
    """

    def __init__(self, sample: SeriesSample, config: SeriesConfig) -> None:
        reader, self.sample = config.reader, sample
        self.rows = sample.rows._replace(offsets=reader.offsets(sample.data.features))
        self.steps = reader.steps.of(self.rows.times)
        self.labels = reader.table(self.rows, 2 * self.steps, sample.data.label)
        wanted = wanted_lookback(config.periods, config.horizon)
        lookback = min(wanted, affordable_cells(reader, sample.series))
        config = replace(config, lookback=lookback, reliabilities=np.zeros(len(config.periods)))

        about = _at_the_end(self.labels, config).seasons.T
        pairs = about[seasons.PAIRS]
        shown = (about[seasons.RELIABILITY] * pairs).sum(axis=1) / (pairs.sum(axis=1) + 1)
        config = replace(config, reliabilities=np.maximum(shown, 0).round(6))
        pooled = PooledScale.learn(_at_the_end(self.labels, config).figures, config.target)
        self.config = replace(config, pooled=pooled)

    def columns(self, rows: np.ndarray, leads: np.ndarray | int) -> np.ndarray:
        """The columns of the rows at these positions, as (rows, columns)."""
        return self._source.of(self.rows.take(rows), self.steps[rows] - leads).T

    @cached_property
    def forecasts(self) -> np.ndarray:
        """The columns of the tried rows, at leads within the horizon."""
        tried = self.sample.tried
        given = self.rows.ids[tried], self.steps[tried], self.config, self.sample.data.seed
        return self.columns(tried, np.minimum(drawn_leads(*given)[0], self.config.horizon))

    def errors(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """How far the values of the rows at these positions lie above their baselines."""
        values = self.config.reader.power.forward(self.sample.data.label[rows])
        return values - columns[:, BASELINE]

    def baseline_loss(self, plain: "SeriesTrial") -> float:
        """The log of the error that a line leaves, in the scales of a `plain` trial.

        The line has the seasons of the kin too, which the baseline lacks.
        """
        known, names = ~is_new(self.forecasts), self._source.names
        columns, unit = self.forecasts[known], plain.forecasts[known, SCALE]
        profiles = (
            f"{kin}season_{i}" for i in range(len(self.config.periods)) for kin in ("", "kin_")
        )
        used = [names.index(name) for name in (*_LINE_COLUMNS, *profiles) if name in names]
        inputs = columns[:, used] * (columns[:, SCALE] / unit)[:, None]
        errors = self.errors(self.sample.tried[known], columns) / unit
        inputs, errors = (np.clip(each, -_FARTHEST, _FARTHEST) for each in (inputs, errors))
        if len(errors) <= len(used) + 1:
            return np.inf
        left = errors - inputs @ np.linalg.lstsq(inputs, errors, rcond=1e-6)[0]
        # Akaike's correction allows for the line's own luck.
        luck = (len(left) + len(used)) / (len(left) - len(used))
        return float(np.log(np.square(left).mean() * luck + 1e-12) / 2)

    def interval_scores(self) -> np.ndarray:
        """The interval scores, in the label's unit, of a quick model on the tried rows."""
        known, target = ~is_new(self.forecasts), self.config.target
        columns, data = self.forecasts[known], self.sample.data.take(self.sample.tried[known])
        labels, shown = data.label, self.sample.shown
        features = np.column_stack([data.features[:, shown], columns[:, : -len(OWN_COLUMNS)]])
        categories = np.pad(data.categories[shown], (0, features.shape[1] - len(shown)))
        data, every = (
            replace(data, features=features, categories=categories),
            np.arange(len(categories)),
        )

        targets = target.removed(columns, target.spread_out(labels, data.seed))
        centres = quick_predictions(data, targets, every)
        sizes = np.sqrt(np.abs(targets - centres))
        spreads = np.maximum(quick_predictions(data, sizes, every), sizes.mean() / 2 + 1e-9) ** 2
        sides = np.quantile((targets - centres) / spreads, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2])
        lower, upper = target.added(columns, centres[:, None] + spreads[:, None] * sides).T
        lowest = 0 if self.sample.data.label.min() >= 0 else -np.inf
        return interval_scores(np.maximum(lower, lowest), upper, labels, _LEVEL)

    @cached_property
    def _source(self) -> SeriesColumns:
        config, labels = self.config, self.labels
        return SeriesColumns(config, labels, config.kin_sums(labels).means(), config.prior(labels))


def _at_the_end(labels: LabelTable, config: SeriesConfig) -> summary.Summaries:
    starts = np.maximum(labels.starts, labels.stops - config.lookback)
    cells = cells_of(labels, config.reader.values(labels))
    given = config.periods, config.reliabilities, config.horizon
    return summary.summarize(cells, starts, labels.stops, *given)

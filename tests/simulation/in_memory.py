"""The product's calibration, with NumPy in the place of Spark's counting and selection."""

from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
import pyarrow as pa

from cqrspark.conformal.adaptation import AdaptedBatch, adapted
from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.corrections import Counts, correct
from cqrspark.conformal.curve import Curve
from cqrspark.conformal.outputs.distribution.ties import Ties
from cqrspark.conformal.ecdf import EcdfGrid, WeightedEcdf
from cqrspark.conformal.forecast import Band, Forecast
from cqrspark.conformal.ranks import independent_in
from cqrspark.data.keys import group_key
from cqrspark.fitting.decisions.calibrating import Adapting, decide
from cqrspark.fitting.decisions.row_figures import figure_names, row_figures
from cqrspark.saved.decisions import Decisions
from cqrspark.settings import AdaptSettings


class Table:
    def __init__(self, rows, settings, forecast=None):
        self.label, self.settings = rows["label"].to_numpy(float), settings
        self.key = rows["key"].to_numpy() if settings.counted_keys else None
        self.weights = rows[settings.weight_col].to_numpy(float) if settings.weight_col else None
        if forecast:
            self.band, _, self.curve, _ = forecast
        else:
            edges = rows[list(settings.quantile_cols)].to_numpy().T
            self.band = Band(*(np.tile(edge, (len(settings.coverage), 1)) for edge in edges))
            self.curve = Curve(edges, np.array([0.05, 0.5, 0.95]))
        self.groups, self.members, self.group_keys = np.array([], object), [], None
        self.cells = np.zeros(len(rows), int)
        if settings.group_cols:
            keys = [group_key([str(value)]) for value in np.unique(rows["group"])]
            self.groups = np.array(sorted(keys), object)
            self.cells = np.searchsorted(self.groups, keys)[
                np.unique(rows["group"], return_inverse=True)[1]
            ]
            self.members = [np.flatnonzero(self.cells == i) for i in range(len(keys))]
            self.group_keys = pa.array(self.groups, pa.string()).take(self.cells)

    def share(self, tests, rows=slice(None)):
        weights = None if self.weights is None else self.weights[rows]
        return np.average(tests[..., rows], axis=-1, weights=weights)

    def coverage(self, calibration):
        corrections, _ = calibration.for_rows(self.group_keys, self.weights)
        _, lower, upper, _ = calibration.rule.intervals(self.band, corrections)
        return self.share((lower <= self.label) & (self.label <= upper))

    def counts(self, rule):
        parts = [np.arange(len(self.label)), *self.members]
        sizes = worth = np.array([len(rows) for rows in parts])
        if self.key is not None:
            worth = np.array([independent_in(self.key[rows]) for rows in parts])
        lowest, is_negative, lone = self.settings.rule.lowest, self.label < 0, 0.0
        if self.weights is not None:
            even = [self.weights[r].mean() ** 2 / np.square(self.weights[r]).mean() for r in parts]
            worth = np.clip(np.rint(worth * even), 1, worth).astype(np.int64)
            lone = (self.weights * is_negative).max()
        outside = int(((self.label < lowest) | (self.label > rule.highest)).sum())
        flat = int(rule.score.flat(self.band).sum())
        return Counts(sizes, worth, self.groups, flat, outside, False, int(is_negative.sum()), lone)


@dataclass(frozen=True)
class Scores:
    table: Table
    values: np.ndarray
    counts: Counts
    figures: dict

    def of_figure(self, name, levels=1):
        return replace(self, values=np.tile(self.figures[name], (1, 1, levels, 1)))

    def select(self, ranks, by_group):
        found, parts = [], self.table.members if by_group else [slice(None)]
        for rows, wanted in zip(parts, ranks.T, strict=True):
            ordered = np.sort(self.values[..., rows])
            size = ordered.shape[-1]
            chosen = ordered[:, :, np.arange(len(wanted)), np.minimum(wanted, size) - 1]
            found.append(np.where(wanted <= size, chosen, np.nan))
        return np.stack(found, axis=-1)

    def steps(self, levels, by_group):
        cells, weights = self.table.cells * by_group, self.table.weights
        weights = np.ones(len(cells)) if weights is None else weights
        return [
            WeightedEcdf.of(cells, scores, weights, EcdfGrid.of(level, cells.max() + 1))
            for scores, level in zip(self.values.reshape(-1, len(cells)), cycle(levels))
        ]

    def covered(self, variant, corrections):
        within = (self.values[variant] <= corrections[..., None]).all(axis=0)
        counts = [len(rows) * self.table.share(within, rows) for rows in self.table.members]
        return np.stack(counts, axis=-1).round().astype(np.int64)

    def within(self, calibration):
        values, table = self.values[-len(calibration.corrections)], self.table
        covers = calibration.covers(values, table.group_keys, table.weights)
        return table.share(covers) * len(table.label)


@dataclass(frozen=True)
class Calibrated:
    calibration: Calibration
    decisions: Decisions | None


def calibrated(table, rule, adapting=None, time=None):
    """As `fit` and `recalibrate` do, apart from totals. `adapting` came before this batch."""
    settings, label, counts, ties = table.settings, table.label, table.counts(rule), None
    for each in (settings, *settings.one_sided().values()):
        each.rule.check_rows(
            len(label), each.coverage[-1], each.confidence, "", counts.independent[0]
        )
    if settings.distribution:
        ties = Ties.of(*np.unique(label, return_counts=True), len(label))
    draws = np.random.default_rng(0).random(len(label))
    forecast, names = Forecast(table.band, None, table.curve), figure_names(settings)
    figures = row_figures(names, forecast, rule, label, ties, draws) if names else {}
    scores = Scores(table, rule.conformity(table.band, label), counts, figures)
    if not adapting:
        calibration = correct(scores, counts, rule, settings, settings.coverage)
        return Calibrated(calibration, decide(scores, None, calibration, settings, ties))
    batch = AdaptedBatch(str(label.sum()), time, table.coverage(adapting.calibration))
    how = Adapting(batch, AdaptSettings().adapt_step)
    calibration = adapted(adapting.calibration, scores, counts, rule, settings, *how)
    decisions = decide(scores, None, calibration, settings, ties, adapting.decisions, how)
    return Calibrated(calibration, decisions)


def calibrate(rows, world, adapting=None, time=None):
    """The intervals alone."""
    table = Table(rows, replace(world.settings, quantiles=None, distribution=False))
    return calibrated(table, world.rule, adapting and Calibrated(adapting, None), time).calibration

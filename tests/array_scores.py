"""NumPy in the place of Spark's counting and selection, for tests that calibrate very many times.

`conformal/test_scored_rows.py` holds `ArrayScores` against `SparkScores`.
"""

import copy
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cqrspark.conformal.ecdf import EcdfGrid, WeightedEcdf
from cqrspark.conformal.ranks import independent_in
from cqrspark.conformal.scored_rows import Counts, ScoredRows
from cqrspark.data.batch import Batch


class ArrayScores(ScoredRows):
    """`columns` are what `row_scores` gave for the `batch`."""

    def __init__(self, columns, batch):
        self.columns, self.batch, self.rows = columns, batch, batch.rows
        self.weights = np.ones(self.rows) if batch.weight is None else batch.weights
        self.groups, self.cells = np.array([], object), np.zeros(self.rows, int)
        if batch.group is not None:
            groups = pa.array(sorted(batch.group.unique().to_pylist()))
            self.groups = np.array(groups.to_pylist(), object)
            self.cells = pc.index_in(batch.group, groups).to_numpy().astype(int)
        self.members = [np.flatnonzero(self.cells == i) for i in range(len(self.groups))]
        self.independent = self._independent(np.arange(self.rows))

    def _independent(self, rows):
        keys = self.batch.key
        return len(rows) if keys is None else independent_in(keys.to_numpy()[rows])

    def _values(self, names):
        return np.array([self.columns[name] for name in names.flat]).reshape(*names.shape, -1)

    def _weighted_count(self, tests, rows):
        return len(rows) * np.average(tests[..., rows], axis=-1, weights=self.weights[rows])

    @cached_property
    def _counts(self):
        sets, is_negative = [np.arange(self.rows), *self.members], self.batch.labels < 0
        independent, negative_weight = np.array([*map(self._independent, sets)]), 0.0
        if self.batch.weight is not None:
            even = [self.weights[s].mean() ** 2 / np.square(self.weights[s]).mean() for s in sets]
            independent = np.clip(np.rint(independent * even), 1, independent).astype(np.int64)
            negative_weight = (self.weights * is_negative).max()
        return Counts(
            rows=np.array([*map(len, sets)]),
            independent=independent,
            groups=self.groups,
            flat=int(self.columns["flat"].sum()),
            outside=int(self.columns["outside"].sum()),
            negative=int(is_negative.sum()),
            negative_weight=negative_weight,
        )

    async def counts(self):
        return self._counts

    async def select(self, names, ranks, by_group):
        values, found = self._values(names), []
        for rows, wanted in zip(self.members if by_group else [slice(None)], ranks.T, strict=True):
            ordered = np.sort(values[..., rows])
            size = ordered.shape[-1]
            chosen = ordered[:, :, np.arange(len(wanted)), np.minimum(wanted, size) - 1]
            found.append(np.where(wanted <= size, chosen, np.nan))
        return np.stack(found, axis=-1)

    async def ecdf(self, name, level, by_group):
        sets = self.members if by_group else [np.arange(self.rows)]
        grid, steps = EcdfGrid.of(level, len(sets)), []
        for cell, rows in enumerate(sets):
            scores, places = np.unique(self.columns[name][rows], return_inverse=True)
            reached = np.bincount(places, self.weights[rows]).cumsum()
            below = np.append(0, reached[:-1])
            kept = grid.keeps(below, reached, reached[-1], len(rows))
            steps.append((np.full(kept.sum(), cell), scores[kept], below[kept], reached[kept]))
        return WeightedEcdf.of_sorted(*map(np.concatenate, zip(*steps, strict=True)))

    async def covered_by_group(self, names, corrections):
        within = (self._values(names) <= corrections[..., None]).all(axis=0)
        counts = [self._weighted_count(within, rows) for rows in self.members]
        return np.stack(counts, axis=-1).round().astype(np.int64)

    async def covered(self, names, calibration):
        values = self._values(names[-len(calibration.corrections)])
        covers = calibration.covers(values, self.batch.group, self.batch.weights)
        return self._weighted_count(covers, np.arange(self.rows))

    async def sample(self, names, most, order):
        rows = np.random.default_rng(0).permutation(self.rows)[:most]
        others = {name: pa.array(self.columns[name]) for name in names}
        return Batch(weight=self.batch.weight, others=others).take(rows)

    def with_column(self, name, function, inputs):
        changed = copy.copy(self)
        changed.columns = {**self.columns, name: function(*map(self.columns.get, inputs))}
        return changed

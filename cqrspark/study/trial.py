"""One trial of a comparison, in memory: split, train once, then calibrate and test each method."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from cqrspark import autologging
from cqrspark.conformal.forecast import Band
from cqrspark.conformal.metrics import summarize
from cqrspark.conformal.ranks import independent_in, part_ends
from cqrspark.data.schema import Schema
from cqrspark.settings import TEST_FRACTION, Settings
from cqrspark.study.baselines import BASELINES, baseline_band
from cqrspark.workflows.train.model import train_model
from cqrspark.workflows.train.preprocessing import Preprocessing


@dataclass(frozen=True)
class Trial:
    """One learner at one training fraction, on one random split of the rows.

    Attributes:
        settings: The fit's settings, with this trial's learner and `train_fraction`.
        split: The split's number, from 0. With the seed it decides the order of the rows.
        methods: The conformal methods and baselines to measure.
        test_fraction: The share of the rows to measure them on.
    """

    settings: Settings
    split: int
    methods: Sequence[str]
    test_fraction: float = TEST_FRACTION

    def parts(self, table: pa.Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the positions of the training, the calibration and the test rows in `table`.

        Rows with one key stay together. All trials of one split share their test rows.
        """
        units = np.arange(len(table))
        if self.settings.key_cols:
            units = np.unique(table["key"].to_numpy(), return_inverse=True)[1]
        draws = np.random.default_rng([self.settings.seed, self.split])
        position = draws.permutation(units.max() + 1)[units]
        training, kept = part_ends(len(table), self.settings.train_fraction, self.test_fraction)
        cuts = np.append(np.sort(position), len(table))[[training, kept]]
        part = np.searchsorted(cuts, position, side="right")
        return np.flatnonzero(part == 0), np.flatnonzero(part == 1), np.flatnonzero(part == 2)

    def independent(self, table: pa.Table, rows: np.ndarray) -> int:
        """Return the effective sample size of the rows at these positions, given their keys."""
        return (
            independent_in(table["key"].to_numpy()[rows]) if self.settings.key_cols else len(rows)
        )

    def run(self, table: pa.Table, schema: Schema, threads: int = 1) -> list[dict[str, Any]]:
        """Train once, and return a row of `Comparison.trials` for each method and level.

        The rows lack the learner's name, which the caller adds.

        Args:
            table: All the rows, with the columns of `preprocessing.training_columns`.
            schema: The roles of those columns.
            threads: The number of cores that training may use.
        """
        settings, start = self.settings, time.monotonic()
        training, calibration, test = self.parts(table)
        own, rest = table.take(training), table.take(np.concatenate([calibration, test]))
        seeded = replace(settings, seed=settings.seed + self.split)
        schema = replace(schema, time_zone="UTC")
        preprocessing, data = Preprocessing.fit(own, schema, seeded, threads=threads)
        preprocessing = preprocessing.counting(data)
        has_baselines = set(self.methods) & {*BASELINES}
        with autologging.paused():
            trained = train_model(data, preprocessing, keeps_out_of_fold=bool(has_baselines))
        seconds = time.monotonic() - start
        others = preprocessing.training_set(rest, threads)
        matrix, label = others.features, others.label
        predicted, cut = trained.learned.predictor.predict(matrix), len(calibration)
        shared = {
            "train_fraction": settings.train_fraction,
            "split": self.split,
            "mean_abs_label": float(np.abs(data.label).mean()),
            "chosen": "+".join(trained.learned.notes.get("chosen", [])),
            "training_seconds": seconds,
        }

        results = []
        for method in self.methods:
            if method in BASELINES:
                median = predicted[:, len(trained.grid) // 2]
                band, as_method = baseline_band(method, trained, matrix, median)
                rule = replace(preprocessing.rule, method=as_method, origin=None)
            else:
                bands, rule = trained.tuned(replace(preprocessing.rule, method=method))
                band = bands.bands_of(predicted)
            rule, corrections = rule.calibrate(
                Band(*(edge[:, :cut] for edge in band)),
                label[:cut],
                settings.coverage,
                settings.confidence,
                self.independent(table, calibration),
            )
            intervals = rule.intervals(Band(*(edge[:, cut:] for edge in band)), corrections)
            for i, level in enumerate(settings.coverage):
                measured = summarize(intervals.lower[i], intervals.upper[i], label[cut:], level)
                results.append({"method": method, "level": level, **shared, **measured})
        return results

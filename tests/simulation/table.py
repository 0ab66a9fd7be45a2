"""A world's rows as a batch, to calibrate on or to measure coverage on."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from cqrspark.conformal.adaptation import Adaptation
from cqrspark.conformal.calibrator import INTERVALS, CalibrationContext, calibrate_all
from cqrspark.data.batch import Batch
from cqrspark.data.keys import group_key
from cqrspark.settings import AdaptSettings
from cqrspark.spark.aggregates import run
from cqrspark.workflows.calibrate import row_scores
from tests.array_scores import ArrayScores

ADAPT_STEP = AdaptSettings().adapt_step


class Table:
    def __init__(self, rows, world, **more_settings):
        self.settings = (
            replace(world.settings, **more_settings) if more_settings else world.settings
        )
        self.rule, self.label = world.rule, rows["label"].to_numpy(float)
        values, places = np.unique(rows["group"], return_inverse=True)
        groups = pa.array([group_key([str(value)]) for value in values]).take(places)
        self.batch = Batch(
            {name: pa.array(rows[name].to_numpy(float)) for name in world.source.encoding.names},
            label=pa.array(self.label),
            weight=pa.array(rows["w"].to_numpy()) if self.settings.weight_col else None,
            group=groups if self.settings.group_cols else None,
            key=pa.array(rows["key"].to_numpy()) if self.settings.counted_keys else None,
            others={"draw": pa.array(np.random.default_rng(0).random(len(rows)))},
        )
        self.forecast = world.source.forecast(self.batch)

    def share(self, tests):
        return np.average(tests, axis=-1, weights=self.batch.weights)

    def coverage(self, calibration):
        corrections, _ = calibration.for_rows(self.batch.group, self.batch.weights)
        _, lower, upper, _ = calibration.rule.intervals(self.forecast.band, corrections)
        return self.share((lower <= self.label) & (self.label <= upper))

    def scores(self):
        columns = row_scores(self.forecast, self.rule, self.settings.calibrators, self.batch)
        return ArrayScores(columns, self.batch)

    def calibrated(self, earlier=None, time=None):
        """All that the calibrators store. Given what they stored `earlier`, they adapt."""
        calibrators, scores, batch = self.settings.calibrators, self.scores(), None
        for calibrator in calibrators:
            calibrator.check_rows(scores.rows, scores.independent, "")
        if earlier:
            covered = self.coverage(earlier[INTERVALS])
            batch = Adaptation(str(self.label.sum()), time, ADAPT_STEP, covered)
        context = CalibrationContext(self.rule, earlier or {}, batch)
        return run(calibrate_all(calibrators, scores, context))


def calibrate(rows, world, adapting=None, time=None):
    """The intervals' calibration alone."""
    return Table(rows, world).calibrated(adapting and {INTERVALS: adapting}, time)[INTERVALS]

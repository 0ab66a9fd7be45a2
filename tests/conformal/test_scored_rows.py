"""`SparkScores` and the tests' `ArrayScores` answer every question alike."""

from dataclasses import asdict, replace

import numpy as np
import pyarrow as pa
import pytest

from cqrspark.conformal.calibrator import INTERVALS
from cqrspark.spark import caching
from cqrspark.spark.aggregates import run
from cqrspark.spark.deferred import together
from cqrspark.workflows.calibrate import calibration_rows, score_rows
from cqrspark.workflows.rows.history import read_history
from cqrspark.workflows.splits.split import split_rows
from tests.simulation.table import Table
from tests.simulation.world import World
from tests.tables import frame

PLAIN = World(0, "cqr-r", False, (0.5, 0.8), "none", "none", False, None, "none", "none", "plain")
BUSY = replace(PLAIN, groups="few", keys="unequal", bounds="too tight", weights=True)


async def answers(scores, names, calibration):
    by_group = bool(calibration.groups)
    ranks = np.tile([[3], [scores.rows + 1]], len(calibration.groups) or 1)
    one, other = names[0, :, 0]
    summed = scores.with_column("sum", np.add, [one, other])
    counts, ecdf, sample, *rest = await together(
        scores.counts(),
        summed.ecdf("sum", 0.8, by_group),
        scores.sample([one], scores.rows, order=other),
        scores.select(names, ranks, by_group),
        scores.covered(names, calibration),
        scores.covered_by_group(names[0], calibration.corrections[0, ..., 0]) if by_group else None,
    )
    groups = pa.array(counts.groups, pa.string()).to_pylist()
    figures = {**asdict(counts), "groups": 0, **vars(ecdf), "sample": np.sort(sample[one])}
    return groups, figures | {i: each for i, each in enumerate(rest) if each is not None}


@pytest.mark.core
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("world", [PLAIN, BUSY], ids=["plain", "groups, keys and weights"])
def test_numpy_stands_in_for_spark(spark, world):
    rows, settings = world.rows(np.random.default_rng(0), 1.0), world.settings
    table, names = Table(rows, world), settings.calibrators[0].names(world.rule)
    calibration = table.calibrated()[INTERVALS]
    with caching.scope() as cache:
        labelled = run(read_history(frame(spark, rows), settings))
        split = run(split_rows(labelled, settings, 0.0, cache))
        given = calibration_rows(split.parts.calibration, split.schema, labelled.every, settings)
        in_spark = score_rows(given, world.source, world.rule, settings.calibrators, cache)
        groups, found = run(answers(in_spark, names, calibration))
    in_numpy = table.scores()
    expected_groups, expected = run(answers(in_numpy, names, calibration))
    assert (in_spark.rows, in_spark.independent) == (in_numpy.rows, in_numpy.independent)
    assert (groups, list(found)) == (expected_groups, list(expected))
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, err_msg=str(name))

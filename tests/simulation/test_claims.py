"""The guarantee across settings. A new setting joins `world.CHOICES`."""

from dataclasses import replace

import numpy as np
import pytest

from cqrspark import ConformalQuantileRegressor
from cqrspark.conformal import ranks
from cqrspark.report.coverage_range import coverage_ranges
from tests.array_scores import ArrayScores
from tests.simulation.claims import broken_claims
from tests.simulation.table import Table, calibrate
from tests.simulation.world import CHOICES, World, mostly_slow
from tests.tables import frame

WORLDS = [World.draw(seed) for seed in range(30)]
PLAIN = World(0, "cqr", True, (0.9,), "none", "none", False, None, "none", "none", "plain")
REPEATS = 80


def test_every_choice_is_drawn():
    for name, choices in CHOICES.items():
        assert {getattr(world, name) for world in WORLDS} == set(choices)


@pytest.mark.parametrize("world", mostly_slow(WORLDS), ids=lambda world: world.seed)
def test_fresh_rows_bear_out_what_the_model_claims(world):
    assert not broken_claims(world, REPEATS)


@pytest.mark.parametrize(
    ("learner", "labels", "world"),
    [
        ("boosting", "untied", PLAIN),
        ("linear", "untied", replace(PLAIN, method="cqr-m", groups="few", nights="adapt")),
        ("forest", "untied", replace(PLAIN, method="cqr-r", symmetric=False, confidence=0.9)),
        ("boosting", "whole", replace(PLAIN, coverage=(0.5, 0.9))),
        ("linear", "many zeros", replace(PLAIN, groups="few")),
        (None, "whole", replace(PLAIN, weights=True)),
        (None, "many zeros", replace(PLAIN, bounds="true", symmetric=False)),
    ],
)
def test_so_they_do_with_a_learner_and_with_tied_labels(learner, labels, world):
    assert not broken_claims(replace(world, learner=learner, labels=labels), REPEATS)


@pytest.mark.parametrize("off", [-1, 1])
@pytest.mark.parametrize("where", ["formula", "selection"])
def test_a_rank_that_is_off_by_one_is_caught(monkeypatch, where, off):
    formula, select = ranks.conformal_rank, ArrayScores.select
    plain = [world for world in WORLDS if world.groups == "none" and not world.confidence]
    plain = [world for world in plain if not world.weights]
    plain = [replace(world, learned="plain") for world in plain]
    assert all(world.units for world in plain)  # their sizes are set by the true formula

    def wrong_formula(rows, level, confidence):
        rank = formula(rows, level, confidence)
        return rank if rank + off > rows else rank + off

    def wrong_selection(scores, names, wanted, by_group):
        return select(scores, names, np.minimum(wanted + off, scores.rows), by_group)

    if where == "formula":
        monkeypatch.setattr(ranks, "conformal_rank", wrong_formula)
    else:
        monkeypatch.setattr(ArrayScores, "select", wrong_selection)
    assert any(broken_claims(world, REPEATS) for world in plain)


def first_with(**choices):
    worlds = map(World.draw, range(100_000))
    return next(w for w in worlds if all(getattr(w, n) == v for n, v in choices.items()))


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "choices",
    [
        {"groups": "rare and wild", "keys": "unequal", "confidence": 0.9, "symmetric": False},
        {"groups": "many small", "keys": "alike", "time": True, "bounds": "too tight"},
        {
            "groups": "many small",
            "weights": True,
            "coverage": (0.9,),
            "method": "cqr",
            "symmetric": False,
        },
    ],
)
def test_spark_makes_the_models_that_were_simulated(spark, choices):
    world, rng = first_with(**choices, learned="plain"), np.random.default_rng(0)
    settings, first, second = world.settings, world.rows(rng, 1.0), world.rows(rng, 1.3)
    fitted = ConformalQuantileRegressor(**settings.to_plain()).fit(frame(spark, first))
    adapted = fitted.recalibrate(frame(spark, second), adapt=True)
    expected = calibrate(second, world, calibrate(first, world))
    fresh = Table(world.rows(rng, 1.3, fresh=5000), world)
    np.testing.assert_array_equal(
        fresh.coverage(adapted._contents.calibration), fresh.coverage(expected)
    )
    np.testing.assert_allclose(
        [*adapted.coverage_range().values()], [*coverage_ranges(expected, settings).values()]
    )

"""Night after night, by the product's own rule and without Spark."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cqrspark.conformal import adaptation as adapting
from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.calibrator import INTERVALS, CalibrationContext, calibrate_all
from cqrspark.report.coverage_range import coverage_ranges
from cqrspark.spark.aggregates import run
from cqrspark.storable import from_plain, to_plain
from tests.simulation.table import Table, calibrate
from tests.simulation.world import World

pytestmark = pytest.mark.filterwarnings("ignore:This batch is unlike")
PLAIN = World(0, "cqr", True, (0.9,), "none", "none", False, None, "none", "adapt", "plain")
IDEAL = 1.645


def night(seed, rows=1000, scale=1.0, groups=(0,)):
    rng = np.random.default_rng(seed)
    group = rng.choice(groups, rows)
    label = scale * 10.0**group * rng.normal(size=rows)
    return pd.DataFrame(
        {"label": label, "group": group, "key": 0, "lo": 0.0, "med": 0.0, "hi": 0.0}
    )


def after(nights, world=PLAIN, model=None):
    model = model or calibrate(night(999, groups=(0, 1) if world.groups == "few" else (0,)), world)
    for rows in nights:
        model = calibrate(rows, world, model)
    return model


def correction(model):
    return model.corrections[0, 0, 0, 0]


@pytest.mark.parametrize("scale", [0.1, 10.0])
@pytest.mark.parametrize(("calm", "rows"), [(0, 20), (5, 20), (5, 100_000)])
def test_one_small_or_odd_night_does_not_throw_the_correction(calm, rows, scale):
    model = after([*map(night, range(calm)), night(50, rows, scale)])
    assert correction(model) == pytest.approx(IDEAL, rel=0.08)
    for seed in range(60, 80):  # its misses are made up for, at no more than 95%
        model = after([night(seed)], model=model)
        assert 0.9 * IDEAL < correction(model) < 2.1


def test_an_odd_night_is_named_and_widens_the_range():
    calm = after(map(night, range(5)))
    with pytest.warns(UserWarning, match=r"unlike the earlier ones.*cover 4\d.\d% of it"):
        odd = after([night(50, scale=3)], model=calm)
    assert coverage_ranges(calm, PLAIN.settings)[0.9][0] > 0.85
    assert coverage_ranges(odd, PLAIN.settings)[0.9][0] < 0.5


@pytest.mark.parametrize("scale", [0.3, 3.0])
def test_a_lasting_change_is_followed_within_four_nights(scale):
    model = after([*map(night, range(30)), *(night(40 + i, scale=scale) for i in range(4))])
    assert correction(model) == pytest.approx(scale * IDEAL, rel=0.25)


def test_the_long_run_mean_holds_while_the_noise_grows():
    model, covered = after([]), []
    for day in range(150):
        rows = night(day, scale=1.02**day)
        covered += [*Table(rows, PLAIN).coverage(model)]
        model = after([rows], model=model)
    assert np.mean(covered) == pytest.approx(0.9, abs=0.003)


def test_labels_from_long_ago_do_not_undo_the_latest():
    def finally_(old_time):
        model = after([])
        for day in range(10):
            model = calibrate(night(day, scale=3), PLAIN, model, time=100 + day)
        for day in range(6):
            model = calibrate(night(20 + day), PLAIN, model, time=old_time + day)
        return correction(model)

    assert finally_(old_time=50) == pytest.approx(3 * IDEAL, rel=0.08)
    assert finally_(old_time=200) < IDEAL


def test_a_group_keeps_its_correction_for_a_while_without_rows():
    world = replace(PLAIN, groups="few")
    model = after(map(night, range(3)), world)
    assert model.corrections[0, 0, 0, 1:] == pytest.approx([IDEAL, 10 * IDEAL], rel=0.15)
    assert len(after(map(night, range(3, 25)), world, model).groups) == 1


def test_the_memory_is_bounded_and_is_saved(monkeypatch):
    assert len(after(map(night, range(40))).memory.names) < 20
    model = after(night(seed, rows=10) for seed in range(120))
    assert len(model.memory.names) == 100
    loaded = from_plain(to_plain(model), Calibration)
    assert to_plain(after([night(7)], model=loaded)) == to_plain(after([night(7)], model=model))
    monkeypatch.setattr(adapting, "_MOST_CORRECTIONS", 1)
    assert len(after([night(7)], model=model).memory.names) == 3


def test_a_batch_that_is_sent_again_counts_once():
    odd = night(50, scale=3)
    model = after([*map(night, range(5)), *[odd] * 6])
    assert len(model.memory.names) == 1 + 5 + 1
    assert correction(model) < 1.5 * IDEAL


@pytest.mark.parametrize(("follows_backtest", "scale"), [(True, 1), (False, 3)])
def test_a_backtest_outweighs_the_first_batch_and_one_set_does_not(follows_backtest, scale):
    batch = adapting.Adaptation("monday", None, 0.05, None, follows_backtest)
    context = CalibrationContext(PLAIN.rule, {INTERVALS: after([])}, batch)
    scores = Table(night(50, scale=3), PLAIN).scores()
    model = run(calibrate_all(PLAIN.settings.calibrators, scores, context))[INTERVALS]
    assert correction(model) == pytest.approx(scale * IDEAL, rel=0.08)


@pytest.mark.filterwarnings("ignore:.*zero-width bands")
def test_corrections_in_another_unit_are_forgotten():
    """A band of no width turns cqr-r into cqr, whose corrections are not shares of the width."""
    world = replace(PLAIN, method="cqr-r")
    model = None
    for seed in range(5):
        model = calibrate(night(seed, scale=100).assign(lo=-50.0, hi=50.0), world, model)
    assert correction(model) == pytest.approx(IDEAL - 0.5, rel=0.1)
    model = calibrate(night(50, scale=100), world, model)
    assert correction(model) == pytest.approx(100 * IDEAL, rel=0.2)


@pytest.mark.filterwarnings("ignore:.*labels are negative")
def test_the_floor_at_zero_does_not_come_back_with_one_batch():
    world = replace(PLAIN, learned="never negative")
    positive = night(50).assign(label=lambda rows: rows["label"].abs())
    assert calibrate(positive, world).rule.lowest == 0
    assert after([positive], world).rule.lowest == -np.inf


def test_confidence_never_takes_less_than_the_latest_batch_needs():
    world, wide = replace(PLAIN, confidence=0.95), night(50, scale=3)
    model = after([*map(night, range(5)), wide], world)
    assert correction(model) >= correction(calibrate(wide, world))

"""The guarantee itself, by simulation and without Spark."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cqrspark.conformal.adaptation import next_level
from cqrspark.conformal.evidence import discoveries, shortfall_p_value
from cqrspark.conformal.forecast import Band
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scores import METHODS

pytestmark = pytest.mark.core


def draw(rng, rows, flat_share=0.0):
    """A band that is too narrow and off centre, around a skewed label."""
    x = rng.random(rows)
    half = (0.2 + x) * (rng.random(rows) >= flat_share)
    label = 3 * x + (0.1 + 2 * x) * (rng.gamma(2, size=rows) - 2)
    return Band(*(edge[None] for edge in (3 * x - half, 3 * x, 3 * x + half / 2))), label


def coverages(rule, rows, calibrations, confidence=None, test_rows=400, flat_share=0.0):
    rng, found = np.random.default_rng(7), []
    for _ in range(calibrations):
        settled, corrections = rule.calibrate(*draw(rng, rows, flat_share), [0.9], confidence)
        band, label = draw(rng, test_rows, flat_share)
        _, lower, upper, _ = settled.intervals(band, corrections)
        found.append(((lower <= label) & (label <= upper)).mean())
    return np.array(found)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("symmetric", "expected"), [(True, 41 / 45), (False, 1 - 2 * 2 / 45)])
def test_mean_coverage_is_k_over_n_plus_one(method, symmetric, expected):
    found = coverages(Rule(method, symmetric), rows=44, calibrations=2000)
    margin = 4 * found.std() / np.sqrt(len(found))
    assert margin < 1 / 45 / 4, "the margin has to expose a rank that is off by one"
    assert found.mean() == pytest.approx(expected, abs=margin)


def test_rare_flat_bands_keep_the_guarantee():
    found = coverages(Rule("cqr-r"), rows=19, calibrations=3000, flat_share=0.04)
    assert found.mean() == pytest.approx(18 / 20, abs=4 * found.std() / np.sqrt(len(found)))


@pytest.mark.parametrize("symmetric", [True, False])
def test_confidence_is_reached_as_often_as_stated(symmetric):
    rng, zero = np.random.default_rng(0), Band(*np.zeros((3, 1, 200)))
    reached = []
    for _ in range(2000):
        _, corrections = Rule(symmetric=symmetric).calibrate(
            zero, rng.uniform(-1, 1, 200), [0.9], 0.95
        )
        reached.append((corrections[0, 0] + corrections[0, -1]).item() / 2 >= 0.9)
    assert np.mean(reached) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 2000)


numbers = st.floats(-1e12, 1e12) | st.sampled_from([0.0, 0.1, 1.1, 1e-30])


@given(st.tuples(numbers, numbers, numbers), numbers, st.sampled_from([*METHODS]), st.booleans())
def test_tied_rows_are_covered_whatever_the_rounding(triple, label, method, symmetric):
    band = Band.sorted(*(np.full((1, 19), value) for value in triple))
    rule, corrections = Rule(method, symmetric).calibrate(band, np.full(19, label), [0.9])
    prediction, lower, upper, _ = rule.intervals(band, corrections)
    assert lower[0, 0] <= label <= upper[0, 0]
    assert lower[0, 0] <= prediction[0] <= upper[0, 0]


@given(st.integers(0, 10**6), st.sampled_from([*METHODS]), st.booleans())
def test_levels_nest_and_hold_the_prediction(seed, method, symmetric):
    rng = np.random.default_rng(seed)
    rule = Rule(method, symmetric, lowest=-1.5)
    corrections = rng.normal(size=(*rule.shape, 3, 1))
    band = Band.sorted(*rng.normal(size=(3, 3, 50)))
    prediction, lower, upper, _ = rule.intervals(band, corrections)
    chain = np.array([np.full(50, -1.5), *lower[::-1], prediction, *upper])
    assert (np.diff(chain, axis=0) >= 0).all()


def alarms(true_coverage, rows, calibration_rows, tolerance):
    covered = np.random.default_rng(1).binomial(rows, true_coverage)
    return shortfall_p_value(covered, rows, 0.9, calibration_rows, tolerance) <= 0.01


def sound_models(calibration_rows, count):
    rank = Rule().rank(calibration_rows, 0.9)
    return np.random.default_rng(0).beta(rank, calibration_rows + 1 - rank, count)


@pytest.mark.parametrize("tolerance", [0.0, 0.01])
@pytest.mark.parametrize(
    ("rows", "calibration_rows"), [(50, 99), (2500, 99), (10_000, 10_000), (5_000_000, 499)]
)
def test_gate_raises_no_more_false_alarms_than_stated(rows, calibration_rows, tolerance):
    raised = alarms(sound_models(calibration_rows, 40_000), rows, calibration_rows, tolerance)
    assert raised.mean() <= 0.01 + 3 * np.sqrt(0.01 * 0.99 / 40_000)


def test_gate_catches_a_fall_of_five_points():
    assert alarms(sound_models(10_000, 5000) - 0.05, 10_000, 10_000, 0.01).mean() >= 0.99


def test_holm_steps_down_and_stops():
    found = discoveries(np.array([0.04, 0.001, 0.016, 0.03]), 0.05)
    assert found.tolist() == [False, True, True, False]


def test_working_level_moves_by_the_step_within_its_limits():
    assert next_level(0.0, 0.9, 0.8, 0.25) == (0.025, 0.925)
    assert next_level(0.0, 0.9, 1.0, 0.25) == (-0.025, 0.875)
    assert next_level(0.04, 0.9, 0.1, 0.25) == (0.24, 0.95)
    assert next_level(-0.09, 0.9, 1.0, 0.25) == (-0.1, 0.8)
    assert next_level(0.0, 0.9, 1.0, 0.25, only_upwards=True) == (0.0, 0.9)

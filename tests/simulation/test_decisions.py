"""One-sided bounds, probabilities and totals on fresh rows, in the worlds of the other claims."""

import warnings

import numpy as np
import pytest

from cqrspark.conformal.outputs.quantiles import QuantileCalibrator
from cqrspark.conformal.outputs.totals.bundles import BundleCorrelation, BundleSums, bundles_aside
from cqrspark.conformal.outputs.totals.calibrator import _rule_of_totals
from cqrspark.conformal.rule import Rule
from tests.simulation.claims import LATER_SCALE
from tests.simulation.table import Table
from tests.simulation.world import SHARED_NOISE, World, mostly_slow

REPEATS = 60
WORLDS = [
    world
    for world in map(World.draw, range(110))
    if world.groups in ("none", "few") and world.keys not in SHARED_NOISE
]


def test_every_setting_is_met():
    for name in ("weights", "confidence", "time"):
        assert {bool(getattr(world, name)) for world in WORLDS} == {False, True}
    assert {world.nights for world in WORLDS} == {"none", "recalibrate", "adapt"}


@pytest.mark.parametrize("world", mostly_slow(WORLDS), ids=lambda world: world.seed)
def test_bounds_and_probabilities_hold_on_fresh_rows(world):
    level = world.coverage[-1]
    asked = {"quantiles": (round(1 - level, 9), 0.4, 0.5, level), "distribution": True}
    rng, promised = np.random.default_rng(world.seed), np.array([level, 0.6, 0.5, level])
    fresh, stored = Table(world.rows(rng, LATER_SCALE, 10_000), world, **asked), None
    quantiles, forecast = QuantileCalibrator.of(fresh.settings), fresh.forecast
    covered, errors, sizes = [], [], []
    for _ in range(REPEATS):
        rows = world.rows(rng, LATER_SCALE)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stored = Table(rows, world, **asked).calibrated(
                stored if world.nights == "adapt" else None
            )
        bounds = np.array([*quantiles.predict(stored, forecast, fresh.batch).values.values()])
        assert (bounds[1:] >= bounds[:-1]).all()
        covered.append(
            fresh.share(np.vstack([fresh.label >= bounds[:2], fresh.label <= bounds[2:]]))
        )
        thresholds = 1.2 * forecast.band.median[0]
        shares = stored["distribution"].shares(
            forecast.curve, thresholds, fresh.batch.group, fresh.batch.weights
        )
        errors.append(fresh.share(shares - (fresh.label <= thresholds)))
        sizes.append(len(rows) / rows["group"].nunique())
    slack = 4 * np.hypot(np.std(covered, axis=0) / np.sqrt(REPEATS), 0.005)
    one_row = (3 if world.weights else 1) / np.mean(sizes)
    assert (np.mean(covered, axis=0) > promised - slack).all()
    if world.confidence:
        assert (np.mean(covered >= promised - 0.01, axis=0) > world.confidence - 0.15).all()
    elif world.nights != "adapt":
        assert (np.mean(covered, axis=0) < promised + one_row + slack).all()
    assert abs(np.mean(errors)) < one_row / 2 + 4 * np.hypot(
        np.std(errors) / np.sqrt(REPEATS), 0.005
    )


def bundles(rng, count, correlation, bias):
    sizes = rng.integers(5, 61, count)
    bundle = np.arange(count).repeat(sizes)
    deviation = np.exp(rng.normal(0, 0.5, len(bundle)))
    shared, own = rng.normal(size=count)[bundle], rng.normal(size=len(bundle))
    error = deviation * (bias + correlation**0.5 * shared + (1 - correlation) ** 0.5 * own)
    *sums, totals, squares = (
        np.bincount(bundle, x) for x in (0 * error, deviation, deviation**2, error, error**2)
    )
    return BundleSums(sizes, *sums), totals, squares


@pytest.mark.parametrize(("correlation", "bias"), [(0.0, 0.0), (0.3, 0.0), (0.9, 0.0), (0.1, 0.3)])
def test_totals_cover_small_and_large_bundles_near_the_best_width(correlation, bias):
    rng, rule, found = np.random.default_rng(0), _rule_of_totals(Rule()), []
    fresh, totals, _ = bundles(rng, 20_000, correlation, bias)
    best = 3.29 * np.sqrt((1 - correlation) * fresh.variance + correlation * fresh.deviation**2)
    for _ in range(30):
        together = BundleCorrelation.learn(*bundles(rng, bundles_aside(1000), correlation, bias))
        sums, label, _ = bundles(rng, 750, correlation, bias)
        _, corrections = rule.calibrate(together.band(sums, 1), label, [0.9])
        _, (lower,), (upper,), _ = rule.intervals(together.band(fresh, 1), corrections)
        covers = (lower <= totals) & (totals <= upper)
        parts = covers, covers[fresh.rows <= 15], covers[fresh.rows >= 50]
        found.append([*map(np.mean, parts), (upper - lower).mean() / best.mean()])
    overall, small, large, width = np.mean(found, axis=0)
    assert overall == pytest.approx(0.9, abs=0.01)
    assert (small, large) == pytest.approx((0.9, 0.9), abs=0.025)
    assert width < 1.04

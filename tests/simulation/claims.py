"""Coverage on fresh rows, held against what the model claims.

python -m tests.simulation.claims 1000    # tries that many worlds
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from scipy.stats import binom

from cqrspark import DataError
from cqrspark.report.coverage_range import coverage_ranges
from tests.simulation.table import Table, calibrate
from tests.simulation.world import SHARED_NOISE, World

FRESH_ROWS = 20_000
NIGHTS = 5  # after each fit
FALSE_ALARM_RATE = 1e-4  # of each check; 4 standard errors are about as rare
LATER_SCALE = 1.3  # the noise grows after the fit, so a stale correction shows
OF_EXCESS = {"above its range", "over its level", "vague"}


def models(world, rng):
    """Endless calibrations, each with whether it came with a warning."""
    while True:
        if world.nights != "none":
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                model = attempt(world, rng, 1.0, None)
        for _ in range(1 if world.nights == "none" else NIGHTS):
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                model = attempt(world, rng, LATER_SCALE, model if world.nights == "adapt" else None)
            yield model, bool(said)


def attempt(world, rng, scale, adapting):
    for _ in range(20):
        try:
            return calibrate(world.rows(rng, scale), world, adapting)
        except DataError as error:
            assert "keys are needed" in str(error)  # keys of random sizes can be too few
    raise AssertionError("always refused")


def broken_claims(world, repeats):
    rng = np.random.default_rng([world.seed, 1])
    fresh = Table(world.rows(rng, LATER_SCALE, FRESH_ROWS), world)
    runs = [run for run, _ in zip(models(world, rng), range(repeats), strict=False)]
    measured = np.array([fresh.coverage(model) for model, _ in runs])
    claimed = np.array([[*coverage_ranges(model, world.settings).values()] for model, _ in runs])
    warned = np.array([said for _, said in runs])
    broken = []
    for i, level in enumerate(world.coverage):
        covered, (low, high) = measured[:, i], claimed[:, i].T
        noise = np.sqrt(level * (1 - level) / FRESH_ROWS)  # all repeats share the fresh rows
        error = 4 * np.hypot(covered.std() / np.sqrt(repeats), noise)

        def too_often(failures, rate):
            return binom.sf(failures.sum() - 1, len(failures), rate) < FALSE_ALARM_RATE

        checks = {
            "below its range": too_often(covered < low - 3 * noise, 0.05),
            # Whatever the settings, a shortfall comes with a warning.
            "short in silence": covered.mean() < level - 0.02 - error and warned.mean() < 0.5,
        }
        # Levels nest, so a small group's own correction at a lower level may widen this one.
        if all(model.pooled_rows(i) == model.pooled_rows(0) for model, _ in runs):
            checks["above its range"] = too_often(covered > high + 3 * noise, 0.05)
        has_guarantee = world.bounds != "too tight" and world.groups in ("none", "few")
        if has_guarantee and world.confidence:
            checks["confidence"] = too_often(covered < level - 3 * noise, 1 - world.confidence)
        is_exchangeable = world.time or world.keys not in SHARED_NOISE
        if has_guarantee and is_exchangeable and world.nights != "adapt":
            checks["under its level"] = covered.mean() < level - error
        if has_guarantee and is_exchangeable and world.nights != "adapt" and not world.confidence:
            # One more rank in each tail of each group is the most that rounding up can add.
            tails = 1 if world.symmetric else 2
            excess = tails * np.mean([(len(m.groups) or 1) / (m.rows[0] + 1) for m, _ in runs])
            excess *= 3 if world.weights else 1  # the heaviest row, over the mean
            checks["over its level"] = covered.mean() > level + excess + error
        if world.keys not in SHARED_NOISE and world.bounds != "too tight":
            # A range from 0 to 1 would always hold. A normal's central 90% is 3.3 deviations.
            checks["vague"] = (high - low).mean() > 2 * 3.3 * covered.std() + 0.01
        if world.labels != "untied":  # A bound takes in all of a tied value, so it may cover more.
            checks = {name: checks[name] for name in checks.keys() - OF_EXCESS}
        broken += [f"{name} at {level}" for name, failed in checks.items() if failed]
    return broken


if __name__ == "__main__":
    worlds = [World.draw(seed) for seed in range(int(sys.argv[1]))]
    for world in worlds:
        if found := broken_claims(world, repeats=200):
            print(world, found, flush=True)
    print(len({replace(world, seed=0) for world in worlds}), "combinations tried")

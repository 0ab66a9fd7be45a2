"""A random choice of settings, and tables to try it on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pytest

from cqrspark.conformal.scores import METHODS
from cqrspark.data.kind import Feature
from cqrspark.data.schema import Schema
from cqrspark.settings import Settings
from cqrspark.workflows.train.loop import given_quantiles
from tests.tables import QUANTILES
from tests.training import trained

TRAINING_ROWS = 1000
# The number of groups, and how unequal their shares are.
GROUPS = {"none": (1, 0), "few": (3, 0), "many small": (60, 0), "rare and wild": (40, 1.3)}
CHOICES = {
    "method": tuple(METHODS),
    "symmetric": (True, False),
    "coverage": ((0.9,), (0.8,), (0.5, 0.9), (0.68, 0.8, 0.95)),
    "groups": ("none", *GROUPS),
    "keys": ("none", "none", "one row each", "alike", "the same", "unequal"),
    "time": (False, False, True),
    "confidence": (None, None, 0.9),
    "bounds": ("none", "none", "true", "too tight"),
    "nights": ("none", "recalibrate", "adapt"),
    "learned": ("plain", "plain", "never negative", "log scale"),
    "weights": (False, False, True),
}
# How much of a row's noise it shares with its key.
SHARED_NOISE = {"alike": 0.5, "the same": 1.0, "unequal": 0.8}


@dataclass(frozen=True)
class World:
    seed: int
    method: str
    symmetric: bool
    coverage: tuple
    groups: str
    keys: str
    time: bool  # the cut is by time, so the same keys come back in later rows
    confidence: float | None
    bounds: str
    nights: str
    learned: str  # what training would have found out about the label
    weights: bool = False  # they are heavier where the band is worse
    learner: str | None = None  # without one, the rows bring their own band
    labels: str = "untied"  # or "whole", or "many zeros"

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        world = cls(seed, **{name: each[rng.integers(len(each))] for name, each in CHOICES.items()})
        return replace(world, weights=False) if world.confidence else world

    @cached_property
    def settings(self):
        return Settings(
            **({"learner": self.learner} if self.learner else {"quantile_cols": QUANTILES}),
            method=self.method,
            symmetric=self.symmetric,
            coverage=self.coverage,
            confidence=self.confidence,
            weight_col="w" if self.weights else None,
            group_cols=None if self.groups == "none" else ("group",),
            key_cols=None if self.keys == "none" else ("key",),
            time_col="day" if self.time else None,
            bounds={"none": None, "true": (0, None), "too tight": (None, 9)}[self.bounds],
        )

    @cached_property
    def _trained(self):
        if not self.learner:
            features = tuple(Feature(name, "number") for name in QUANTILES)
            return given_quantiles(Schema(features, "UTC"), self.settings)
        rows = self.rows(np.random.default_rng([self.seed, 2]), 1.0, fresh=TRAINING_ROWS)
        return trained(rows[["med", "label"]], **self.settings.to_plain())

    @property
    def source(self):
        return self._trained.final

    @cached_property
    def rule(self):
        if self.learner:
            return self._trained.rule
        if self.learned == "log scale":
            return replace(self.settings.rule, origin=0.0)
        if self.learned == "never negative" and self.settings.may_stop_at_zero:
            return replace(self.settings.rule, lowest=0.0, never_negative=True)
        return self.settings.rule

    @cached_property
    def units(self):
        """Rows, or keys, to calibrate on: so few that a rank off by one shows."""
        fewest = next(
            n
            for n in range(1, 1000)
            if self.settings.rule.rank(n, self.coverage[-1], self.confidence) <= n
        )
        more = np.random.default_rng(self.seed).integers(1, 20)
        times = {"none": 1, "few": 6, "many small": 60, "rare and wild": 25}[self.groups]
        sizes_vary = self.keys == "unequal" or (self.time and self.keys in SHARED_NOISE)
        return (fewest + more) * times * (2 if sizes_vary else 1)

    @cached_property
    def recurring_keys(self):
        return self._new_keys(np.random.default_rng(self.seed), self.units)

    def _new_keys(self, rng, count):
        groups, skew = GROUPS[self.groups]
        shares = np.arange(1.0, groups + 1) ** -skew
        return rng.choice(groups, count, p=shares / shares.sum()), rng.normal(size=count)

    def rows(self, rng, scale, fresh=0):
        """A calibration set, or so many `fresh` rows. The band is too narrow and off centre."""
        shared, units = SHARED_NOISE.get(self.keys, 0.0), fresh or self.units
        sizes = np.full(units, 4 if shared and not fresh else 1)
        if self.keys == "unequal" and not fresh:
            sizes = rng.geometric(0.25, units)
        key = np.repeat(np.arange(units), sizes)
        group, effect = self._new_keys(rng, units)
        if shared and self.time:
            key, (group, effect) = rng.integers(0, self.units, len(key)), self.recurring_keys
            shared = min(shared, 0.9)  # or the scores would tie
        group, x = group[key], rng.random(units)[key] if shared == 1 else rng.random(len(key))
        noise = np.sqrt(shared) * effect[key] + np.sqrt(1 - shared) * rng.normal(size=len(key))
        wildness = 1 + (group / 15 if self.groups == "rare and wild" else group % 3 / 2)
        centre, half = 1 + 3 * x, 0.2 + x
        label = centre * np.exp(scale * wildness * (0.1 + 0.3 * x) * noise)
        if (
            self.learned == "never negative" and self.settings.may_stop_at_zero
        ):  # so rare that most calibration sets have none
            label[rng.random(key.max() + 1)[key] < 0.3 / self.units] = -0.01
        if self.labels == "whole":
            label = np.floor(3 * label)
        elif self.labels == "many zeros":
            label = np.maximum(label - 2, 0)
        columns = {"lo": centre - half, "med": centre, "hi": centre + half / 2, "label": label}
        columns |= {"w": 0.2 + 3 * x**2} if self.weights else {}
        return pd.DataFrame({**columns, "group": group, "key": key, "day": 0})


def mostly_slow(worlds):
    """`make test` takes every third one, and `make test-slow` the rest."""
    return [
        pytest.param(world, marks=[pytest.mark.slow] * (i % 3 > 0))
        for i, world in enumerate(worlds)
    ]

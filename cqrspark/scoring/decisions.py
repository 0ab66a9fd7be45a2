"""Probabilities for a batch of rows, and intervals for a batch of bundles. Needs no Spark."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cqrspark.conformal.distribution.predictive import Distribution
from cqrspark.conformal.forecast import Limits
from cqrspark.conformal.outputs import PROBABILITY, ScoredBatch
from cqrspark.conformal.rule import Intervals
from cqrspark.conformal.totals.bundles import BundleSums, CalibratedTotals
from cqrspark.data.kind import doubles
from cqrspark.errors import SettingsError
from cqrspark.saved.contents import ModelContents
from cqrspark.scoring.batch import Rows, named_outputs


def distribution_in(model: ModelContents) -> Distribution:
    if not (model.decisions and model.decisions.distribution):
        raise SettingsError("This model gives no probabilities. Fit it with distribution=True.")
    return model.decisions.distribution


def totals_in(model: ModelContents) -> CalibratedTotals:
    if not (model.decisions and model.decisions.totals):
        raise SettingsError("This model gives no totals. Fit it with total_cols.")
    return model.decisions.totals


def probabilities(model: ModelContents, columns: Sequence[Any]) -> dict[str, np.ndarray]:
    """From the model's inputs, and then the thresholds."""
    (_, missing, curve, limits), keys, weights = Rows.of(model, columns)
    assert curve
    given, rule = doubles(columns[-1]), model.calibration.rule
    above = 1 - distribution_in(model).shares(
        curve, np.where(np.isnan(given), 0, given), keys, weights
    )
    is_certain = (given < np.maximum(rule.lowest, limits.lowest)) | np.isneginf(given)
    is_impossible = given >= np.minimum(rule.highest, limits.highest)
    cases = [missing | np.isnan(given), is_impossible, is_certain]
    above = np.select(cases, [np.nan, 0.0, 1.0], above)
    return {PROBABILITY: above}


def row_moments(model: ModelContents, features: Sequence[Any]) -> dict[str, np.ndarray]:
    """What a bundle sums: each row's `mean` and `deviation`, and its `lowest` and `highest`."""
    forecast = model.source.forecast(features)
    mean, deviation = np.where(forecast.missing, np.nan, forecast.moments())
    limits = {name: np.full(len(mean), side) for name, side in forecast.limits._asdict().items()}
    return {"mean": mean, "deviation": deviation, **limits}


def limit_names(model: ModelContents) -> tuple[str, ...]:
    """The `row_moments` that are summed besides the `BundleSums`."""
    return Limits._fields if any(model.settings.limit_cols) else ()


def total_outputs(model: ModelContents, columns: Sequence[Any]) -> dict[str, np.ndarray]:
    """From the bundles' `BundleSums`, null if one is not whole, then any summed limits and groups."""
    totals, settings = totals_in(model), model.settings
    given = np.array([*map(doubles, columns[: len(BundleSums._fields)])])
    missing, sums = np.isnan(given).any(axis=0), BundleSums(*np.nan_to_num(given))
    corrections, pooled = totals.calibration.for_rows(
        columns[-1] if settings.totals_have_groups else None
    )
    band = totals.togetherness.band(sums, len(settings.coverage))
    own = Limits(*(doubles(columns[i]) for i, _ in enumerate(limit_names(model), len(sums))))
    *numbers, collapsed = totals.calibration.rule.intervals(band, corrections)
    limits = sums.rows * settings.rule.lowest, sums.rows * settings.rule.highest
    prediction, lower, upper = (own.clip(np.clip(each, *limits)) for each in numbers)
    batch = ScoredBatch(
        Intervals(prediction, lower, upper, collapsed), pooled, missing, np.array(False)
    )
    return named_outputs(batch, settings.coverage)

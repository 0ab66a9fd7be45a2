"""The output columns of one batch of rows. Spark's UDF and pandas scoring both end here."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cqrspark.conformal.distribution.predictive import Distribution
from cqrspark.conformal.forecast import Forecast, Limits
from cqrspark.conformal.outputs import PROBABILITY, ScoredBatch, output_columns
from cqrspark.conformal.rule import Intervals
from cqrspark.conformal.totals.bundles import BundleSums, CalibratedTotals
from cqrspark.data.kind import doubles
from cqrspark.data.weights import checked_weights
from cqrspark.errors import SettingsError
from cqrspark.saved.contents import ModelContents


class Rows(NamedTuple):
    forecast: Forecast
    keys: Any | None  # of their groups
    weights: np.ndarray | None

    @classmethod
    def of(cls, model: ModelContents, columns: Sequence[Any]) -> "Rows":
        """From an Arrow array for each feature, then for any group keys, then for any weights."""
        settings, count = model.settings, len(model.source.encoding.features)
        keys, weights = columns[count] if settings.group_cols else None, None
        if settings.weight_col:
            weights = doubles(columns[count + bool(settings.group_cols)])
            weights = checked_weights(weights, settings.weight_col)
        return cls(model.source.forecast(columns[:count]), keys, weights)


def batch_outputs(model: ModelContents, columns: Sequence[Any]) -> dict[str, np.ndarray]:
    """By name, without the prefix: numbers with NaN for null, and text as positions in `words`."""
    forecast, keys, weights = Rows.of(model, columns)
    band, missing, _, limits = forecast
    settings, rule, quantiles = model.settings, model.calibration.rule, None
    corrections, pooled = model.calibration.for_rows(keys, weights)
    intervals, unbounded = rule.intervals(band, corrections, limits), np.array(False)
    if settings.quantiles:
        assert model.decisions
        quantiles, also_pooled = model.decisions.bounds(forecast, rule, keys, weights)
        pooled, unbounded = (
            pooled | also_pooled,
            np.isinf(quantiles).any(axis=0) & (weights is not None),
        )
        lowest = np.where(np.isinf(quantiles), settings.rule.lowest, rule.lowest)
        quantiles = limits.clip(np.clip(quantiles, lowest, rule.highest))
    if weights is not None:  # a limit that was only learned is no better known than the rest
        is_open = np.logical_or.accumulate(np.isposinf(corrections[0, 0]))
        lowest = np.maximum(settings.rule.lowest, limits.lowest)
        np.copyto(intervals.lower, lowest, where=is_open)
        unbounded = unbounded | is_open[-1]
    return named_outputs(
        ScoredBatch(intervals, pooled, missing, unbounded, quantiles),
        settings.coverage,
        settings.quantiles,
    )


def named_outputs(
    batch: ScoredBatch, levels: Sequence[float], quantiles: Sequence[float] | None = None
) -> dict[str, np.ndarray]:
    results = {}
    for name, (output, level) in output_columns(levels, quantiles).items():
        values = output.values(batch) if level is None else output.values(batch)[level]
        results[name] = (
            values.astype(np.int8) if output.words else np.where(batch.missing, np.nan, values)
        )
    return results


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

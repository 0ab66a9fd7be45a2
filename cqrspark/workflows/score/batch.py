"""What a model gives for one batch of rows. Spark's UDFs and pandas scoring both end here.

Each function returns arrays of (rows,) by name, without the prefix and with NaN for null.
"""

import numpy as np

from cqrspark.conformal.columns import (
    PROBABILITY,
    QUANTILE,
    STATUS,
    Output,
    interval_columns,
    with_status,
)
from cqrspark.conformal.forecast import Forecast, Limits
from cqrspark.conformal.outputs.distribution.predictive import Distribution
from cqrspark.conformal.outputs.totals.bundles import BundleSums, CalibratedTotals
from cqrspark.data.batch import Batch
from cqrspark.data.kind import doubles
from cqrspark.data.weights import checked_weights
from cqrspark.errors import SettingsError
from cqrspark.saved.contents import ModelContents


def checked_forecast(model: ModelContents, batch: Batch) -> Forecast:
    """The forecast of a batch, whose weights are refused here if they are unusable."""
    if model.settings.weight_col:
        checked_weights(doubles(batch.weight), model.settings.weight_col)
    return model.source.forecast(batch)


def batch_outputs(model: ModelContents, batch: Batch) -> dict[str, np.ndarray]:
    """The output columns, from the features and any groups and weights.

    A column of text comes as positions among its `Output.words`.
    """
    forecast, calibrators = checked_forecast(model, batch), model.settings.calibrators
    outputs = [each.predict(model.calibrated, forecast, batch) for each in calibrators]
    return with_status(outputs, forecast.missing)


def distribution_in(model: ModelContents) -> Distribution:
    """The model's predictive distribution. Raise `SettingsError` if it has none."""
    if not (model.decisions and model.decisions.distribution):
        raise SettingsError("This model gives no probabilities. Fit it with distribution=True.")
    return model.decisions.distribution


def totals_in(model: ModelContents) -> CalibratedTotals:
    """What the model stores for totals. Raise `SettingsError` if it has nothing."""
    if not (model.decisions and model.decisions.totals):
        raise SettingsError("This model gives no totals. Fit it with total_cols.")
    return model.decisions.totals


def probabilities(model: ModelContents, batch: Batch) -> dict[str, np.ndarray]:
    """The probability that each label exceeds its row's `threshold`, one of the `others`."""
    forecast, rule = checked_forecast(model, batch), model.calibration.rule
    above = distribution_in(model).probability_above(forecast, rule, batch["threshold"], batch)
    return {PROBABILITY: above}


def row_moments(model: ModelContents, batch: Batch) -> dict[str, np.ndarray]:
    """What a bundle sums: each row's `mean` and `deviation`, and its `lowest` and `highest`."""
    forecast = model.source.forecast(batch)
    mean, deviation = np.where(forecast.missing, np.nan, forecast.moments())
    limits = {name: np.full(len(mean), side) for name, side in forecast.limits._asdict().items()}
    return {"mean": mean, "deviation": deviation, **limits}


def limit_names(model: ModelContents) -> tuple[str, ...]:
    """The names of the `row_moments` that are summed besides the `BundleSums`."""
    return Limits._fields if any(model.settings.limit_cols) else ()


def total_columns(model: ModelContents) -> dict[str, Output]:
    """The columns that `total_outputs` gives, in order and by their names without the prefix."""
    bounds = dict.fromkeys(totals_in(model).quantile_names, QUANTILE)
    return {**interval_columns(model.settings.coverage), **bounds, STATUS.name(): STATUS}


def shown_total_columns(model: ModelContents) -> list[str]:
    """Those that the user gets. Only with groups can a status say more than a null."""
    return [
        n for n in total_columns(model) if n != STATUS.name() or model.settings.totals_have_groups
    ]


def total_outputs(model: ModelContents, bundles: Batch) -> dict[str, np.ndarray]:
    """The output columns of bundles.

    Args:
        bundles: Any groups, and as `others` the `BundleSums` and the sums of the `limit_names`.
            A bundle with a row that has no band has null sums.
    """
    settings, given = model.settings, np.array([bundles[name] for name in BundleSums._fields])
    own = Limits(*(bundles[name] for name in limit_names(model)))
    sums = BundleSums(*np.nan_to_num(given))
    outputs = totals_in(model).outputs(sums, bundles.group, settings.coverage, settings.rule, own)
    return with_status([outputs], missing=np.isnan(given).any(axis=0))

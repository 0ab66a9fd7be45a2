"""The output columns of one batch of rows. Spark's UDF and pandas scoring both end here."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.outputs import ScoredBatch, output_columns
from cqrspark.data.kind import doubles
from cqrspark.data.weights import checked_weights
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

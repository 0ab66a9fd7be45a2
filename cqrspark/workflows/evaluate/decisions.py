"""Measuring one-sided bounds, the predictive distribution and totals on labelled rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.columns import QUANTILE, bound_names
from cqrspark.conformal.outputs.totals.in_spark import only_whole, ordered_sum, sum_columns
from cqrspark.data.batch import Batch
from cqrspark.data.schema import Schema
from cqrspark.saved.contents import ModelContents
from cqrspark.spark import shipping
from cqrspark.spark.aggregates import aggregate
from cqrspark.spark.deferred import together
from cqrspark.spark.expressions import weighted_mean
from cqrspark.spark.udf import batch_column
from cqrspark.warning import warn
from cqrspark.workflows.score.batch import checked_forecast, distribution_in, limit_names, totals_in
from cqrspark.workflows.score.totals import with_moments, with_totals

# The CRPS is twice the mean pinball loss over all quantiles, and these stand for them.
_CRPS_SHARES = (np.arange(100) + 0.5) / 100
# The report compares predicted and observed shares at these probabilities.
_PLOTTED = np.arange(1, 20) / 20


async def decision_figures(
    rows: DataFrame, schema: Schema, every: DataFrame, model: ModelContents
) -> dict[str, Any]:
    """The figures by the kind of output, as `Report.decisions` has them.

    Args:
        rows: The rows with a label and an interval. They may lack some of the model's inputs.
        every: All the table's rows, by which a bundle is known to be whole.
    """
    settings, steps = model.settings, []
    if settings.quantiles:
        steps.append(_one_sided(rows, schema, settings.quantiles))
    has_inputs = (
        len(schema.features) >= len(model.source.encoding.features)
        and (schema.has_groups or not settings.group_cols)
        and (schema.has_bundles or not settings.total_cols)
    )
    if (settings.distribution or settings.total_cols) and not has_inputs:
        warn("Probabilities and totals are not evaluated: the table lacks their inputs.")
    elif settings.distribution or settings.total_cols:
        given = rows, schema, model, shipping.shipped(rows.sparkSession, model)
        steps += [_distribution(*given)] if settings.distribution else []
        steps += [_totals(*given, every)] if settings.total_cols else []
    return {name: value for found in await together(*steps) for name, value in found.items()}


async def _one_sided(rows: DataFrame, schema: Schema, quantiles: Sequence[float]) -> dict[str, Any]:
    label, bounds = F.col("label"), [F.col(QUANTILE.name(p)) for p in quantiles]
    tests = (label <= q if p >= 0.5 else label >= q for p, q in zip(quantiles, bounds, strict=True))
    means = (weighted_mean(test.cast("int"), schema.has_weights) for test in tests)
    shares = zip(quantiles, await aggregate(rows, *means), strict=True)
    figures = [
        {"quantile": p, "level": round(max(p, 1 - p), 12), "coverage": share} for p, share in shares
    ]
    return {"quantiles": figures}


async def _distribution(
    rows: DataFrame, schema: Schema, model: ModelContents, handle: Any
) -> dict[str, Any]:
    inputs = schema.batch(F.col, model.source.encoding.names, "label", "group", "weight")
    outputs = dict.fromkeys(["crps", "under", "up_to"], "double")
    found = batch_column(rows.sparkSession, _judged, handle, inputs, outputs)
    under, up_to = F.col("found.under"), F.col("found.up_to")
    # A tied label counts in proportion over its probability (Czado, Gneiting and Held 2009).
    ways = ((float(p) - under) / F.greatest(up_to - under, F.lit(1e-12)) for p in _PLOTTED)
    shares = (F.least(F.greatest(way, F.lit(0.0)), F.lit(1.0)) for way in ways)
    means = (weighted_mean(value, schema.has_weights) for value in (F.col("found.crps"), *shares))
    crps, *observed = await aggregate(rows.withColumn("found", found), *means)
    pairs = zip(_PLOTTED.tolist(), observed, strict=True)
    return {"crps": crps, "calibration": [{"predicted": p, "observed": o} for p, o in pairs]}


def _judged(model: ModelContents, batch: Batch) -> dict[str, np.ndarray]:
    _, _, curve, limits = checked_forecast(model, batch)
    assert curve
    distribution, label, rule = distribution_in(model), batch.labels, model.calibration.rule
    quantiles = distribution.quantiles(curve, _CRPS_SHARES, batch.group)
    errors = label - limits.clip(np.clip(quantiles, rule.lowest, rule.highest))
    under = distribution.shares(curve, label, batch.group, batch.weights, strictly=True)
    up_to = distribution.shares(curve, label, batch.group, batch.weights)
    return {
        "crps": 2 * (errors * (_CRPS_SHARES[:, None] - (errors < 0))).mean(axis=0),
        "under": np.where(label <= limits.lowest, 0.0, under),
        "up_to": np.where(label >= limits.highest, 1.0, up_to),
    }


async def _totals(
    rows: DataFrame, schema: Schema, model: ModelContents, handle: Any, every: DataFrame
) -> dict[str, Any]:
    by = ["bundle", *(["group"] if model.settings.totals_have_groups else [])]
    rows = with_moments(rows, schema.batch(F.col, model.source.encoding.names), model, handle)
    sums = *sum_columns(limit_names(model)), ordered_sum(F.col("label")).alias("label")
    summed = rows.select(*by, "label", "_cqrspark.*").groupBy(*by).agg(*sums)
    bundles, levels = with_totals(only_whole(summed, every), model, handle), model.settings.coverage
    ends = [[*map(F.col, bound_names(level))] for level in levels]
    figures = (
        F.array(F.avg(F.col("label").between(lower, upper).cast("int")), F.avg(upper - lower))
        for lower, upper in ends
    )
    stored = totals_in(model).one_sided
    (count, *by_level), bounds = await together(
        aggregate(bundles, F.count("*"), *figures),
        _one_sided(bundles, schema, stored.quantiles) if stored else None,
    )
    totals = [
        {"level": level, "bundles": count, "coverage": coverage, "mean_width": width}
        for level, (coverage, width) in zip(levels, by_level, strict=True)
    ]
    if not bounds:
        return {"totals": totals}
    return {
        "totals": totals,
        "total_quantiles": [{**f, "bundles": count} for f in bounds["quantiles"]],
    }

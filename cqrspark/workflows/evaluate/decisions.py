"""Measuring one-sided bounds, the predictive distribution and totals on labelled rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.outputs import QUANTILE, bound_names
from cqrspark.conformal.totals.in_spark import only_whole, ordered_sum, sum_columns
from cqrspark.data.kind import doubles
from cqrspark.saved.contents import ModelContents
from cqrspark.spark import shipping
from cqrspark.spark.expressions import weighted_mean
from cqrspark.spark.udf import batch_column
from cqrspark.warning import warn
from cqrspark.workflows.score.batch import Rows, distribution_in, limit_names
from cqrspark.workflows.score.totals import with_moments, with_totals

_CRPS_SHARES = (np.arange(100) + 0.5) / 100
_PLOTTED = np.arange(1, 20) / 20


def decision_figures(
    rows: DataFrame, inputs: Sequence[str] | None, every: DataFrame, model: ModelContents
) -> dict[str, Any]:
    """`rows` have labels and intervals, and are among `every`. `inputs` may be gone."""
    settings, figures = model.settings, {}
    if settings.quantiles:
        figures["quantiles"] = _one_sided(rows, settings.quantiles)
    if not (settings.distribution or settings.total_cols):
        return figures
    if inputs is None:
        warn("Probabilities and totals are not evaluated: the table lacks their inputs.")
        return figures
    handle = shipping.shipped(rows.sparkSession, model)
    if settings.distribution:
        figures |= _distribution(rows, inputs, handle)
    if settings.total_cols:
        figures["totals"] = _totals(rows, inputs, every, model, handle)
    return figures


def _one_sided(rows: DataFrame, quantiles: Sequence[float]) -> list[dict[str, float]]:
    label, bounds = F.col("label"), [F.col(QUANTILE.name(p)) for p in quantiles]
    tests = (label <= q if p >= 0.5 else label >= q for p, q in zip(quantiles, bounds, strict=True))
    shares = rows.agg(*(weighted_mean(rows, test.cast("int")) for test in tests)).collect()[0]
    return [
        {"quantile": p, "level": round(max(p, 1 - p), 12), "coverage": share}
        for p, share in zip(quantiles, shares, strict=True)
    ]


def _distribution(rows: DataFrame, inputs: Sequence[str], handle: Any) -> dict[str, Any]:
    names = [*inputs, *(name for name in ("group", "weight") if name in rows.columns), "label"]
    outputs = dict.fromkeys(["crps", "under", "up_to"], "double")
    found = batch_column(rows.sparkSession, _judged, handle, [*map(F.col, names)], outputs)
    under, up_to = F.col("found.under"), F.col("found.up_to")
    # A tied label counts in proportion over its probability (Czado, Gneiting and Held 2009).
    ways = ((float(p) - under) / F.greatest(up_to - under, F.lit(1e-12)) for p in _PLOTTED)
    shares = (F.least(F.greatest(way, F.lit(0.0)), F.lit(1.0)) for way in ways)
    means = (weighted_mean(rows, value) for value in (F.col("found.crps"), *shares))
    crps, *observed = rows.withColumn("found", found).agg(*means).collect()[0]
    pairs = zip(_PLOTTED.tolist(), observed, strict=True)
    return {"crps": crps, "calibration": [{"predicted": p, "observed": o} for p, o in pairs]}


def _judged(model: ModelContents, columns: list[Any]) -> dict[str, np.ndarray]:
    (_, _, curve, limits), keys, weights = Rows.of(model, columns)
    assert curve
    distribution, label, rule = distribution_in(model), doubles(columns[-1]), model.calibration.rule
    quantiles = distribution.quantiles(curve, _CRPS_SHARES, keys)
    errors = label - limits.clip(np.clip(quantiles, rule.lowest, rule.highest))
    under = distribution.shares(curve, label, keys, weights, strictly=True)
    up_to = distribution.shares(curve, label, keys, weights)
    return {
        "crps": 2 * (errors * (_CRPS_SHARES[:, None] - (errors < 0))).mean(axis=0),
        "under": np.where(label <= limits.lowest, 0.0, under),
        "up_to": np.where(label >= limits.highest, 1.0, up_to),
    }


def _totals(
    rows: DataFrame, inputs: Sequence[str], every: DataFrame, model: ModelContents, handle: Any
) -> list[dict[str, float]]:
    by = ["bundle", *(["group"] if model.settings.totals_have_groups else [])]
    rows = with_moments(rows, [*map(F.col, inputs)], model, handle).select(
        *by, "label", "_cqrspark.*"
    )
    summed = rows.groupBy(*by).agg(
        *sum_columns(limit_names(model)), ordered_sum(F.col("label")).alias("label")
    )
    bundles, levels = with_totals(only_whole(summed, every), model, handle), model.settings.coverage
    ends = [[*map(F.col, bound_names(level))] for level in levels]
    figures = (
        F.array(F.avg(F.col("label").between(lower, upper).cast("int")), F.avg(upper - lower))
        for lower, upper in ends
    )
    count, *by_level = bundles.agg(F.count("*"), *figures).collect()[0]
    return [
        {"level": level, "bundles": count, "coverage": coverage, "mean_width": width}
        for level, (coverage, width) in zip(levels, by_level, strict=True)
    ]

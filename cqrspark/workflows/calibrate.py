"""The last step of a fit, and most of a recalibration: score the rows once, and calibrate on that.

Every kind of output is calibrated here, by its own `Calibrator`. All of them read one cached table
of scores, and share their queries on it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.calibrator import INTERVALS, CalibrationContext, Calibrator, calibrate_all
from cqrspark.conformal.columns import interval_columns
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.spark_scores import CalibrationRows, SparkScores, kept_columns_of
from cqrspark.data.batch import Batch
from cqrspark.data.schema import Schema
from cqrspark.saved.contents import Decisions, ModelContents
from cqrspark.saved.forecaster import Forecaster
from cqrspark.settings import Settings
from cqrspark.spark import shipping
from cqrspark.spark.caching import Cache
from cqrspark.spark.checksum import Part
from cqrspark.spark.deferred import together
from cqrspark.spark.udf import batch_column
from cqrspark.workflows.splits.backtest_series import SLICED_BY
from cqrspark.workflows.train.loop import FoldForecaster


class _Job(NamedTuple):
    model: Forecaster | FoldForecaster
    rule: Rule
    calibrators: Sequence[Calibrator]


def calibration_rows(
    part: Part, schema: Schema, every: DataFrame, settings: Settings
) -> CalibrationRows:
    """Describe a part as the rows that calibrate. `every` is the whole table, labelled or not."""
    keys_recur = settings.keys_recur(feature.name for feature in schema.features)
    return CalibrationRows(part, schema, every, keys_recur)


async def prepared_calibrators(
    settings: Settings, rows: CalibrationRows, earlier: Mapping[str, Any], adapts: bool = False
) -> list[Calibrator]:
    """The settings' calibrators, once they have seen the rows. See `Calibrator.prepared`."""
    return await together(*(each.prepared(rows, earlier, adapts) for each in settings.calibrators))


def score_rows(
    rows: CalibrationRows,
    model: Forecaster | FoldForecaster,
    rule: Rule,
    calibrators: Sequence[Calibrator],
    cache: Cache,
    add: Callable[[DataFrame], DataFrame] | None = None,
) -> SparkScores:
    """Every calibrator's scores of the rows. The model runs when they are first read.

    Args:
        add: Gives the rows the columns that their schema calls `added`.
    """
    schema, part, spark = rows.schema, rows.part, rows.part.frame.sparkSession
    more = {name: column for each in calibrators for name, column in each.spark_inputs().items()}
    frame = add(part.frame) if add else part.frame
    frame = frame.withColumns(more) if more else frame
    if schema.has_groups:
        frame = frame.withColumn("group_hash", F.xxhash64("group"))
    inputs = schema.batch(F.col, model.encoding.names, "label", "block", "added")
    inputs = replace(inputs, others={**inputs.others, **{name: F.col(name) for name in more}})
    outputs = {name: "double" for each in calibrators for name in each.score_names(rule)}
    outputs |= {"flat": "boolean", "outside": "boolean"}
    handle = shipping.shipped(spark, _Job(model, rule, calibrators))
    result = batch_column(spark, _scores, handle, inputs, outputs)

    # The split has counted the keys of all rows together. Groups and bundles count their own.
    counts_again = (schema.has_groups or schema.has_bundles) and part.independent != part.rows
    schema = replace(schema, has_keys=schema.has_keys and counts_again)
    kept = [*kept_columns_of(schema), *more, *(n for n in schema.added if n in SLICED_BY)]
    scored = frame.select(*kept, result.alias("result")).select(*kept, "result.*")
    return SparkScores(scored, replace(rows, schema=schema), cache)


async def calibrate(
    scores: SparkScores, calibrators: Sequence[Calibrator], context: CalibrationContext
) -> tuple[Calibration, Decisions | None]:
    """The intervals' calibration, and what the other outputs store."""
    calibrated = await calibrate_all(calibrators, scores, context)
    await scores.confirm_unchanged()
    return calibrated[INTERVALS], Decisions.of(calibrated)


def with_intervals(
    rows: DataFrame, schema: Schema, model: Forecaster | FoldForecaster, fitted: ModelContents
) -> DataFrame:
    """Calibration rows with the bounds of the `model` that scored them, once it is corrected."""
    spark, settings = rows.sparkSession, fitted.settings
    roles = "group", "weight", "block", "added"
    handle = shipping.shipped(spark, (model, settings.calibrators[0], fitted.calibration))
    outputs = dict.fromkeys(interval_columns(settings.coverage), "double")
    result = batch_column(
        spark, _intervals, handle, schema.batch(F.col, model.encoding.names, *roles), outputs
    )
    return rows.withColumn("result", result).select("*", "result.*")


def row_scores(
    forecast: Forecast, rule: Rule, calibrators: Sequence[Calibrator], batch: Batch
) -> dict[str, np.ndarray]:
    """The calibrators' scores of a batch, and the masks `flat` and `outside`, each (rows,)."""
    label = batch.labels
    found: dict[str, np.ndarray] = {}
    for calibrator in calibrators:
        found |= calibrator.scores(forecast, rule, batch)
    is_outside = (forecast.limits.clip(label) != label) | (label > rule.highest)
    if not rule.never_negative:  # A limit of zero that was only learned gives way to a label.
        is_outside |= label < rule.lowest
    return {**found, "flat": rule.score.flat(forecast.band), "outside": is_outside}


def _intervals(job: tuple[Any, Calibrator, Calibration], batch: Batch) -> dict[str, np.ndarray]:
    model, calibrator, calibration = job
    return dict(calibrator.predict({INTERVALS: calibration}, model.forecast(batch), batch).values)


def _scores(job: _Job, batch: Batch) -> dict[str, np.ndarray]:
    return row_scores(job.model.forecast(batch), job.rule, job.calibrators, batch)

"""An evaluation, from top to bottom. The driver gets only a few numbers for each slice.

It takes three queries. The first scores and counts the rows. The second looks at their features
and finds the slices' edges. The third sums up each slice.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.columns import PREDICTION, bound_names
from cqrspark.conformal.ranks import independent_rows
from cqrspark.data.columns import Columns
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import MOMENTS
from cqrspark.data.text.unreadable import parsed_features
from cqrspark.diagnostics.drift.findings import no_findings
from cqrspark.diagnostics.overlap.in_spark import find_training_rows
from cqrspark.errors import DataError
from cqrspark.progress import log, step
from cqrspark.report.decisions import mark_shortfalls
from cqrspark.report.description import (
    backtest_slices,
    backtest_windows,
    coverage_kind,
    feature_importances,
    kept_warnings,
)
from cqrspark.report.judgement import judge
from cqrspark.report.report import Report
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.model_format import model_id
from cqrspark.settings import GateSettings
from cqrspark.spark import caching
from cqrspark.spark.aggregates import aggregate, collect
from cqrspark.spark.counting import MAX_GROUPS, check_group_count
from cqrspark.spark.deferred import together
from cqrspark.spark.expressions import finite
from cqrspark.workflows.drift import drift_of
from cqrspark.workflows.evaluate.decisions import decision_figures
from cqrspark.workflows.evaluate.figures import effective_rows, feature_counts, full_figures
from cqrspark.workflows.evaluate.series import (
    by_volume,
    drawn_series,
    series_in,
    series_to_draw,
    with_series,
)
from cqrspark.workflows.evaluate.slices import (
    QUINTILES,
    Slicing,
    by_category,
    by_period,
    by_ranges,
    by_time_ahead,
    scalar_features,
)
from cqrspark.workflows.evaluate.table import ScoredTable, held_out_table, scored_table, was_scored
from cqrspark.workflows.rows.fresh import seen_share
from cqrspark.workflows.rows.keys import keys_to_count, with_keyless_apart
from cqrspark.workflows.rows.labelled import LabelledRows, check_weights
from cqrspark.workflows.score.dataframe import Shipper, count_unread, reading_column, transform

# So many rows are drawn in the report.
_SHOWN_ROWS = 250
# Edges, drift and overlap need not be exact, so a table gives them from about so many rows.
_SAMPLE_ROWS = 100_000
# The report draws the widths at these quantiles, and every fortieth of them is a quintile.
_WIDTH_QUANTILES, _QUINTILES = np.linspace(0, 1, 201).round(3).tolist(), slice(40, -1, 40)
# `percentile_approx` is within one over these of the right rank.
_WIDTH_ACCURACY, _FEATURE_ACCURACY = 2000, 200


async def evaluate(
    frame: DataFrame, model: ModelContents, ship: Shipper, gate: GateSettings, time_col: str | None
) -> Report:
    """The report of a user's labelled table, which is scored first unless it was already.

    Args:
        time_col: The column that sets the report's periods, in place of the model's own.
    """
    settings, columns = model.settings, Columns(frame)
    columns.number(settings.label_col, "label_col")
    if settings.weight_col:
        weight = columns.number(settings.weight_col, "weight_col")
        await check_weights(frame, weight, settings.weight_col)
        frame = frame.where(weight > 0)
    if is_scored := was_scored(columns, model):
        log.info("The table holds interval columns already, and those are evaluated")
    else:
        frame = transform(frame, model, ship)
    keys, rows_per_key = keys_to_count(columns, model)
    table = scored_table(frame, model, time_col, keys, rows_per_key)
    with step("Evaluating"):
        # Stored intervals were made before the model saw their labels.
        seeing = None if is_scored else seen_share(frame, model, keys)
        report, seen = await together(_report(table, model, gate), seeing)
    return replace(report, scored_earlier=is_scored, seen_share=seen or 0.0)


async def evaluate_held_out(gate: GateSettings, model: ModelContents, rows: LabelledRows) -> Report:
    """The report of the rows that a fit has kept from the model."""
    with step("Evaluating the held-out rows"):
        return await _report(held_out_table(rows, model), model, gate)


class _Counts(NamedTuple):
    rows: int
    labelled: int
    judged: int  # They have both a label and an interval.
    first_time: float | None
    last_time: float | None


async def _report(table: ScoredTable, model: ModelContents, gate: GateSettings) -> Report:
    schema, levels = table.schema, model.settings.coverage
    frame, scalars = _with_values(table)
    series = series_in(model, schema)
    frame, volumes = (
        (with_series(frame, schema, series), [by_volume(series)]) if series else (frame, [])
    )
    widths = [F.col(upper) - F.col(lower) for lower, upper in map(bound_names, levels)]
    is_labelled = finite(F.col("label"))
    is_judged = reduce(and_, (w.isNotNull() & ~F.isnan(w) for w in widths), is_labelled)
    time = F.col("time") if schema.time else F.lit(None).cast("double")
    time, texts = F.when(finite(time), time), parsed_features(schema.features)
    row_hash = F.xxhash64("label", PREDICTION.name(), *bound_names(levels[0]))

    with caching.cached(with_keyless_apart(frame, schema)) as every:
        counts, unreadable = await together(
            _count(every, is_labelled, is_judged, time),
            count_unread(every, texts) if texts else None,
        )
        rows = some = every.where(is_judged)
        if counts.judged > _SAMPLE_ROWS:
            sample = rows.where(F.pmod(row_hash, F.lit(counts.judged // _SAMPLE_ROWS + 1)) == 0)
            some = rows if sample.isEmpty() else sample

        least = int(independent_rows(counts.labelled, counts.labelled * table.rows_per_key))
        numbers = [value for feature, value in scalars if feature.kind != "text"]
        effective, _, (moved, trained), drawn, edges = await together(
            effective_rows(every.where(is_labelled), schema, levels, least),
            check_group_count(rows) if schema.has_groups and counts.judged > MAX_GROUPS else None,
            _drift_and_overlap(some, table, model),
            series_to_draw(some, *volumes) if series else None,
            aggregate(
                some,
                *(F.percentile_approx(each, _WIDTH_QUANTILES, _WIDTH_ACCURACY) for each in widths),
                *(F.percentile_approx(each, QUINTILES, _FEATURE_ACCURACY) for each in numbers),
            ),
        )
        width_quantiles, feature_edges = edges[: len(levels)], edges[len(levels) :]

        # Keys that each have one row need no counting in the slices.
        schema = replace(schema, has_keys=schema.has_keys and effective.least < counts.labelled)
        by_width = [
            by_ranges("width", width, quantiles[_QUINTILES], is_time=False)
            for width, quantiles in zip(widths, width_quantiles, strict=True)
        ]
        by_feature = _feature_slices(scalars, feature_edges)
        whole_table = every if table.whole_table is None else table.whole_table
        shared = [*_time_slices(time, counts, table, gate), *volumes]
        *tables, decisions, shown, panels = await together(
            full_figures(rows, schema, levels, shared, by_width),
            feature_counts(rows, schema, levels, by_feature) if by_feature else None,
            decision_figures(rows, schema, whole_table, model),
            _shown_rows(rows, row_hash, levels[-1]),
            drawn_series(rows, schema, series, drawn, levels[-1]) if series and drawn else None,
        )

    figures = pd.concat(tables, ignore_index=True)
    figures["squares"] = figures["squares"] * table.rows_per_key
    without_interval = counts.labelled - counts.judged
    return Report(
        table=judge(figures, without_interval, effective, model, gate),
        gate=gate,
        label_col=model.settings.label_col,
        model_id=model_id(model),
        unlabelled_rows=counts.rows - counts.labelled,
        rows_without_interval=without_interval,
        sample=shown,
        width_quantiles=dict(zip(levels, width_quantiles, strict=True)),
        independent_rows=effective.least,
        training_share=trained,
        unreadable=unreadable or {},
        feature_importances=feature_importances(model),
        drift=moved,
        decisions=mark_shortfalls(
            decisions, counts.judged, min(effective.least, counts.judged), model, gate
        ),
        weight_col=model.settings.weight_col,
        coverage_kind=coverage_kind(model),
        backtest=backtest_windows(model),
        warnings=kept_warnings(model),
        series=panels or [],
        backtest_slices=backtest_slices(model),
    )


def _with_values(table: ScoredTable) -> tuple[DataFrame, list[tuple[Feature, Column]]]:
    """The rows with the `reading` of their parsed texts, and each feature's value to slice by."""
    frame, schema = table.frame, table.schema
    values = {feature: F.col(schema.column_of(feature.name)) for feature in schema.features}
    if texts := parsed_features(schema.features):
        inputs = schema.batch(F.col, [text.name for text in texts])
        frame = frame.withColumn("reading", reading_column(frame.sparkSession, texts, inputs))
        values |= {text: F.col(f"reading.value_{i}") for i, text in enumerate(texts)}
    return frame, scalar_features(values)


async def _count(every: DataFrame, is_labelled: Column, is_judged: Column, time: Column) -> _Counts:
    sizes = F.count("*"), F.count_if(is_labelled), F.count_if(is_judged)
    ends = (end(F.when(is_labelled, time)) for end in (F.min, F.max))
    counts = _Counts(*await aggregate(every, *sizes, *ends))
    if not counts.judged:
        raise DataError(
            f"None of the {counts.rows:,} rows has both a label and an interval. "
            "Evaluate once the labels have arrived, or check the filter."
        )
    return counts


async def _drift_and_overlap(
    rows: DataFrame, table: ScoredTable, model: ModelContents
) -> tuple[pd.DataFrame, float]:
    """What has moved since training, and the share of the rows that trained the model."""
    schema, source = table.schema, model.source
    if len(schema.features) < len(source.encoding.features):
        return no_findings(), 0.0
    known = source.training_rows if table.whole_table is None else None  # Held-out rows are new.
    moved, (overlap, _) = await together(
        drift_of(rows, schema.batch(F.col, None), model),
        find_training_rows(rows, schema, source.encoding, known),
    )
    return moved, overlap.share


def _time_slices(
    time: Column, counts: _Counts, table: ScoredTable, gate: GateSettings
) -> list[Slicing]:
    """All rows together, and then by period and by the time ahead."""
    found = [Slicing("overall", F.lit(0), lambda _: "all rows")]
    first, last, timing = counts.first_time, counts.last_time, table.timing
    if table.schema.time and first is not None and last is not None:
        is_calendar = table.schema.time.is_calendar
        found.append(by_period(time, first, last, is_calendar, gate.period))
        if timing and timing.is_calendar == is_calendar:
            found += by_time_ahead(time, first, last, timing)
    return found


def _feature_slices(
    scalars: Sequence[tuple[Feature, Column]], edges: Sequence[list[float] | None]
) -> list[Slicing]:
    """A slicing for each feature. `edges` are the quintiles of those that are no text."""
    remaining = iter(edges)
    return [
        by_category(feature, value)
        if feature.kind == "text"
        else by_ranges(feature.name, value, next(remaining), feature.kind in MOMENTS)
        for feature, value in scalars
    ]


async def _shown_rows(rows: DataFrame, row_hash: Column, level: float) -> list[list[float]]:
    """A sample of the label, the prediction and the bounds, which no partitioning changes."""
    names = ["label", PREDICTION.name(), *bound_names(level)]
    some = rows.select(row_hash.alias("order"), *names).orderBy("order").limit(_SHOWN_ROWS)
    table = (await collect(some)).sort_by("order")
    return [[row[name] for name in names] for row in table.to_pylist()]

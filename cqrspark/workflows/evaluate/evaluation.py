"""Intervals against labels, aggregated by Spark. The driver gets a few numbers for each slice."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.outputs import PREDICTION, QUANTILE, bound_names
from cqrspark.conformal.ranks import independent_rows
from cqrspark.data.columns import Columns
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import MOMENTS
from cqrspark.data.text.unreadable import parsed_features
from cqrspark.diagnostics.drift.findings import no_findings
from cqrspark.diagnostics.overlap.in_spark import find_training_rows
from cqrspark.errors import DataError
from cqrspark.fitting.parts import check_group_count
from cqrspark.progress import log, step
from cqrspark.report.decisions import judged
from cqrspark.report.description import (
    backtest_windows,
    coverage_kind,
    feature_importances,
    kept_warnings,
)
from cqrspark.report.judgement import EffectiveRows, judge
from cqrspark.report.report import Report
from cqrspark.saved import model_format
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.history import Timing
from cqrspark.scoring.weights import check_weights
from cqrspark.settings import GateSettings
from cqrspark.spark import caching
from cqrspark.spark.expressions import finite
from cqrspark.workflows.drift import drift_of_inputs
from cqrspark.workflows.evaluate import slices
from cqrspark.workflows.evaluate.decisions import decision_figures
from cqrspark.workflows.evaluate.figures import effective_rows_by_keys, feature_counts, full_figures
from cqrspark.workflows.evaluate.slices import Cut
from cqrspark.workflows.fit import HeldOutReader
from cqrspark.workflows.rows.fresh import seen_share
from cqrspark.workflows.rows.keys import (
    bundle_column,
    key_columns,
    keys_to_count,
    with_keyless_apart,
)
from cqrspark.workflows.rows.labelled import LabelledRows
from cqrspark.workflows.score.dataframe import Shipper, count_unread, reading_column, transform

_SAMPLE_ROWS = 250
_WIDTH_QUANTILES = np.linspace(0, 1, 201).round(3).tolist()


def evaluate(
    frame: DataFrame, model: ModelContents, ship: Shipper, gate: GateSettings, time_col: str | None
) -> Report:
    settings, encoding, columns = model.settings, model.source.encoding, Columns(frame)
    columns.number(settings.label_col, "label_col")
    numbers = [PREDICTION.name(), *chain(*map(bound_names, settings.coverage))]
    numbers += map(QUANTILE.name, settings.quantiles or ())
    prefix = settings.output_prefix
    inputs = {feature.name for feature in encoding.features}
    added = [prefix + name for name in numbers if name in settings.outputs]
    was_scored = all(name in columns and name not in inputs for name in added)
    if settings.weight_col:
        check_weights(frame, columns.number(settings.weight_col, "weight_col"), settings.weight_col)
        frame = frame.where(columns.number(settings.weight_col, "weight_col") > 0)
    if was_scored:
        log.info("The table holds interval columns already, and those are evaluated")
    else:
        frame = transform(frame, model, ship)
        columns = Columns(frame)

    # A table scored earlier may have kept only some of the inputs.
    features = [feature for feature in encoding.features if columns.has(feature)]
    groups = settings.group_cols if all(n in columns for n in settings.group_cols or ()) else None
    values = {
        "label": columns.number(settings.label_col, "label_col"),
        **{name: columns.number(prefix + name, "a scored column") for name in numbers},
        **{f"x{i}": columns.feature(f, encoding.time_zone) for i, f in enumerate(features)},
        **({"group": columns.key(groups, "group_cols")} if groups else {}),
    }
    if settings.weight_col:
        values["weight"] = columns.number(settings.weight_col, "weight_col")
    if settings.total_cols and all(name in columns for name in settings.total_cols):
        values["bundle"] = bundle_column(columns, settings.total_cols)
    keys, rows_per_key = keys_to_count(columns, model)
    if keys:
        values |= key_columns(columns.key(keys, "key_cols"), len(keys), F.lit(0))
    if not time_col and settings.time_col and settings.time_col in columns:
        time_col = settings.time_col
    is_time, timing = False, None
    if time_col:
        is_own = time_col.lower() == (settings.time_col or "").lower()
        time_format = model.time_format if is_own else None
        values["time"] = columns.time(time_col, encoding.time_zone, time_format)
        is_time, timing = (
            columns.is_calendar(time_col, time_format),
            model.timing if is_own else None,
        )
    rows = frame.select(*(value.alias(name) for name, value in values.items()))
    with step("Evaluating"):
        report = _evaluate(rows, features, model, gate, is_time, timing, rows_per_key, table=None)
        # Stored intervals were made before the model saw their labels.
        seen = 0.0 if was_scored else seen_share(frame, model, keys)
    return replace(report, scored_earlier=was_scored, seen_share=seen)


def held_out_reader(gate: GateSettings) -> HeldOutReader:
    """For `fitting.fit`: evaluates the rows that it kept from the model."""

    def read(model: ModelContents, rows: LabelledRows) -> Report:
        features, time_col = model.source.encoding.features, model.settings.time_col
        scored = rows.scored(model)
        unused = ["hash"] if model.settings.counted_keys else ["hash", "key", "keyless"]
        kept = [c for c in scored.columns if not c.startswith("x") and c not in unused]
        renamed = [F.col(old).alias(f"x{i}") for i, old in enumerate(rows.inputs(features))]
        scored = scored.select(*kept, *renamed)
        scored = scored.withColumn("time", F.col("clock")) if time_col else scored
        with step("Evaluating the held-out rows"):
            is_time = bool(time_col) and rows.is_calendar
            return _evaluate(scored, features, model, gate, is_time, model.timing, 1.0, rows.every)

    return read


def _evaluate(
    rows: DataFrame,
    features: Sequence[Feature],
    model: ModelContents,
    gate: GateSettings,
    is_time: bool,
    timing: Timing | None,
    rows_per_key: float,
    table: DataFrame | None,
) -> Report:
    """The report of scored rows, whose columns have the names of `LabelledRows`.

    Args:
        is_time: Whether their `time` is seconds, and not the user's own number.
        timing: The model's, if their `time` is from its `time_col`.
        rows_per_key: It serves if they have no `key`.
        table: All the table's rows, if these are the held-out ones.
    """
    settings, levels = model.settings, model.settings.coverage
    widths = [F.col(upper) - F.col(lower) for lower, upper in map(bound_names, levels)]
    row_hash = F.xxhash64("label", PREDICTION.name(), *bound_names(levels[0]))
    values, texts = {f: F.col(f"x{i}") for i, f in enumerate(features)}, parsed_features(features)
    if texts:
        reading = reading_column(rows.sparkSession, texts, [values[text] for text in texts])
        rows = rows.withColumn("reading", reading)
        values |= {text: F.col(f"reading.value_{i}") for i, text in enumerate(texts)}
    scalars = slices.scalar_features(values)
    numeric = [(feature, value) for feature, value in scalars if feature.kind != "text"]
    labelled, has_interval = finite(F.col("label")), F.lit(True)
    for width in widths:
        has_interval &= width.isNotNull() & ~F.isnan(width)
    time = F.col("time") if "time" in rows.columns else F.lit(None).cast("double")
    time = F.when(finite(time), time)

    with caching.cached(with_keyless_apart(rows)) as rows:
        total, with_label, count, first, last = rows.agg(
            F.count("*"),
            F.count_if(labelled),
            F.count_if(labelled & has_interval),
            *(end(F.when(labelled, time)) for end in (F.min, F.max)),
        ).collect()[0]
        if not count:
            raise DataError(
                f"None of the {total:,} rows has both a label and an interval. "
                "Evaluate once the labels have arrived, or check the filter."
            )
        unreadable = count_unread(rows, texts) if texts else {}
        least = int(independent_rows(with_label, with_label * rows_per_key))
        worth = EffectiveRows(least, [least] * len(levels))
        if "key" in rows.columns:
            worth = effective_rows_by_keys(rows.where(labelled), levels)
        if "weight" in rows.columns:
            worth = worth.weighted(rows.where(labelled))
        every, rows = rows if table is None else table, rows.where(labelled & has_interval)
        rows = rows.drop("key") if worth.least == with_label else rows
        if "group" in rows.columns and count > 1_000_000:
            check_group_count(rows)
        # Edges need not be exact, so a large table gives them from a sample.
        some = rows.where(F.pmod(row_hash, F.lit(count // 100_000 + 1)) == 0)
        some = some if count > 100_000 and not some.isEmpty() else rows
        trained, moved, inputs = 0.0, no_findings(), [f"x{i}" for i in range(len(features))]
        has_features = len(features) == len(model.source.encoding.features)
        if has_features:
            moved = drift_of_inputs(some, [*map(F.col, inputs)], model)
            trained = (
                0.0
                if table is not None
                else find_training_rows(some, inputs, model.source)[0].share
            )
        edges = some.agg(
            *(F.percentile_approx(width, _WIDTH_QUANTILES, 2000) for width in widths),
            *(F.percentile_approx(value, slices.QUINTILES, 200) for _, value in numeric),
        ).collect()[0]
        width_quantiles, feature_edges = edges[: len(levels)], iter(edges[len(levels) :])

        shared = [Cut("overall", F.lit(0), lambda _: "all rows")]
        if first is not None:
            shared.append(slices.by_period(time, first, last, is_time, gate.period))
            if timing and timing.is_calendar == is_time:
                shared += slices.by_time_ahead(time, first, last, timing)
        per_level = [
            slices.by_ranges("width", width, quantiles[40:-1:40], is_time=False)
            for width, quantiles in zip(widths, width_quantiles, strict=True)
        ]
        by_feature = [
            slices.by_category(feature, value)
            if feature.kind == "text"
            else slices.by_ranges(feature.name, value, next(feature_edges), feature.kind in MOMENTS)
            for feature, value in scalars
        ]
        tables = [full_figures(rows, levels, shared, per_level)]
        if by_feature:
            tables.append(feature_counts(rows, levels, by_feature))
        needed = {"group": settings.group_cols, "bundle": settings.total_cols}
        is_whole = has_features and all(name in rows.columns for name in needed if needed[name])
        decisions = decision_figures(rows, inputs if is_whole else None, every, model)
        shown = ["label", PREDICTION.name(), *bound_names(levels[-1])]
        sample = rows.orderBy(row_hash).select(*shown).limit(_SAMPLE_ROWS)
        sampled = [list(row) for row in sample.collect()]

    counts = pd.concat(tables, ignore_index=True)
    counts["squares"] = counts["squares"] * rows_per_key
    return Report(
        table=judge(counts, with_label - count, worth, model, gate),
        gate=gate,
        label_col=model.settings.label_col,
        model_id=model_format.model_id(model),
        unlabelled_rows=total - with_label,
        rows_without_interval=with_label - count,
        sample=sampled,
        width_quantiles=dict(zip(levels, width_quantiles, strict=True)),
        independent_rows=worth.least,
        training_share=trained,
        unreadable=unreadable,
        feature_importances=feature_importances(model),
        drift=moved,
        decisions=judged(decisions, count, min(worth.least, count), model, gate),
        weight_col=settings.weight_col,
        coverage_kind=coverage_kind(model),
        backtest=backtest_windows(model),
        warnings=kept_warnings(model),
    )

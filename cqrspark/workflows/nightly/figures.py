"""How the written intervals did: over all, and by period, group and steps ahead."""

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.columns import bound_names
from cqrspark.data.columns import Columns
from cqrspark.data.time.horizon import UNITS
from cqrspark.report.description import group_name
from cqrspark.saved.nightly_state import PeriodResult
from cqrspark.spark.aggregates import collect
from cqrspark.spark.expressions import interval_score, weighted_mean
from cqrspark.workflows.nightly.clock import NightClock
from cqrspark.workflows.nightly.tables import NightTables
from cqrspark.workflows.nightly.written import FORECAST

COLUMNS = ["level", "by", "slice", "rows", "coverage", "mean_width", "interval_score"]
# The steps ahead are the largest of these units of which the horizon has so many.
_STEP_UNITS = {"month": 3, "day": 2, "hour": 2, "minute": 2, "second": 0}
# Months are unequal, so a row may lie this share of one before a whole number of them.
_MONTH_SLACK = 0.1


async def figures_of(rows: DataFrame | None, tables: NightTables) -> pd.DataFrame:
    """A table of `COLUMNS`, and for a period its `start`, from what `with_forecasts` gives.

    The steps ahead count every forecast of a row, and the other slices only its latest. A row that
    was written without an interval counts as missed, and is in no width or score.
    """
    if rows is None:
        return no_figures()
    settings, clock, columns = tables.settings, tables.clock, Columns(rows)
    time, is_latest = clock.times(rows), F.col(f"{FORECAST}.is_latest")
    unit, steps = _steps_ahead(time - F.col(f"{FORECAST}.as_of"), clock)
    slices = {"overall": F.lit(0), "period": F.floor(time / clock.period)}
    if settings.group_cols:
        slices["group"] = columns.key(settings.group_cols, "group_cols")
    slices = {by: F.when(is_latest, code) for by, code in slices.items()} | {"ahead": steps}
    cells = (
        F.struct(F.lit(by).alias("by"), c.cast("string").alias("code")) for by, c in slices.items()
    )
    weight = (
        columns.number(settings.weight_col, "weight_col") if settings.weight_col else F.lit(1.0)
    )
    placed = rows.select(
        columns.number(settings.label_col, "label_col").alias("label"),
        weight.alias("weight"),
        f"{FORECAST}.*",
        F.inline(F.array(*cells)),
    ).where("code IS NOT NULL AND weight > 0")

    means = []
    for level in settings.coverage:
        label, (lower, upper) = F.col("label"), map(F.col, bound_names(level))
        covered = F.coalesce(label.between(lower, upper), F.lit(False)).cast("int")
        values = covered, upper - lower, interval_score(label, lower, upper, F.lit(level))
        means.append(F.array(*(weighted_mean(each, bool(settings.weight_col)) for each in values)))
    summed = placed.groupBy("by", "code").agg(
        F.count("*").alias("rows"), F.array(*means).alias("means")
    )

    found = []
    for row in (await collect(summed)).to_pylist():
        by, code = row["by"], row["code"] if row["by"] == "group" else int(row["code"])
        start = code * clock.period if by == "period" else None
        name = {
            "overall": lambda _: "all rows",
            "period": lambda number: clock.text(number * clock.period),
            "group": group_name,
            "ahead": lambda count: f"{count} {unit}{'s' * (count != 1)}" if unit else str(count),
        }[by](code)
        for level, own in zip(settings.coverage, row["means"], strict=True):
            # Rounding hides the order in which Spark summed them.
            rounded = [None if each is None else float(f"{each:.9g}") for each in own]
            order = level, [*slices].index(by), code
            found.append((order, [level, by, name, row["rows"], *rounded, start]))
    found.sort(key=lambda pair: pair[0])
    return pd.DataFrame([line for _, line in found], columns=[*COLUMNS, "start"])


def no_figures() -> pd.DataFrame:
    """The table of a night that has judged nothing."""
    return pd.DataFrame(columns=[*COLUMNS, "start"])


def period_results(figures: pd.DataFrame, as_of: float) -> dict[float, PeriodResult]:
    """The periods among tonight's figures, by their starts."""
    return {
        float(start): PeriodResult(
            as_of,
            int(own["rows"].iloc[0]),
            tuple(own["coverage"].round(6).tolist()),
            float(f"{own['interval_score'].astype(float).mean():.6g}"),
        )
        for start, own in figures[figures["by"] == "period"].groupby("start")
    }


def _steps_ahead(distance: Column, clock: NightClock) -> tuple[str, Column]:
    """The unit of a step, and which step after its night's `as_of` a row lies in, from 1."""
    if not clock.column.is_calendar:
        return "", F.floor(distance / clock.period) + 1
    unit = next(u for u, fewest in _STEP_UNITS.items() if clock.length >= fewest * UNITS[u])
    unit = "day" if not clock.has_hours and unit != "month" else unit
    return unit, F.floor(distance / UNITS[unit] + _MONTH_SLACK * (unit == "month")) + 1

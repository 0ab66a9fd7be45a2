"""When a new learner is worth a try, and whether it is good enough to go live."""

import math
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.adaptation import with_deficit
from cqrspark.conformal.columns import bound_names
from cqrspark.data.quoting import column
from cqrspark.lake.csv.column_use import ColumnUse
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.nightly_state import NightlyState
from cqrspark.setting_types import CUSTOM
from cqrspark.settings import Settings
from cqrspark.spark import shipping
from cqrspark.spark.aggregates import aggregate
from cqrspark.spark.checksum import on_steady_rows
from cqrspark.spark.expressions import finite, interval_score, opaque, opaque_test
from cqrspark.workflows.fit import BacktestRows, fit
from cqrspark.workflows.nightly.intake import LASTING_NIGHTS
from cqrspark.workflows.nightly.tables import NightTables
from cqrspark.workflows.nightly.trends import worsened_score
from cqrspark.workflows.nightly.written import FORECAST, with_forecasts
from cqrspark.workflows.rows.labelled import LabelledRows
from cqrspark.workflows.score.dataframe import transform

# A learner is old once the labels since are this share of those that trained it, or once it has
# served for so many periods.
_GROWTH, _OLD_PERIODS = 0.02, 90
# A fit is costly, so so many periods pass between two tries. For age alone it is twice as many.
_WAIT = 7
# Each try in a row that gains nothing doubles the wait for age, up to so many times.
_MOST_DOUBLINGS = 3
# A refit that is worse by fewer standard errors than this has tied. A tie goes to the newer rows.
_TIE = 2
# A night knew no more than a window's start if it ran within this share of a step after that.
_SAME_ORIGIN = 0.75


class RefitScores(NamedTuple):
    """Two mean interval scores on the same rows, each averaged over the levels.

    Attributes:
        rows: How many rows they are.
        new: The score of the refit's backtest.
        live: The score of what the live model wrote.
        error: The standard error of their difference.
    """

    rows: int
    new: float
    live: float
    error: float

    @property
    def is_no_worse(self) -> bool:
        """Whether the refit may go live."""
        return self.new <= self.live + _TIE * self.error


def reason_to_refit(model: ModelContents, state: NightlyState, tables: NightTables) -> str:
    """Why a refit is due, as a clause, or "" if none is."""
    age, asked, mode = state.age, tables.settings, tables.plan.refit
    if mode == "never" or asked.quantile_cols or asked.learner == CUSTOM or not age.rows:
        return ""
    if mode == "always":
        return "refit is always"
    # Until the first try, the wait is as long as the learner's age.
    may_try = age.waited >= _WAIT or age.waited == age.periods
    if may_try and (changed := _changed_settings(model.settings, asked)):
        return f"{' and '.join(changed)} changed"
    if age.waited >= _WAIT and state.drifting_nights >= LASTING_NIGHTS:
        return f"features have drifted for {state.drifting_nights} nights"
    if age.waited >= _WAIT and (ratio := worsened_score(state)):
        return f"the interval score has risen by {ratio - 1:.0%}"
    counts = model.facts["rows"]
    trained = sum(counts.get(part, 0) for part in ("training", "unused", "for_entities"))
    wait = 2 * _WAIT * 2 ** min(age.fruitless, _MOST_DOUBLINGS)
    if age.waited >= wait and (age.rows >= _GROWTH * trained or age.periods >= _OLD_PERIODS):
        return f"{age.rows:,} labels have come since the learner trained on {trained:,}"
    return ""


def fitted(tables: NightTables, state: NightlyState) -> ModelContents:
    """A model of all the sound rows before `as_of`."""
    rows = tables.without_periods([*state.excluded, *state.held])
    return on_steady_rows(rows, lambda frame: fit(frame, tables.settings, tables.source.facts))[0]


def refitted(
    tables: NightTables, live: ModelContents, state: NightlyState
) -> tuple[ModelContents, RefitScores | None]:
    """The same, with its backtest held against the `live` model if they have rows in common."""

    async def compared(backtest: BacktestRows) -> RefitScores | None:
        starts = [p.start for p in state.periods if p.is_sound]
        starts = [start for start in starts if start + state.period > state.age.until]
        written = with_forecasts(tables, live, starts, state.nights)
        found = None if written is None else await _compare(backtest, written, tables, state)
        # Where a gate has stopped every write, the live model scores the rows now.
        return found or await _compare(backtest, _scored_now(tables, live, starts), tables, state)

    rows, settings = tables.without_periods([*state.excluded, *state.held]), tables.settings
    if settings.backtests:  # A horizon that was inferred would otherwise grow with the history.
        settings = replace(settings, horizon=settings.horizon or tables.clock.horizon)
    work = partial(fit, settings=settings, source=tables.source.facts, read_backtest=compared)
    model, found = on_steady_rows(rows.drop(*_unused(rows, live, settings)), work)
    calibration = with_deficit(model.calibration, live.calibration, settings.guarantee)
    return replace(model, calibration=calibration), found


def _unused(rows: DataFrame, live: ModelContents, settings: Settings) -> list[str]:
    """The columns that neither the live model nor a setting names.

    Nobody has looked at them, and one that gives the label away would win any backtest.
    """
    use = ColumnUse.of_settings(settings)
    named = [*use.read, *use.ordering, *(f.column for f in live.source.encoding.features)]
    named += [*(settings.exclude_cols or ()), *(live.settings.exclude_cols or ())]
    # A dotted name may be a field of a struct.
    kept = {part.lower() for name in named for part in (name, name.partition(".")[0])}
    return [name for name in rows.columns if name.lower() not in kept]


async def _compare(
    backtest: BacktestRows, written: DataFrame, tables: NightTables, state: NightlyState
) -> RefitScores | None:
    """Compare on the rows that came after the live learner's training."""
    settings, schema, timeline = tables.settings, backtest.schema, backtest.timeline
    assert schema.time
    how = settings, schema.features, schema.time_zone, schema.time.format
    rows = LabelledRows.of(written, *how, carried=[FORECAST]).usable
    rows = rows.where(F.col("clock") > state.age.until)
    as_of = F.col(f"{FORECAST}.as_of")
    if settings.series_cols and timeline:
        # A series is far easier one step ahead than a horizon ahead. So only those forecasts count
        # that knew no more than the backtest did at the start of the row's window.
        back = F.floor((timeline.end - F.col("time")) / timeline.length) + 1
        origin = timeline.end - back * timeline.length + _SAME_ORIGIN * timeline.spacing
        rows = rows.where(as_of.isNull() | (as_of - F.col("clock") + F.col("time") <= origin))
    latest = F.max_by(_score(settings, f"{FORECAST}."), F.coalesce(as_of, F.lit(-math.inf)))
    row_hash, weight = (
        opaque(F.col("hash")).alias("row"),
        F.col("weight") if schema.has_weights else F.lit(1.0),
    )
    own = backtest.rows.select(
        row_hash, opaque(_score(settings, "")).alias("new"), weight.alias("weight")
    )
    both = own.join(
        rows.select(row_hash, "label", FORECAST).groupBy("row").agg(latest.alias("live")), "row"
    )
    new, live, weight = F.col("new"), F.col("live"), F.col("weight")
    count, total, *sums = await aggregate(
        both.where(opaque_test(finite(new) & finite(live))),
        F.count("*"),
        *(F.sum(weight * each) for each in (F.lit(1), new, live)),
        F.stddev_pop(weight * (new - live)),
    )
    if not count:
        return None
    means = sums[0] / total, sums[1] / total, sums[2] * math.sqrt(count) / total
    return RefitScores(count, *(float(f"{each:.6g}") for each in means))


def _score(settings: Settings, struct: str) -> Column:
    scores = []
    for level in settings.coverage:
        lower, upper = (F.col(struct + name) for name in bound_names(level))
        scores.append(interval_score(F.col("label"), lower, upper, F.lit(level)))
    return reduce(add, scores) / len(settings.coverage)


def _scored_now(tables: NightTables, model: ModelContents, starts: list[float]) -> DataFrame:
    settings, spark = model.settings, tables.plan.spark
    scored = transform(tables.of_periods(starts), model, lambda _: shipping.shipped(spark, model))
    names = (name for level in settings.coverage for name in bound_names(level))
    bounds = (column(settings.output_prefix + name).alias(name) for name in names)
    forecast = F.struct(F.lit(None).cast("double").alias("as_of"), *bounds)
    return scored.withColumn(FORECAST, forecast).drop(*settings.output_cols)


def _changed_settings(own: Settings, asked: Settings) -> list[str]:
    before, now = own.to_plain(), asked.to_plain()
    return [name for name in now if now[name] != before[name]]

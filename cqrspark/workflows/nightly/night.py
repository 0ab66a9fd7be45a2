"""One night, from top to bottom. It decides everything, and `publish.py` does the writing.

A night depends only on the model that it goes on from, and on the tables. So it can be run again.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import pandas as pd
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.diagnostics.drift.findings import sentences
from cqrspark.errors import DataError, TooFewRowsError, first_line
from cqrspark.progress import step
from cqrspark.redaction import redact
from cqrspark.report.html import number
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.model_format import model_id
from cqrspark.saved.nightly_state import LearnerAge, NightEntry, NightlyState, NightRecord, Period
from cqrspark.spark.aggregates import run
from cqrspark.spark.checksum import on_steady_rows
from cqrspark.warning import warn
from cqrspark.workflows.drift import drift
from cqrspark.workflows.nightly import intake, refit, start
from cqrspark.workflows.nightly.drift_gate import broken_features, moved_shares
from cqrspark.workflows.nightly.figures import figures_of, no_figures, period_results
from cqrspark.workflows.nightly.periods import RowsAhead, distances_by_period, labels_by_period
from cqrspark.workflows.nightly.plan import has_keys, identity_cols
from cqrspark.workflows.nightly.tables import NightTables
from cqrspark.workflows.nightly.trends import low_coverage
from cqrspark.workflows.nightly.written import with_forecasts
from cqrspark.workflows.recalibrate import recalibrate

# Drift that matters shows in so many rows, so a larger night is sampled by its keys.
_DRIFT_ROWS = 200_000
# A sentence names so many periods, and counts the rest.
_NAMED_PERIODS = 3


@dataclass
class Night:
    """A night's steps, with what they have found so far.

    Attributes:
        ahead: The rows to score.
        figures: How the earlier intervals did, as `figures_of` gives it.
    """

    tables: NightTables
    ahead: RowsAhead
    model: ModelContents
    state: NightlyState
    figures: pd.DataFrame

    @classmethod
    def first(cls, tables: NightTables, ahead: RowsAhead) -> "Night":
        """Fit the first model. If that infers the horizon, the night has other `tables`."""
        review = start.review_of_history(tables)
        model = refit.fitted(tables, review.state)
        if model.timing and not tables.settings.horizon:
            tables = replace(tables, clock=replace(tables.clock, horizon=model.timing.horizon))
            ahead = RowsAhead.of(tables)
        night = cls(tables, ahead, model, review.state, no_figures())
        night._hold_back(review)
        night._go_live(model, "fitted", "There was no model yet.")
        return night

    @classmethod
    def next(
        cls, tables: NightTables, ahead: RowsAhead, live: ModelContents, follows_rollback: bool
    ) -> "Night":
        """Judge the written intervals by the labels that have come, recalibrate, and refit."""
        state = live.nightly or start.state_of_adopted(tables, live)
        state = replace(state, record=NightRecord("kept", follows_rollback=follows_rollback))
        night = cls(tables, ahead, live, state, no_figures())
        try:
            review = night._check_labels()
            if follows_rollback:  # The refit that was just undone would otherwise be due at once.
                night._wait_to_refit()
            night._judge(review.arrived)
            night._recalibrate(forgets=review.is_new_regime)
            night._refit()
        except DataError as error:  # Tonight's rows need their intervals all the same.
            night._alert(f"The labels could not be used. {error}")
        return night

    def finished(self, parent: ModelContents | None) -> ModelContents:
        """Check tonight's rows, and return the model that scores them, with the job's state."""
        writes = self._check_rows_ahead()
        entry = NightEntry(self.tables.as_of, writes, model_id(parent) if parent else None)
        state = intake.with_rows_ahead(self.state, self.ahead.by_period)
        state = replace(state, nights=(*state.nights, entry))
        return replace(self.model, nightly=intake.trimmed(state, self.tables.as_of))

    def _check_labels(self) -> intake.LabelReview:
        tables, state = self.tables, self.state
        with step("Checking the labels"):
            rows = tables.since(intake.first_open_time(state), intake.waiting(state))
            seen = run(
                labels_by_period(rows, tables.settings, tables.clock, 100 * intake.MOST_KEPT)
            )
            unsure = intake.changed_periods(state, seen) | set(state.held)
            distances = {}
            if unsure:
                measuring = distances_by_period(tables.of_periods(unsure), self.model, tables.clock)
                distances = run(measuring)
        review = intake.reviewed(state, seen, distances, tables.as_of)
        self._hold_back(review)
        return review

    def _hold_back(self, review: intake.LabelReview) -> None:
        self.state, text = review.state, self.tables.clock.text
        if broken := review.broken:
            shown = "; ".join(
                f"{text(each.start)}: {each.fault}" for each in broken[-_NAMED_PERIODS:]
            )
            more = len(broken) - _NAMED_PERIODS
            shown += f"; and {more} earlier" * (more > 0)
            self._note(broken_feed=shown)
            self._alert(
                f"Labels are held back from the model. {shown}. Mend the feed, and the next night "
                "takes them in."
            )
        elif held := [each for each in self.state.periods if each.fault]:
            self._explain(f"The labels of {self._named(held)} are still held back.")
        if review.believed:
            self._explain(
                f"The change in {self._named(review.believed)} has lasted, and is believed."
            )

    def _judge(self, starts: list[float]) -> None:
        tables, state, settings = self.tables, self.state, self.tables.settings
        if not starts:
            return
        with step("Judging the earlier intervals"):
            written = with_forecasts(tables, self.model, starts, state.nights)
            self.figures = run(figures_of(written, tables))
        results = period_results(self.figures, tables.as_of)
        self.state = intake.with_periods(
            state,
            results,
            result=lambda p: replace(results[p.start], night=(p.result or results[p.start]).night),
        )
        self._note(judged=tuple(starts))
        if results and (
            sentence := low_coverage(self.state, settings.coverage, tables.plan.limits)
        ):
            self._alert(sentence)
        due = sum(min(p.labels.labelled, p.scored) for p in state.periods if p.start in starts)
        found = sum(each.rows for each in results.values())
        if found < due / 2 and state.nights[-1].wrote:
            self._explain(
                f"Only {found:,} of {due:,} labelled rows were found among the written ones, and "
                "the others are not judged. Set key_cols to columns that name a row and "
                "stay the same.",
                warns=True,
            )

    def _refit(self) -> None:
        if not (reason := refit.reason_to_refit(self.model, self.state, self.tables)):
            return
        self._wait_to_refit()
        fruitless = self.state.age.fruitless + 1
        self.state = replace(self.state, age=replace(self.state.age, fruitless=fruitless))
        tried = f"A refit was tried, since {reason}."
        try:
            with step("Refitting"):
                model, found = refit.refitted(self.tables, self.model, self.state)
        except Exception as error:  # Otherwise it would stop this night, and every later one.
            self._note(refit="refused")
            self._alert(
                f"{tried} It failed, and the live model stays. {redact(first_line(error))}."
            )
            return
        outcome = "Its backtest has no rows in common with the live model"
        if found:
            self._note(scores=(found.new, found.live))
            outcome = (
                f"On {found.rows:,} rows its backtest scored {number(found.new)}, against the live "
                f"model's {number(found.live)}"
            )
        if not (found and found.is_no_worse):
            self._note(refit="refused")
            self._explain(f"{tried} {outcome}, so the live model stays.")
            return
        self._note(refit="made")
        self._go_live(
            model, "refitted", f"{tried} {outcome}.", fruitless * (found.new >= found.live)
        )

    def _wait_to_refit(self) -> None:
        self.state = replace(self.state, age=replace(self.state.age, waited=0))

    def _go_live(self, model: ModelContents, action: str, reason: str, fruitless: int = 0) -> None:
        """A new learner has trained on every sound label."""
        sound = [each for each in self.state.periods if each.is_sound]
        until = max((each.labels.latest or 0.0 for each in sound), default=-math.inf)
        state = intake.with_taken(self.state, [each.start for each in sound], None)
        self.model, self.state = (
            model,
            replace(state, age=LearnerAge(until, fruitless=fruitless), drifting_nights=0),
        )
        self._note(action=action)
        self._explain(reason)

    def _recalibrate(self, forgets: bool) -> None:
        """With `forgets` the earlier batches no longer count, since a change has been believed."""
        tables, has_series = self.tables, bool(self.model.source.series)
        if not has_series:
            self.state = intake.without_trained(self.state)
        due = intake.batches(self.state, has_series, f"nightly {tables.clock.text(tables.as_of)}")
        adapt_step = None if forgets else tables.plan.adapt_step
        # Without adaptation only the latest batch counts, so an earlier one is not corrected.
        latest = next((p.batch for p in reversed(self.state.periods) if p.batch), None)
        for batch in due:
            is_new = not any(each.batch == batch.name for each in self.state.periods)
            if adapt_step or is_new or (batch is due[-1] and batch.name == latest):
                periods = [each for each in self.state.periods if each.start in batch.starts]
                try:
                    self._take_in(periods, batch.name, adapt_step, is_new)
                except TooFewRowsError:
                    self._explain(
                        f"The labels of {self._named(periods)} are too few, and wait for more."
                    )
                    continue
            self.state = intake.with_taken(
                self.state, batch.starts, None if has_series else batch.name
            )
        if not due:
            is_waiting = any(each.is_pending for each in self.state.periods)
            self._explain(
                "The newest labels wait for the rest of theirs."
                if is_waiting
                else "No new labels could be taken in."
            )

    def _take_in(self, periods: list[Period], name: str, step: float | None, is_new: bool) -> None:
        tables, before = self.tables, self.model
        work = partial(
            recalibrate, model=before, adapt_step=step, batch_id=name, source=tables.source.facts
        )
        model = on_steady_rows(tables.of_periods(each.start for each in periods), work)
        if model is before:
            self._explain(f"The labels of {self._named(periods)} changed nothing.")
            return
        if model.timing and before.timing:  # Late labels do not make the model any older.
            times = (
                t for t in (model.timing.latest_label, before.timing.latest_label) if t is not None
            )
            model = replace(
                model, backtest=replace(model.timing, latest_label=max(times, default=None))
            )
        self.model, rows = model, sum(each.labels.labelled for each in periods)
        self._note(action="recalibrated")
        self._explain(
            f"{rows:,} labels of {self._named(periods)} were taken in{'' if is_new else ' again'}."
        )

    def _check_rows_ahead(self) -> bool:
        """Check tonight's rows for drift, and return whether they are to be written."""
        tables, ahead, settings = self.tables, self.ahead, self.tables.settings
        if ahead.untimed:
            self._explain(
                f"{ahead.untimed:,} rows have no time in {settings.time_col!r} that can be read, "
                "so no night scores them or learns from them.",
                warns=True,
            )
        if not ahead.rows:
            start, end = map(tables.clock.text, (tables.as_of, tables.clock.end_of(tables.as_of)))
            sentence = f"There are no rows to score from {start} until {end}."
            if _is_usual_gap(self.state, tables.clock.end_of(tables.as_of)):
                self._explain(sentence)
            else:
                self._alert(f"{sentence} Check the feed, as_of and horizon.")
            return False
        rows = tables.ahead(tables.to_score.frame)
        if ahead.rows > _DRIFT_ROWS and has_keys(settings):
            key = F.xxhash64(Columns(rows).key(identity_cols(settings), "key_cols"))
            rows = rows.where(F.pmod(key, F.lit(ahead.rows // _DRIFT_ROWS + 1)) == 0)
        with step("Checking for drift"):
            table = run(drift(rows, self.model))
        # Rows lie past the horizon whenever labels are late or held back. They are not broken.
        table = table[table["feature"].str.lower() != str(settings.time_col).lower()]
        moved, broken = sentences(table), sentences(broken_features(table, self.state.moved))
        self._note(drift=tuple(moved))
        self.state = replace(
            self.state,
            drifting_nights=self.state.drifting_nights + 1 if moved else 0,
            moved=self.state.moved if broken else moved_shares(table),
        )
        if stops := bool(broken and tables.plan.gate):
            self._alert(f"{' '.join(broken)} The gate failed, so no rows were written.")
        return not stops

    def _note(self, **fields: Any) -> None:
        self.state = replace(self.state, record=replace(self.state.record, **fields))

    def _explain(self, sentence: str, warns: bool = False) -> None:
        if warns:
            warn(sentence)
        self._note(reasons=(*self.state.record.reasons, sentence))

    def _alert(self, sentence: str) -> None:
        self._note(alerts=(*self.state.record.alerts, sentence))

    def _named(self, periods: list[Period]) -> str:
        """Name a few periods one by one, and more by their first and last."""
        names = [self.tables.clock.text(each.start) for each in periods]
        return ", ".join(names) if len(names) <= _NAMED_PERIODS else f"{names[0]} to {names[-1]}"


def _is_usual_gap(state: NightlyState, end: float) -> bool:
    """Whether the table has lately gone without rows for as long as it does until `end`."""
    starts = [each.start for each in state.periods if each.labels.rows or each.scored]
    gaps = [later - earlier for earlier, later in pairwise(starts)]
    return bool(gaps) and end - starts[-1] <= max(gaps)

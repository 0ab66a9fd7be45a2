"""Which nights run, which model each goes on from, and the order of their writes.

A night saves its model, and then writes its output, its history, its page, and last a mark that it
has finished. Each write replaces what the same night wrote before. So a night that was killed is
finished by running it again, and otherwise by the next night.
"""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import pandas as pd

from cqrspark import autologging
from cqrspark.errors import DataError, SettingsError
from cqrspark.lake.files.documents import write_documents
from cqrspark.lake.lineage import Lineage
from cqrspark.lake.model_store import ModelStore
from cqrspark.progress import log, step
from cqrspark.report.history_page import render
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.model_format import model_id
from cqrspark.spark.aggregates import run
from cqrspark.warning import warn
from cqrspark.workflows.nightly.figures import figures_of
from cqrspark.workflows.nightly.history import history_rows, page_rows, write_history
from cqrspark.workflows.nightly.night import Night
from cqrspark.workflows.nightly.output import NightOutput
from cqrspark.workflows.nightly.periods import RowsAhead
from cqrspark.workflows.nightly.plan import NightPlan
from cqrspark.workflows.nightly.start import latest_label
from cqrspark.workflows.nightly.tables import NightTables
from cqrspark.workflows.nightly.written import with_forecasts

PAGE = "history.html"
# This file in the model's directory holds the `as_of` of the latest night that has finished.
_MARK = "nightly.json"
# At most so many missed nights are run, which are the latest.
_MOST_MISSED = 31
# An `as_of` is taken for a mistake if the table has no row for so many periods before it, nor for
# two horizons. It would make every real night a past one.
_SILENT_PERIODS = 14


class Outcome(NamedTuple):
    """What one night did.

    Attributes:
        model: The model that scored its rows, with the night's record.
        history: Its rows of the history table.
        target: The name of the table that got its intervals.
        is_past: Whether the live model was a later night's, and has stayed.
        is_saved: Whether this run saved the model.
        page: The rows that the page draws, if one was asked for.
    """

    model: ModelContents
    history: pd.DataFrame
    target: str
    is_past: bool
    is_saved: bool
    page: pd.DataFrame | None


class Schedule:
    """One run of the job, which is the asked night and any that have to come before it.

    Args:
        stage: Gives pyspark.ml's metadata for a model that is to be saved.

    Attributes:
        failures: A sentence for each missed night that could not be run.
    """

    def __init__(self, plan: NightPlan, stage: Callable[[ModelContents], dict[str, Any]]) -> None:
        self.failures: list[str] = []
        self._plan, self._stage = plan, stage
        self._store, self._lineage = ModelStore(plan.spark, plan.model), Lineage()
        self._live: ModelContents | None = None
        self._finished = -math.inf

    def run(self) -> list[Outcome]:
        """Run the nights in order, and return what each did. The asked night is the last."""
        store, plan = self._store, self._plan
        store.check_target(overwrite=True)
        lock = store.files.lock(f"{store.path}/nightly") if store.files else nullcontext()
        with lock, autologging.paused():
            if store.has_model():
                self._live = plan.adopted(store.load(plan.trust_code, self._lineage))
                self._finished = self._read_mark()
            tables, outcomes = NightTables.of(plan, self._live), []
            ahead = self._rows_ahead(tables)
            for as_of in self._missed(tables):
                try:
                    missed = replace(NightTables.of(plan, self._live), as_of=as_of)
                    if (own := _rows_ahead(missed)).rows:
                        log.info("Catching up on the night of %s", tables.clock.text(as_of))
                        outcomes.append(self._night(missed, own, draws=False))
                except DataError as error:  # Tonight matters more.
                    night = tables.clock.text(as_of)
                    self.failures.append(f"The missed night of {night} could not be run. {error}")
            if outcomes or self.failures:  # They may have changed the tables.
                tables = replace(NightTables.of(plan, self._live), as_of=tables.as_of)
            return [*outcomes, self._night(tables, ahead, draws=bool(plan.report))]

    def _rows_ahead(self, tables: NightTables) -> RowsAhead:
        clock, ahead = tables.clock, _rows_ahead(tables)
        silence = max(_SILENT_PERIODS * clock.period, 2 * clock.length)
        state = self._live and self._live.nightly
        starts = [each.start for each in state.periods] if state else []
        silence = max([silence, *(2 * (b - a) for a, b in pairwise(starts))])
        if not ahead.rows and tables.since(tables.as_of - silence).isEmpty():
            raise SettingsError(
                f"{tables.source.location.shown} has no rows from "
                f"{clock.text(tables.as_of - silence)} until "
                f"{clock.text(clock.end_of(tables.as_of))}, "
                f"around as_of {clock.text(tables.as_of)}. Nothing was changed. Check as_of, whose "
                "default is today, and the feed."
            )
        return ahead

    def _missed(self, tables: NightTables) -> Iterator[float]:
        """The `as_of` of a night that did not finish, and of enough others to score every row."""
        state, clock = self._live and self._live.nightly, tables.clock
        if not state or state.as_of >= tables.as_of:
            return
        if self._finished < state.as_of:
            yield state.as_of
        missed = [clock.end_of(max(state.as_of, self._finished))]
        while missed[-1] < tables.as_of:
            missed.append(clock.end_of(missed[-1]))
        if skipped := missed[: -1 - _MOST_MISSED]:
            warn(
                f"Only the last {_MOST_MISSED} missed nights are run. The {len(skipped):,} from "
                f"{clock.text(skipped[0])} on get no intervals, unless you run each with its as_of."
            )
        yield from missed[-1 - _MOST_MISSED : -1]

    def _night(self, tables: NightTables, ahead: RowsAhead, draws: bool) -> Outcome:
        plan, is_past = self._plan, self._is_past(tables.as_of)
        made, parent = self._origin(tables)
        history = tables.slice_of(plan.history) if plan.history else None
        # Whatever can be refused is refused before any training.
        output = NightOutput(tables, ahead, self._end(tables))
        if ahead.rows:
            output.check()

        if made and made.nightly:
            model, state = made, made.nightly
            written = with_forecasts(tables, model, state.record.judged, state.nights[:-1])
            figures = run(figures_of(written, tables))
        else:
            if parent:
                night = Night.next(tables, ahead, parent, self._follows_rollback(tables.as_of))
            else:
                night = Night.first(tables, ahead)
                # Without the setting, only the fit says what the horizon is.
                if (timing := night.model.timing) and not tables.settings.horizon:
                    tables = replace(tables, clock=replace(tables.clock, horizon=timing.horizon))
                    night.tables, night.ahead = tables, (ahead := _rows_ahead(tables))
                    output = NightOutput(tables, ahead, self._end(tables))
                    output.check() if ahead.rows else None
            model, figures = night.finished(parent), night.figures
        assert model.nightly
        version, state = model_id(model), model.nightly
        is_saved = not is_past and not (self._live and model_id(self._live) == version)
        if is_saved:
            self._lineage = self._lineage.child()
            self._store.save(model, self._stage(model), True, self._lineage, plan.keep_models)
            self._live = model

        writes = state.nights[-1].wrote and ahead.rows
        if writes:
            output.write(model, version)
        rows = history_rows(tables, state, version, figures, ahead.rows if writes else 0)
        page = page_rows(tables, history, rows) if draws else None
        if history:
            with step(f"Writing the history to {history.target.shown}"):
                write_history(tables, history, rows, version)
        if page is not None:
            text = render(page, tables.settings.label_col, whole_page=True)
            write_documents(plan.spark, str(plan.report), {PAGE: text.encode()})
        if not is_past:
            self._store.directory.write(_MARK, json.dumps({"finished": tables.as_of}).encode())
            self._finished = tables.as_of
        return Outcome(model, rows, output.shown, is_past, is_saved, page)

    def _is_past(self, as_of: float) -> bool:
        if not (live := self._live):
            return False
        if live.nightly and live.nightly.as_of > as_of:
            return True
        return (latest := latest_label(live)) is not None and latest >= as_of

    def _origin(self, tables: NightTables) -> tuple[ModelContents | None, ModelContents | None]:
        """The model that this night has made already, or else the one that it goes on from.

        The latest night is worked out again, so that it sees a feed that has been mended since.
        """
        live, as_of = self._live, tables.as_of
        state = live and live.nightly
        if self._is_past(as_of):
            later = [each for each in state.nights if each.as_of > as_of] if state else []
            then = self._version(later[0].parent) if later else None
            if then and then.nightly and then.nightly.as_of == as_of:
                return then, None
            latest = latest_label(then) if then else None
            if then and (latest is None or latest < as_of):
                return None, then
            warn(
                f"No model of {tables.clock.text(as_of)} is kept, and the live one has seen later "
                "labels. So one is fitted for that night alone, and is not saved."
            )
            return None, None
        if state and state.as_of == as_of:
            is_asked = as_of == tables.clock.read(self._plan.as_of)
            parent = self._version(state.nights[-1].parent) if is_asked else None
            return (None, parent) if parent else (live, None)
        return None, live

    def _version(self, version: str | None) -> ModelContents | None:
        if not version or version not in self._store.versions():
            return None
        return self._plan.adopted(self._store.load(self._plan.trust_code, version=version))

    def _follows_rollback(self, as_of: float) -> bool:
        if not (state := self._live and self._live.nightly) or self._is_past(as_of):
            return False
        return (
            state.record.follows_rollback if state.as_of == as_of else self._finished > state.as_of
        )

    def _end(self, tables: NightTables) -> float:
        """A past night merges no intervals over those of a later one."""
        state, end = self._live and self._live.nightly, tables.clock.end_of(tables.as_of)
        nights = state.nights if state and not self._plan.output else ()
        return min(
            [end, *(each.as_of for each in nights if each.wrote and each.as_of > tables.as_of)]
        )

    def _read_mark(self) -> float:
        directory = self._store.directory
        try:
            return (
                float(json.loads(directory.read(_MARK))["finished"])
                if _MARK in directory.names()
                else -math.inf
            )
        except (ValueError, KeyError, TypeError):  # A kill has cut it short.
            return -math.inf


def _rows_ahead(tables: NightTables) -> RowsAhead:
    return run(RowsAhead.of(tables.to_score.frame, tables.clock, tables.as_of))

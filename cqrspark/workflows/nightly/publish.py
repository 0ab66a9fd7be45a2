"""Working a night out, and making its writes in their order.

A night saves its model, and then writes its output, its history, its page, and last a mark that it
has finished. Each write replaces what the same night wrote before. So a night that was killed is
finished by running it again, and otherwise by the next night.
"""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from cqrspark.lake.files.documents import write_documents
from cqrspark.progress import step
from cqrspark.report.history_page import PAGE, render
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.model_format import model_id
from cqrspark.saved.nightly_state import NightRecord
from cqrspark.spark.aggregates import run
from cqrspark.warning import warn
from cqrspark.workflows.nightly.figures import figures_of, no_figures
from cqrspark.workflows.nightly.history import history_rows, page_rows, write_history
from cqrspark.workflows.nightly.live_model import LiveModel
from cqrspark.workflows.nightly.night import Night
from cqrspark.workflows.nightly.output import NightOutput
from cqrspark.workflows.nightly.periods import RowsAhead
from cqrspark.workflows.nightly.plan import AS_OF
from cqrspark.workflows.nightly.tables import NightTables
from cqrspark.workflows.nightly.written import with_forecasts


class NightOutcome(NamedTuple):
    """What one night did.

    Attributes:
        model: The model that scored its rows.
        record: What it did and why.
        history: Its rows of the history table.
        target: The name of the table that got its intervals.
        is_past: Whether the live model was a later night's, and has stayed.
        is_saved: Whether this run saved the model.
        page: The rows that the page draws, if one was asked for.
    """

    model: ModelContents
    record: NightRecord
    history: pd.DataFrame
    target: str
    is_past: bool
    is_saved: bool = False
    page: pd.DataFrame | None = None


def run_night(
    tables: NightTables, ahead: RowsAhead, live: LiveModel, is_asked: bool
) -> NightOutcome:
    """Run one night. One that is not the `is_asked` night is being caught up, and draws no page."""
    plan, as_of = tables.plan, tables.as_of
    is_past = live.is_later_than(as_of)
    # Whatever can be refused is refused before any training.
    history = tables.slice_of(plan.history) if plan.history else None
    output = _checked_output(tables, ahead, live)

    # The latest night is worked out again, so that it sees a feed that has been mended since.
    made = live.made_on(as_of)
    is_again = is_asked and not is_past
    parent = live.before(as_of) if not made or is_again else None
    state = made.nightly if made else None
    if state and is_again and state.record.action == "fitted" and state.record.alerts:
        state = None  # The first night goes on from no model, so it has to fit again.
    if parent:
        night = Night.next(tables, ahead, parent, live.follows_rollback(as_of))
        model, figures = night.finished(parent), night.figures
    elif made and state:
        written = with_forecasts(tables, made, state.record.judged, state.nights[:-1])
        model, figures = made, run(figures_of(written, tables))
    elif live.model and is_past and _has_written(tables, live):
        return _left_alone(tables, live.model, output.shown)
    else:
        if is_past:
            warn(
                f"No model of {tables.clock.text(as_of)} is kept, and the live one has seen later "
                "labels. So one is fitted for that night alone, and is not saved."
            )
        night = Night.first(tables, ahead)
        if night.tables is not tables:  # The fit has inferred the horizon.
            tables, ahead = night.tables, night.ahead
            output = _checked_output(tables, ahead, live)
        model, figures = night.finished(None), night.figures

    assert model.nightly
    version, state = model_id(model), model.nightly
    is_saved = not is_past and live.save(model, version)
    if count := ahead.rows if state.nights[-1].wrote else 0:
        output.write(model, version)
    rows = history_rows(tables, state, version, figures, count)
    page = page_rows(tables, history, rows) if plan.report and is_asked else None
    if history:
        with step(f"Writing the history to {history.target.shown}"):
            write_history(tables, history, rows, version)
    if page is not None:
        text = render(page, tables.settings.label_col, whole_page=True)
        write_documents(plan.spark, str(plan.report), {PAGE: text.encode()})
    if not is_past:
        live.mark_finished(as_of)
    return NightOutcome(model, state.record, rows, output.shown, is_past, is_saved, page)


def _checked_output(tables: NightTables, ahead: RowsAhead, live: LiveModel) -> NightOutput:
    # A past night merges no intervals over those of a later one.
    nights = () if tables.plan.output else live.nights
    later = (each.as_of for each in nights if each.wrote and each.as_of > tables.as_of)
    output = NightOutput(tables, ahead, min([tables.clock.end_of(tables.as_of), *later]))
    if ahead.rows:
        output.check()
    return output


def _has_written(tables: NightTables, live: LiveModel) -> bool:
    """Whether the night has run, and its intervals are still there."""
    written, as_of = tables.written, tables.as_of
    if written is None or not any(each.as_of == as_of and each.wrote for each in live.nights):
        return False
    if not tables.plan.output:
        return True
    return not written.where(f"{AS_OF} = {tables.clock.literal(as_of)}").isEmpty()


def _left_alone(tables: NightTables, model: ModelContents, target: str) -> NightOutcome:
    """Another model would replace what the night really forecast."""
    assert model.nightly
    reason = "This night has run, and its model is no longer kept. So its rows stay as they are."
    warn(reason)
    state = replace(model.nightly, record=NightRecord("kept", (reason,)))
    rows = history_rows(tables, state, model_id(model), no_figures(), 0)
    return NightOutcome(model, state.record, rows, target, is_past=True)

"""One run of the nightly job: the asked night, and before it any that were missed."""

from dataclasses import replace
from itertools import pairwise

from cqrspark import autologging
from cqrspark.errors import DataError, SettingsError
from cqrspark.progress import log
from cqrspark.warning import warn
from cqrspark.workflows.nightly.live_model import LiveModel, Metadata
from cqrspark.workflows.nightly.periods import RowsAhead
from cqrspark.workflows.nightly.plan import NightPlan
from cqrspark.workflows.nightly.publish import NightOutcome, run_night
from cqrspark.workflows.nightly.tables import NightTables

# At most so many missed nights are run, which are the latest.
_MOST_MISSED = 31
# An `as_of` is taken for a mistake if the table has no row for so many periods before it.
_SILENT_PERIODS = 14


def run_nights(plan: NightPlan, metadata: Metadata) -> tuple[list[NightOutcome], list[str]]:
    """Return what each night did, with the asked one last, and alerts about the run itself."""
    outcomes, alerts = [], []
    with LiveModel(plan, metadata).opened() as live, autologging.paused():
        tables = NightTables.of(plan, live.model)
        ahead, as_of, text = RowsAhead.of(tables), tables.as_of, tables.clock.text
        if not ahead.rows:
            _check_near_rows(tables, live)
        if plan.as_of is None and live.is_later_than(as_of):
            alerts.append(
                "The live model is of a later day than today, so it is not being kept up to date. "
                "If a night was given a wrong as_of, go back with cqrspark rollback."
            )
        for missed in _missed(tables, live):
            try:
                if (own := RowsAhead.of(replace(tables, as_of=missed))).rows:
                    log.info("Catching up on the night of %s", text(missed))
                    outcomes.append(run_night(replace(tables, as_of=missed), own, live, False))
                    tables = replace(NightTables.of(plan, live.model), as_of=as_of)
            except DataError as error:  # Tonight matters more.
                alerts.append(f"The missed night of {text(missed)} could not be run. {error}")
        return [*outcomes, run_night(tables, ahead, live, is_asked=True)], alerts


def _check_near_rows(tables: NightTables, live: LiveModel) -> None:
    """Refuse an `as_of` far from any row, which would make every real night a past one."""
    clock, as_of = tables.clock, tables.as_of
    starts = [each.start for each in live.state.periods] if live.state else []
    longest = max([clock.length, *(later - earlier for earlier, later in pairwise(starts))])
    first = as_of - max(_SILENT_PERIODS * clock.period, 2 * longest)
    first -= first % clock.period
    if tables.since(first).isEmpty():
        raise SettingsError(
            f"{tables.source.location.shown} has no rows from {clock.text(first)} until "
            f"{clock.text(clock.end_of(as_of))}, so nothing was done for {clock.text(as_of)}. "
            "Check as_of, whose default is today, and the feed."
        )


def _missed(tables: NightTables, live: LiveModel) -> list[float]:
    """The `as_of` of a night that did not finish, and of enough others to score every row."""
    state, clock = live.state, tables.clock
    if not state or state.as_of >= tables.as_of:
        return []
    missed, as_of = [], max(state.as_of, live.furthest)
    while (as_of := clock.end_of(as_of)) < tables.as_of:
        missed.append(as_of)
    if skipped := missed[:-_MOST_MISSED]:
        warn(
            f"Only the last {_MOST_MISSED} missed nights are run. The {len(skipped):,} from "
            f"{clock.text(skipped[0])} on get no intervals, unless you run each with its as_of."
        )
    return [*([state.as_of] if live.finished < state.as_of else []), *missed[-_MOST_MISSED:]]

"""What `cqrspark.nightly` returns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cqrspark.model import ConformalQuantileModel
from cqrspark.report.description import percent
from cqrspark.report.history_page import render
from cqrspark.report.html import number
from cqrspark.workflows.nightly.plan import AS_OF, NightPlan
from cqrspark.workflows.nightly.publish import NightOutcome
from cqrspark.workflows.nightly.schedule import run_nights

# The commands reach the workflow through this module alone.
__all__ = ["NightPlan", "NightResult"]


@dataclass(frozen=True, repr=False)
class NightResult:
    """What one night did. Printing it gives the command's summary.

    Attributes:
        as_of: The first time that it scored: a date, a datetime or a number.
        model: The model that scored its rows.
        action: What became of the model: "fitted", "refitted", "recalibrated" or "kept".
        reason: Why, in sentences.
        refit: "made" or "refused" if a refit was tried, and else None.
        alerts: A sentence for each thing that needs attention, such as a broken feed.
        drift: A sentence for each feature that has moved.
        rows_written: How many rows got their intervals.
        history: Its rows of the history table, with the figures of the intervals that it judged.
        is_past: Whether a later night had run before, so that the live model was left alone.
        caught_up: The missed nights that were run first.
    """

    as_of: Any
    model: ConformalQuantileModel
    action: str
    reason: str
    refit: str | None
    alerts: list[str]
    drift: list[str]
    rows_written: int
    history: pd.DataFrame
    is_past: bool
    caught_up: list["NightResult"]
    _outcome: NightOutcome = field(compare=False)

    @classmethod
    def of_running(cls, plan: NightPlan) -> "NightResult":
        """Run the plan's night, after any that were missed."""
        (*earlier, last), alerts = run_nights(plan, lambda m: ConformalQuantileModel(m)._metadata())
        return cls._of(last, [cls._of(each, [], []) for each in earlier], alerts)

    @classmethod
    def _of(
        cls, outcome: NightOutcome, earlier: list["NightResult"], alerts: list[str]
    ) -> "NightResult":
        record, first = outcome.record, outcome.history.iloc[0]
        as_of = first[AS_OF]
        return cls(
            as_of=as_of.to_pydatetime() if isinstance(as_of, pd.Timestamp) else as_of,
            model=ConformalQuantileModel(outcome.model),
            action=record.action,
            reason=" ".join(record.reasons),
            refit=record.refit or None,
            alerts=[*alerts, *record.alerts],
            drift=list(record.drift),
            rows_written=int(first["rows_written"]),
            history=outcome.history,
            is_past=outcome.is_past,
            caught_up=earlier,
            _outcome=outcome,
        )

    @property
    def model_id(self) -> str:
        """The `id` of the model, as the output and the history name it."""
        return self.history["model_id"].iloc[0]

    @property
    def passed(self) -> bool:
        """Whether nothing needs attention, on this night or on one that was caught up."""
        return not self.alerts and all(each.passed for each in self.caught_up)

    @property
    def exit_code(self) -> int:
        """What the command exits with: 0 if the night `passed`, and otherwise 3."""
        return 0 if self.passed else 3

    @property
    def has_new_learner(self) -> bool:
        """Whether this run made a newly fitted model the live one."""
        return self._outcome.is_saved and self.action in ("fitted", "refitted")

    def __repr__(self) -> str:
        past = " The live model is a later night's, and stays." * self.is_past
        lines = [f"Night of {self.as_of}: {self.action}, as model {self.model_id}.{past}"]
        lines += [f"  {self.reason}"] if self.reason else []
        lines += [
            f"  Earlier {percent(row.level)} intervals: coverage {row.coverage:.4f} of "
            f"{row.rows:,} rows, mean width {number(row.mean_width)}, interval score "
            f"{number(row.interval_score)}"
            for row in self.history.query("by == 'overall' and rows > 0").itertuples()
        ]
        lines += [f"  {each}" for each in self.drift if each not in " ".join(self.alerts)]
        lines.append(f"  {self.rows_written:,} rows written to {self._outcome.target}")
        lines += [f"  Alert: {each}" for each in self.alerts]
        return "\n".join([*map(repr, self.caught_up), *lines])

    def _repr_html_(self) -> str | None:
        """In a notebook, a night that was given a `report` shows that page."""
        page = self._outcome.page
        return None if page is None else render(page, self.model.settings.label_col, False)

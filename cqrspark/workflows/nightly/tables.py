"""One night's tables: the labelled rows before `as_of`, the rows to score, and what was written."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.columns import PROBABILITY, STATUS
from cqrspark.data.columns import Columns
from cqrspark.diagnostics.time.reading import check_times, find_time_format
from cqrspark.errors import DataError
from cqrspark.lake.csv.column_use import ColumnUse
from cqrspark.lake.reading import Source, read_table
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.saved.contents import ModelContents
from cqrspark.settings import Settings
from cqrspark.spark import runtime
from cqrspark.spark.aggregates import run
from cqrspark.workflows.nightly.clock import NightClock
from cqrspark.workflows.nightly.plan import AS_OF, NightPlan
from cqrspark.workflows.nightly.slices import slice_plan


@dataclass(frozen=True)
class NightTables:
    """The tables as they stood when a night began.

    Attributes:
        settings: Those of the next fit.
        source: The table with the labels.
        to_score: The table with the rows to score, which is most often the same.
    """

    plan: NightPlan
    settings: Settings
    source: Source
    to_score: Source
    clock: NightClock
    as_of: float

    @classmethod
    def of(cls, plan: NightPlan, model: ModelContents | None) -> "NightTables":
        """Read the tables as a model does, or as the first fit will, for the job's own `as_of`."""
        settings = plan.settings(model)
        name, use = str(settings.time_col), ColumnUse.of_settings(settings)
        if model:
            use = ColumnUse.of_model(model).also_reading(*use.read)
        source, to_score = plan.read(use)
        frame, horizon = source.frame, plan.horizon or settings.horizon
        zone = runtime.conf(plan.spark, "spark.sql.session.timeZone", "UTC")
        if model and model.settings.time_col:
            zone, time_format = model.source.encoding.time_zone, model.time_format
            horizon = horizon or (model.timing.horizon if model.timing else None)
        else:
            time_format = run(find_time_format(frame, name, zone))
            run(check_times(frame, name, time_format))
        column = Columns(frame).time_column(name, time_format, zone)
        period = model.nightly.period if model and model.nightly else None
        clock = NightClock.of(frame, column, horizon, period)
        return cls(plan, settings, source, to_score, clock, clock.read(plan.as_of))

    @property
    def is_merged_into_labels(self) -> bool:
        """Whether the intervals are written beside the labels."""
        return not self.plan.output and self.plan.scores_input

    @property
    def earlier_outputs(self) -> list[str]:
        """The columns that a merge may have added to a table."""
        return [*self.settings.output_cols, self.settings.output_prefix + PROBABILITY]

    def without_outputs(self, frame: DataFrame) -> DataFrame:
        """A table without the intervals that were merged into it."""
        was_scored = self.settings.output_prefix + STATUS.name() in Columns(frame)
        return frame.drop(*self.earlier_outputs) if was_scored else frame

    @cached_property
    def labelled(self) -> DataFrame:
        """The rows before `as_of`. No later label is ever read."""
        frame = self.without_outputs(self.source.frame)
        return frame.where(self.clock.between(frame, -math.inf, self.as_of))

    def since(self, start: float, periods: Iterable[float] = ()) -> DataFrame:
        """The `labelled` rows from `start` on, and those of any earlier `periods`."""
        return self.labelled.where(self.clock.within(self.labelled, periods, start))

    def of_periods(self, starts: Iterable[float]) -> DataFrame:
        """The `labelled` rows of the periods with these starts."""
        return self.labelled.where(self.clock.within(self.labelled, starts))

    def without_periods(self, starts: Iterable[float]) -> DataFrame:
        """The other `labelled` rows."""
        return self.labelled.where(~self.clock.within(self.labelled, starts))

    def ahead(self, frame: DataFrame, end: float | None = None) -> DataFrame:
        """Those of a table's rows that tonight scores, with no label. `end` cuts them short."""
        frame = self.without_outputs(frame)
        end = self.clock.end_of(self.as_of) if end is None else end
        rows, columns = frame.where(self.clock.between(frame, self.as_of, end)), Columns(frame)
        if self.settings.label_col not in columns:
            return rows
        label = columns.field(self.settings.label_col, "label_col")
        spellings = self.to_score.spellings
        typed = (
            [spellings.hidden[label.name]] if spellings and label.name in spellings.hidden else []
        )
        blanks = {name: F.lit(None).cast("string") for name in typed if name in columns}
        return rows.withColumns({label.name: F.lit(None).cast(label.dataType), **blanks})

    def slice_of(self, name: str, partition_by: tuple[str, ...] = ()) -> WritePlan:
        """Plan a write that replaces tonight's rows of the output or the history."""
        literal = self.clock.literal(self.as_of)
        return slice_plan(self.plan, name, literal, partition_by, self.source, self.to_score)

    @cached_property
    def output(self) -> WritePlan | None:
        """The write of tonight's intervals, unless they are merged."""
        plan = self.plan
        return self.slice_of(plan.output, plan.partition_by) if plan.output else None

    @cached_property
    def written(self) -> DataFrame | None:
        """The table that holds the earlier nights' intervals, or None if there is none yet."""
        if not self.output:
            return (self.source if self.plan.scores_input else self.to_score).frame
        if not self.output.target_has_data:
            return None
        target = self.output.target
        frame = read_table(self.plan.spark, str(self.plan.output), format=target.format).frame
        if AS_OF not in Columns(frame):
            raise DataError(
                f"{target.shown} has no column {AS_OF!r}, so nightly did not write it. Choose a "
                "new output."
            )
        return frame

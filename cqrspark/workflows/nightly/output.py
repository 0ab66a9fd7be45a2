"""Writing tonight's intervals: to the output under their `as_of`, or back into their table."""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.quoting import quoted, sql_text
from cqrspark.errors import SettingsError
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.lake.writing.write import check_write, write_checked
from cqrspark.progress import step
from cqrspark.saved.contents import ModelContents
from cqrspark.spark import shipping
from cqrspark.warning import warn
from cqrspark.workflows.nightly.periods import RowsAhead
from cqrspark.workflows.nightly.plan import AS_OF, MODEL_ID, has_keys, identity_cols
from cqrspark.workflows.nightly.tables import NightTables
from cqrspark.workflows.score.dataframe import probability_above, transform


class NightOutput:
    """The write of one night's rows. Building it refuses settings that cannot work.

    Args:
        ahead: The rows to score.
        end: The first time that is not scored.
    """

    def __init__(self, tables: NightTables, ahead: RowsAhead, end: float) -> None:
        plan, settings, source = tables.plan, tables.settings, tables.to_score
        if (plan.keys_only or not plan.output) and not has_keys(settings):
            remedy = "keys_only" if plan.output else "Without an output, nightly merges, which"
            raise SettingsError(f"{remedy} needs key_cols that identify each row. Set them.")
        settings.check_threshold(plan.threshold)
        self._tables, self._added = tables, settings.added_cols(plan.threshold)
        self._rows = tables.ahead((source.spellings or source).frame, end)
        self._write = tables.output or _merge(tables, ahead, end)
        self._new = self._new_in_input()
        Columns(self._rows).check_free([*self._added, *([AS_OF, MODEL_ID] if plan.output else [])])

    @property
    def shown(self) -> str:
        """The target's name."""
        return self._write.target.shown

    def check(self) -> None:
        """Refuse rows that cannot be written whatever their intervals are. It needs no model."""
        blanks = dict.fromkeys(self._added, F.lit(None))
        check_write(self._write, self._written(self._rows.withColumns(blanks), ""))

    def write(self, model: ModelContents, model_id: str) -> None:
        """Score the rows that have passed `check`, and write them."""
        plan, handle = self._tables.plan, shipping.shipped(self._rows.sparkSession, model)
        scored = transform(self._rows, model, lambda _: handle)
        if plan.threshold is not None:
            scored = probability_above(scored, model, lambda _: handle, plan.threshold)
        with step(f"Scoring into {self.shown}"):
            write_checked(replace(self._write, model_id=model_id), self._written(scored, model_id))

    def _new_in_input(self) -> list[str]:
        """The input's columns that the output lacks. Whoever adds one must not stop the nights."""
        tables, spellings = self._tables, self._tables.to_score.spellings
        may_grow = self._write.option("mergeSchema").lower() == "true"
        if not tables.output or tables.written is None or tables.plan.keys_only or may_grow:
            return []
        known, hidden = Columns(tables.written), spellings.hidden.values() if spellings else ()
        new = [name for name in self._rows.columns if name not in known and name not in hidden]
        if new:
            warn(
                f"{self.shown} lacks the input's {', '.join(map(repr, new))}, which is left out. "
                "To write it too, add it to a Delta or Iceberg output."
            )
        return new

    def _written(self, scored: DataFrame, model_id: str) -> DataFrame:
        tables, columns = self._tables, Columns(scored)
        plan, spellings = tables.plan, tables.to_score.spellings
        if plan.keys_only or not plan.output:
            names = [*identity_cols(tables.settings), *(plan.partition_by if plan.output else ())]
            keys = (columns.field(name, "key_cols").name for name in names if name.lower() != AS_OF)
            hidden = spellings.hidden.values() if spellings else ()
            scored = scored.select(*map(quoted, [*dict.fromkeys(keys), *self._added, *hidden]))
        if not plan.output:
            return scored
        as_of = F.expr(tables.clock.literal(tables.as_of))
        return scored.drop(*self._new).withColumns({AS_OF: as_of, MODEL_ID: F.lit(model_id)})


def _merge(tables: NightTables, ahead: RowsAhead, end: float) -> WritePlan:
    """The time is among the keys, so the merge's condition only has to skip the other files."""
    source, clock = tables.to_score, tables.clock
    if source.location.format not in ("delta", "iceberg"):
        raise SettingsError(
            f"Without an output, nightly merges into {source.location.shown}, which has to be a "
            "Delta or Iceberg table. Set output."
        )
    if not (where := clock.condition(source.frame, tables.as_of, end)):
        field = Columns(source.frame).field(clock.column.name, "time_col")
        kind = field.dataType.simpleString()
        first, last = (f"CAST({sql_text(each or '0')} AS {kind})" for each in ahead.ends)
        where = f"{quoted(field.name)} BETWEEN {first} AND {last}"
    where = f"({source.where}\n) AND {where}" if source.where else where
    source = replace(source, frame=source.frame.where(F.expr(where)), where=where)
    keys = tuple(identity_cols(tables.settings))
    write = WritePlan(source.location, "merge", source, key_cols=keys)
    write.check_target()
    return write

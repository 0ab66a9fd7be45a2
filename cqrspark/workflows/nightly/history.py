"""The history table: for each night what was done and why, beside how the intervals did."""

from dataclasses import replace

import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from cqrspark.lake.reading import read_table
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.lake.writing.write import check_and_write
from cqrspark.saved.nightly_state import NightlyState
from cqrspark.spark import compat
from cqrspark.workflows.nightly.figures import COLUMNS
from cqrspark.workflows.nightly.plan import AS_OF, MODEL_ID
from cqrspark.workflows.nightly.tables import NightTables

_TEXT, _WHOLE, _NUMBER = pa.string(), pa.int64(), pa.float64()
# These follow `as_of`. The night's own columns come first, and are the same in all its rows.
_SCHEMA = pa.schema(
    {
        MODEL_ID: _TEXT,
        "action": _TEXT,
        "reason": _TEXT,
        "rows_written": _WHOLE,
        "refit": _TEXT,
        "refit_score": _NUMBER,
        "live_score": _NUMBER,
        "drift": _TEXT,
        "broken_feed": _TEXT,
        "held_back": _WHOLE,
        "alert": _TEXT,
        "level": _NUMBER,
        "by": _TEXT,
        "slice": _TEXT,
        "rows": _WHOLE,
        "coverage": _NUMBER,
        "mean_width": _NUMBER,
        "interval_score": _NUMBER,
    }
)


def history_rows(
    tables: NightTables, state: NightlyState, model_id: str, figures: pd.DataFrame, written: int
) -> pd.DataFrame:
    """Tonight's rows. A night that has judged nothing still has an overall row for each level."""
    record = state.record
    if figures.empty:
        blank = {"by": "overall", "slice": "all rows", "rows": 0}
        figures = pd.DataFrame({"level": tables.settings.coverage, **blank})
    refit_score, live_score = record.scores or (None, None)
    night = {
        AS_OF: tables.clock.value(tables.as_of),
        MODEL_ID: model_id,
        "action": record.action,
        "reason": " ".join(record.reasons) or None,
        "rows_written": written,
        "refit": record.refit or None,
        "refit_score": refit_score,
        "live_score": live_score,
        "drift": " ".join(record.drift) or None,
        "broken_feed": record.broken_feed or None,
        "held_back": len(state.held),
        "alert": " ".join(record.alerts) or None,
    }
    rows = figures.reindex(columns=COLUMNS).assign(**night)[[AS_OF, *_SCHEMA.names]]
    return rows.astype({field.name: float for field in _SCHEMA if field.type == _NUMBER})


def write_history(tables: NightTables, write: WritePlan, rows: pd.DataFrame, model_id: str) -> None:
    """Replace tonight's rows of the history."""
    table = pa.Table.from_pandas(rows, _SCHEMA, preserve_index=False).replace_schema_metadata()
    as_of = F.expr(tables.clock.literal(tables.as_of)).alias(AS_OF)
    frame = compat.from_arrow(tables.plan.spark, table).select(as_of, "*").coalesce(1)
    check_and_write(replace(write, source=None, model_id=model_id), frame)


def page_rows(tables: NightTables, write: WritePlan | None, tonight: pd.DataFrame) -> pd.DataFrame:
    """The rows that the page draws, of the other nights and of tonight, with `as_of` as text."""
    clock, shown = tables.clock, ("overall", "period")
    own = tonight[tonight["by"].isin(shown)].assign(**{AS_OF: tables.as_of})
    if write and write.target_has_data:
        name = str(tables.plan.history)
        frame = read_table(tables.plan.spark, name, format=write.target.format).frame
        frame = frame.where(F.col("by").isin(*shown)).withColumn(AS_OF, clock.times(frame, AS_OF))
        others = compat.collect_arrow(frame.select(*own.columns)).to_pandas()
        others = others[others[AS_OF] != tables.as_of]
        own = pd.DataFrame([*others.to_dict("records"), *own.to_dict("records")])
    own = own.sort_values(AS_OF, kind="stable", ignore_index=True)
    return own.assign(**{AS_OF: own[AS_OF].map(clock.text)})

"""What a scoring command says it wrote: the rows, their mean width and their coverage."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from threading import Thread
from typing import Any

from pyspark.sql import Column, DataFrame, Observation
from pyspark.sql import functions as F

from cqrspark.conformal.columns import bound_names
from cqrspark.data.columns import Columns
from cqrspark.data.kinds import kind_of
from cqrspark.data.quoting import column
from cqrspark.report.description import percent
from cqrspark.report.html import number
from cqrspark.settings import Settings
from cqrspark.spark.expressions import finite

# The figures of a write are awaited for so many seconds, since some writers never report them.
_PATIENCE = 10


@dataclass(frozen=True)
class Summary:
    """The text that sums up the rows that a command has written.

    Attributes:
        settings: The model's settings, which name the label and the intervals' columns.
        target: The output's name, as it is shown.
        with_coverage: Whether to measure coverage where the rows have labels.
    """

    settings: Settings
    target: str
    with_coverage: bool

    def of_output(self, written: DataFrame) -> str:
        """Return the text for rows that were read back from the output. It takes one query."""
        return self._text(written.agg(*self._figures(written)).collect()[0].asDict())

    def observe(self, scored: DataFrame) -> tuple[DataFrame, Callable[[int], str]]:
        """Sum up rows as they are written, for those that cannot be told apart in the output.

        Returns:
            The frame to write, and a function that gives the text afterwards from the number of
            rows.
        """
        observation = Observation()

        def text(rows: int) -> str:
            # Some writers report nothing, and Spark then waits for ever. Some read the rows twice.
            found: dict[str, Any] = {}

            def fetch() -> None:
                with suppress(Exception):
                    found.update(observation.get)

            waiting = Thread(target=fetch, daemon=True)
            waiting.start()
            waiting.join(_PATIENCE if rows else 0)
            return self._text(found if found.get("rows") == rows else {"rows": rows})

        return scored.observe(observation, *self._figures(scored)), text

    def _figures(self, rows: DataFrame) -> list[Column]:
        columns, label, settings = Columns(rows), F.lit(None).cast("double"), self.settings
        if self.with_coverage and settings.label_col in columns:
            field = columns.field(settings.label_col, "label_col")
            if kind_of(field.dataType) == "number":
                label = column(field.name).cast("double")
        figures = [F.count("*").alias("rows")]
        for i, level in enumerate(settings.coverage):
            lower, upper = map(column, bound_names(level, settings.output_prefix))
            covered = F.when(finite(label), label.between(lower, upper).cast("int"))
            figures += [
                F.avg(upper - lower).alias(f"width_{i}"),
                F.avg(covered).alias(f"share_{i}"),
            ]
        return figures

    def _text(self, figures: Mapping[str, Any]) -> str:
        lines = [f"{figures['rows']:,} rows written to {self.target}"]
        for i, level in enumerate(self.settings.coverage):
            if (width := figures.get(f"width_{i}")) is not None:
                share = figures[f"share_{i}"]
                covered = "" if share is None else f", coverage of the labelled rows {share:.4f}"
                lines.append(f"  {percent(level)} intervals: mean width {number(width)}{covered}")
        return "\n".join(lines)

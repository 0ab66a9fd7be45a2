"""The result of an evaluation, as figures, JSON, a DataFrame and a page."""

import json
import math
import os
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from cqrspark.data.text.parsed import unreadable_sentence
from cqrspark.diagnostics.drift import findings as drift_findings
from cqrspark.lake.files.documents import write_documents
from cqrspark.report import decisions
from cqrspark.report.description import percent
from cqrspark.report.page import Page, render
from cqrspark.settings import GateSettings
from cqrspark.spark import compat, runtime


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    table: pd.DataFrame  # a row for each level and slice; see docs/nightly.md
    gate: GateSettings
    label_col: str
    model_id: str
    unlabelled_rows: int
    rows_without_interval: int
    sample: list[list[float]]  # label, prediction, lower, upper, at the highest level
    width_quantiles: dict[float, list[float]]
    scored_earlier: bool = False  # the table's own interval columns were evaluated
    independent_rows: int | None = None  # what the labelled rows are worth, given their keys
    training_share: float = 0.0  # of the rows, about how many trained the model
    unreadable: dict[str, int] = field(default_factory=dict)  # see `model.unreadable`
    feature_importances: pd.DataFrame = field(default_factory=pd.DataFrame)
    drift: pd.DataFrame = field(default_factory=drift_findings.no_findings)  # see `model.drift`
    coverage_kind: str = ""  # what the model's own claim is, unless it is exact
    backtest: pd.DataFrame = field(default_factory=pd.DataFrame)  # a row for each level and window
    decisions: dict[str, Any] = field(default_factory=dict)  # see docs/decisions.md
    weight_col: str | None = None
    warnings: list[str] = field(default_factory=list)  # that the model has kept
    seen_share: float = 0.0  # of the rows, how many a recalibration or the series have taken in

    @property
    def overall(self) -> dict[float, dict[str, Any]]:
        """For each level, its figures over all rows."""
        rows = self.by("overall").drop(columns=["by", "feature", "slice"])
        return {row["level"]: row for row in rows.to_dict("records")}

    @property
    def passed(self) -> bool:
        """False if overall coverage is below target by more than chance and the tolerance."""
        return not (self.by("overall")["short"].any() or decisions.shortfalls(self.decisions))

    @property
    def findings(self) -> pd.DataFrame:
        """The slices that fall short by more than chance and the tolerance, worst first."""
        short = self.table[self.table["short"] & (self.table["by"] != "overall")]
        return short.iloc[(short["coverage"] - short["level"]).argsort(kind="stable")]

    @property
    def verdict(self) -> str:
        if self.seen_share >= max(2 * self.training_share, 0.01):
            return (
                f"{self._finding()} But the model has seen {self.seen_share:.0%} of these rows, "
                "which flatters it: evaluate before you recalibrate, or on later rows."
            )
        if self.training_share >= 0.01:
            return (
                f"{self._finding()} But about {self.training_share:.0%} of these rows seem to have "
                "trained the model, which flatters it: evaluate on other rows."
            )
        return self._finding()

    def _finding(self) -> str:
        if not (self.passed or self.by("overall")["short"].any()):
            found = "; ".join(decisions.shortfalls(self.decisions))
            return f"Coverage is too low: {found}, which chance does not explain. Recalibrate."
        figures = [f for f in self.overall.values() if self.passed or f["short"]]
        rows, missing = figures[0]["rows"], self.rows_without_interval
        tolerance = self.gate.tolerance
        measured = "; ".join(
            f"the {percent(f['level'])} intervals covered {f['coverage']:.1%}" for f in figures
        )
        measured += f" of {rows:,} rows" + (
            f", weighted by {self.weight_col}" if self.weight_col else ""
        )
        if not self.passed:
            shortfall = min(f["level"] - f["coverage"] for f in figures)
            if missing and missing / (rows + missing) > shortfall:
                return (
                    f"Coverage is too low: {missing:,} of {rows + missing:,} labelled rows have no "
                    f"interval, and count as misses; {measured}. Mend those rows' inputs and score "
                    "them, or filter them out."
                )
            return f"Coverage is too low: {measured}, which chance does not explain. Recalibrate."
        reached = (f["coverage"] * rows / (rows + missing) - f["level"] for f in figures)
        if min(reached) < -3 * tolerance - 0.01:
            measured += f", and {missing:,} more have no interval" if missing else ""
            few = "keys" if (self.independent_rows or rows) < rows else "rows"
            return f"No clear shortfall: {measured}, but with so few {few} that may be chance."
        if any(f["coverage_high"] < f["level"] - tolerance for f in figures):
            return (
                f"Coverage is a little low: {measured}, which a small calibration set can explain. "
                "Recalibrate on more rows."
            )
        return f"Coverage holds: {measured}."

    def by(self, dimension: str) -> pd.DataFrame:
        """The table's rows for overall, group, period, ahead, width or feature."""
        return self.table[self.table["by"] == dimension]

    def to_pandas(self) -> pd.DataFrame:
        return self.table.copy()

    def to_spark(self, spark: SparkSession | None = None) -> DataFrame:
        table = pa.Table.from_pandas(self.table, preserve_index=False)
        return compat.from_arrow(spark or SparkSession.active(), table)

    def to_json(self) -> str:
        slices = [
            {
                k: None if isinstance(v, float) and not math.isfinite(v) else v
                for k, v in row.items()
            }
            for row in self.table.to_dict("records")
        ]
        document = {
            "verdict": self.verdict,
            "passed": self.passed,
            "model": self.model_id,
            "scored_earlier": self.scored_earlier,
            "label_col": self.label_col,
            "tolerance": self.gate.tolerance,
            "false_alarm_rate": self.gate.false_alarm_rate,
            "unlabelled_rows": self.unlabelled_rows,
            "rows_without_interval": self.rows_without_interval,
            "independent_rows": self.independent_rows,
            "training_share": self.training_share,
            "seen_share": self.seen_share,
            "unreadable": self.unreadable,
            "warnings": self.warnings,
            "feature_importances": self.feature_importances.to_dict("records"),
            "drift": self.drift.to_dict("records"),
            "coverage_kind": self.coverage_kind or "exact for exchangeable rows",
            "backtest": self.backtest.to_dict("records"),
            **self.decisions,
            **({"weight_col": self.weight_col} if self.weight_col else {}),
            "overall": [row for row in slices if row["by"] == "overall"],
            "slices": [row for row in slices if row["by"] != "overall"],
        }
        return json.dumps(document, indent=1, allow_nan=False)

    def to_html(self) -> str:
        """One page that needs no network and runs no script."""
        return render(self._page, whole_page=True)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write report.json and report.html."""
        documents = {"report.json": self.to_json().encode(), "report.html": self.to_html().encode()}
        write_documents(runtime.active_session(), folder, documents)

    @property
    def _page(self) -> Page:
        return Page(*(getattr(self, name) for name in Page._fields))

    def _repr_html_(self) -> str:
        return render(self._page, whole_page=False)

    def __repr__(self) -> str:
        lines = [
            f"{percent(level)} intervals: coverage {f['coverage']:.4f} ({f['coverage_low']:.4f} to "
            f"{f['coverage_high']:.4f}), mean width {f['mean_width']:.4g}, "
            f"interval score {f['interval_score']:.4g}"
            for level, f in self.overall.items()
        ]
        lines += decisions.sentences(self.decisions)
        lines += [unreadable_sentence(self.unreadable)] if self.unreadable else []
        return "\n".join(
            [self.verdict, *lines, *drift_findings.sentences(self.drift), *self.warnings]
        )

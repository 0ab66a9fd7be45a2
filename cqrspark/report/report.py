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
from cqrspark.report.html import number
from cqrspark.report.page import Page, render
from cqrspark.report.series import DrawnSeries
from cqrspark.settings import GateSettings
from cqrspark.spark import compat, runtime

# The verdict mentions rows that the model has seen or trained on, from this share of the rows on.
_NOTABLE_SHARE = 0.01
# It names only one of the two: the seen rows, if they are at least so many times the others.
_SEEN_OVER_TRAINED = 2
# A model may pass only because the rows are few. So the verdict does not say that coverage holds if
# it is short by more than so many times the tolerance, plus this margin.
_LARGE_SHORTFALL_TOLERANCES, _LARGE_SHORTFALL_MARGIN = 3, 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """How a model's intervals fared on labelled rows. Start with `passed` and `verdict`.

    `model.evaluate` and `estimator.fit_and_evaluate` return one. Printing it gives a summary, and a
    notebook shows its page. Coverages are shares from 0 to 1. Widths and interval scores are in the
    label's unit.

    Attributes:
        table: A row for each level and slice. docs/reference/monitoring.md has the columns.
        gate: The tolerance, the false alarm rate and the period that were used.
        label_col: The label's name.
        model_id: The `id` of the model that was asked to evaluate.
        unlabelled_rows: The number of rows that were left out for having no label.
        rows_without_interval: The number of labelled rows that have no interval. They are in no
            figure, and count as misses in the gate.
        sample: Some rows to plot, each as [label, prediction, lower, upper] at the highest level.
        width_quantiles: For each level, the widths at evenly spaced quantiles from 0 to 1.
        scored_earlier: Whether the table's own interval columns were evaluated.
        independent_rows: The labelled rows' effective sample size, given their keys and weights.
        training_share: About what share of the rows trained the model.
        unreadable: What `model.unreadable` gives for these rows.
        feature_importances: The model's `feature_importances`.
        drift: The table of `model.drift`. It is empty if the rows lack the features.
        coverage_kind: What the model claims of its coverage, or "" if that is exact.
        backtest: The fit's backtest, with a row for each level and window.
        decisions: The figures of one-sided bounds, the distribution and totals.
            docs/reference/decisions.md has the keys.
        weight_col: The column by which the figures are weighted, if any.
        warnings: What the model's fit and its latest recalibration warned of.
        seen_share: The share of the rows that a recalibration or the series have taken in.
        series: Up to five series to draw, from slow sellers to fast ones.
        backtest_slices: With series, the backtest's coverage by steps ahead and by volume.
    """

    table: pd.DataFrame
    gate: GateSettings
    label_col: str
    model_id: str
    unlabelled_rows: int
    rows_without_interval: int
    sample: list[list[float]]
    width_quantiles: dict[float, list[float]]
    scored_earlier: bool = False
    independent_rows: int | None = None
    training_share: float = 0.0
    unreadable: dict[str, int] = field(default_factory=dict)
    feature_importances: pd.DataFrame = field(default_factory=pd.DataFrame)
    drift: pd.DataFrame = field(default_factory=drift_findings.no_findings)
    coverage_kind: str = ""
    backtest: pd.DataFrame = field(default_factory=pd.DataFrame)
    decisions: dict[str, Any] = field(default_factory=dict)
    weight_col: str | None = None
    warnings: list[str] = field(default_factory=list)
    seen_share: float = 0.0
    series: list[DrawnSeries] = field(default_factory=list)
    backtest_slices: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def overall(self) -> dict[float, dict[str, Any]]:
        """The figures over all rows, by level and column: `report.overall[0.9]["coverage"]`."""
        rows = self.by("overall").drop(columns=["by", "feature", "slice"])
        return {row["level"]: row for row in rows.to_dict("records")}

    @property
    def passed(self) -> bool:
        """Whether the model passes the gate.

        It fails if the overall coverage of an interval, a one-sided bound or a total is below its
        target by more than chance and the tolerance. Other slices never fail it.
        """
        return not (self.by("overall")["short"].any() or decisions.shortfalls(self.decisions))

    @property
    def findings(self) -> pd.DataFrame:
        """The slices that fall short by more than chance and the tolerance, worst first."""
        short = self.table[self.table["short"] & (self.table["by"] != "overall")]
        return short.iloc[(short["coverage"] - short["level"]).argsort(kind="stable")]

    @property
    def verdict(self) -> str:
        """The result in a sentence or two, with a remedy, and a caveat if the rows are not new."""
        if self.seen_share >= max(_SEEN_OVER_TRAINED * self.training_share, _NOTABLE_SHARE):
            return (
                f"{self._finding()} But the model has seen {self.seen_share:.0%} of these rows, "
                "which flatters it: evaluate before you recalibrate, or on later rows."
            )
        if self.training_share >= _NOTABLE_SHARE:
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
        if min(reached) < -_LARGE_SHORTFALL_TOLERANCES * tolerance - _LARGE_SHORTFALL_MARGIN:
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
        """Return the rows of `table` for one kind of slice.

        Args:
            dimension: "overall", "group", "period", "ahead", "volume", "width" or "feature". A kind
                that the report does not have gives no rows.
        """
        return self.table[self.table["by"] == dimension]

    def to_pandas(self) -> pd.DataFrame:
        """Return a copy of `table`."""
        return self.table.copy()

    def to_spark(self, spark: SparkSession | None = None) -> DataFrame:
        """Return `table` as a DataFrame of this session, or by default of the active one."""
        table = pa.Table.from_pandas(self.table, preserve_index=False)
        return compat.from_arrow(spark or SparkSession.active(), table)

    def to_json(self) -> str:
        """Return the verdict and the figures as JSON text.

        The rows of `table` are under `overall` and `slices`, with null for NaN and infinities.
        """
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
            "backtest_slices": self.backtest_slices.to_dict("records"),
            **self.decisions,
            **({"weight_col": self.weight_col} if self.weight_col else {}),
            "overall": [row for row in slices if row["by"] == "overall"],
            "slices": [row for row in slices if row["by"] != "overall"],
        }
        return json.dumps(document, indent=1, allow_nan=False)

    def to_html(self) -> str:
        """Return the report as one HTML page, which needs no network and runs no script."""
        return render(self._page, whole_page=True)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write report.json and report.html.

        Args:
            folder: A directory that Spark can reach, or under Spark Connect one on this machine.
                Files of these names are replaced.

        Raises:
            DataError: The folder cannot be written.
        """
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
            f"{f['coverage_high']:.4f}), mean width {number(f['mean_width'])}, "
            f"interval score {number(f['interval_score'])}"
            for level, f in self.overall.items()
        ]
        lines += decisions.sentences(self.decisions)
        lines += [unreadable_sentence(self.unreadable)] if self.unreadable else []
        return "\n".join(
            [self.verdict, *lines, *drift_findings.sentences(self.drift), *self.warnings]
        )

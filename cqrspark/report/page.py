"""The evaluation report as HTML. Every name and value from the user's table is escaped."""

from collections.abc import Iterator
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from cqrspark.conformal.evidence import lowest_acceptable
from cqrspark.data.text.parsed import unreadable_sentence
from cqrspark.diagnostics.drift.findings import LIMITS, sentences
from cqrspark.report import decisions, plots
from cqrspark.report.description import percent
from cqrspark.report.html import document, image, number, paragraph
from cqrspark.report.series import DrawnSeries, series_with_intervals
from cqrspark.settings import GateSettings

# A table or a plot shows at most so many slices or features, and so many groups, to stay legible.
_SHOWN_SLICES = 12
_SHOWN_GROUPS = 20
# Drift in a smaller share of the rows would hardly show as a bar, and is not plotted.
_VISIBLE_SHARE = 0.02
_FIGURES = {
    "rows": ("rows", "{:,}"),
    "coverage": ("coverage", "{:.1%}"),
    "missed_below": ("label below", "{:.1%}"),
    "missed_above": ("label above", "{:.1%}"),
    "mean_width": ("mean width", "{:,.4g}"),
    "median_width": ("median width", "{:,.4g}"),
    "interval_score": ("interval score", "{:,.4g}"),
}


class Page(NamedTuple):
    """What the page shows of a `Report`, under the same names."""

    table: pd.DataFrame
    findings: pd.DataFrame
    passed: bool
    verdict: str
    gate: GateSettings
    label_col: str
    model_id: str
    unlabelled_rows: int
    rows_without_interval: int
    independent_rows: int | None
    scored_earlier: bool
    sample: list[list[float]]
    width_quantiles: dict[float, list[float]]
    unreadable: dict[str, int]
    feature_importances: pd.DataFrame
    drift: pd.DataFrame
    coverage_kind: str
    backtest: pd.DataFrame
    decisions: dict[str, Any]
    weight_col: str | None
    warnings: list[str]
    series: list[DrawnSeries]
    backtest_slices: pd.DataFrame


def render(report: Page, whole_page: bool) -> str:
    """Return the report as a whole HTML document, or else as a fragment for a notebook."""
    return document(_sections(report), f"Coverage of {report.label_col}", whole_page)


def _sections(report: Page) -> Iterator[str]:
    overall, findings = report.table[report.table["by"] == "overall"], report.findings
    top = overall["level"].max()
    yield f'<h1 class="{"passed" if report.passed else "failed"}">{escape(report.verdict)}</h1>'
    yield paragraph(" ".join(_terms(report, top, overall["rows"].max())))
    if report.scored_earlier:
        yield paragraph(
            "These are the table's stored intervals, which an earlier model may have made."
        )
    yield _table(overall, [f"{percent(level)} intervals" for level in overall["level"]])

    if report.warnings:
        yield "<h2>The model's warnings</h2>"
        yield from (f'<p class="warning">{escape(text)}</p>' for text in report.warnings)
    if report.decisions:
        yield "<h2>Decisions</h2>"
        yield from (paragraph(f"{line}.") for line in decisions.sentences(report.decisions))
    if points := report.decisions.get("calibration"):
        yield image(plots.calibration(pd.DataFrame(points)), "Calibration of the probabilities")

    if report.series:
        yield "<h2>A few series</h2>"
        yield paragraph("One is taken at random from each fifth, by their recent mean label.")
        yield image(series_with_intervals(report.series, report.label_col, top), "Series")

    yield "<h2>Intervals against labels</h2>"
    yield paragraph(f"{len(report.sample)} rows, taken at random.")
    yield image(plots.intervals_and_labels(report.sample, report.label_col, top), "Intervals")

    yield "<h2>Where coverage is weakest</h2>"
    if len(findings):
        yield paragraph(
            f"{len(findings):,} slice{'s fall' if len(findings) > 1 else ' falls'} short by more "
            "than chance, allowing for the number of slices looked at. The guarantee is an "
            "average; to hold it within a column's values, add that column to group_cols."
        )
        worst = findings.head(_SHOWN_SLICES)
        names = zip(plots.slice_names(worst), worst["level"], strict=True)
        yield _table(worst, [f"{name}, at {percent(level)}" for name, level in names], 4)
    else:
        yield paragraph("No slice falls short by more than chance. The least covered ones follow.")

    for level, table in report.table.groupby("level"):
        yield from _level_sections(table, float(level), len(overall) > 1)

    if len(report.backtest):
        yield "<h2>The fit's backtest</h2>"
        yield paragraph(
            "Each window of the history was scored by a model of the rows before it. The "
            "correction was then chosen on these windows, so their mean is on target by design: "
            "their spread shows how far the next one may stray."
        )
        yield image(plots.backtest(report.backtest), "Coverage in the backtest's windows")
    if len(slices := report.backtest_slices):
        yield paragraph(
            f"The same rows at {percent(top)}, by their series. Row counts are in brackets."
        )
        yield image(
            plots.backtest_slices(slices[slices["level"] == top], top), "Backtest by series"
        )

    if len(report.drift):
        yield "<h2>Drift since training</h2>"
        yield from map(
            paragraph, sentences(report.drift) or ["No feature has moved enough to matter."]
        )
        moved = report.drift[report.drift[list(LIMITS)].max(axis=1) >= _VISIBLE_SHARE]
        yield image(plots.drift(moved[:_SHOWN_SLICES]), "Drift") if len(moved) else ""

    yield "<h2>Spread of widths</h2>"
    yield image(plots.spread_of_widths(report.width_quantiles), "Spread of widths")

    if len(shares := report.feature_importances):
        yield "<h2>What the intervals depend on</h2>"
        yield paragraph(
            "Each column's share of how far the intervals move when one column is shuffled."
            + f" These are the {_SHOWN_SLICES} largest of {len(shares):,}."
            * (len(shares) > _SHOWN_SLICES)
        )
        largest = shares.loc[shares[["centre", "spread"]].max(axis=1).nlargest(_SHOWN_SLICES).index]
        yield image(plots.importances(largest.sort_index()), "Feature importances")


def _terms(report: Page, level: float, rows: int) -> Iterator[str]:
    yield (
        f"Label {report.label_col}, model {report.model_id}. The check forgives "
        f"{percent(report.gate.tolerance)} of the rows, and allows for the luck of calibration "
        f"down to a true coverage of {lowest_acceptable(level):.1%} at {percent(level)}. Within "
        f"that, it fails a sound model at most {percent(report.gate.false_alarm_rate)} of the time."
    )
    if report.coverage_kind:
        yield f"This model's coverage is {report.coverage_kind}."
    if report.unlabelled_rows:
        yield f"{report.unlabelled_rows:,} rows without a label are left out."
    if missing := report.rows_without_interval:
        yield f"{missing:,} rows without an interval are in no figure, and are misses to the check."
    if report.unreadable:
        yield unreadable_sentence(report.unreadable)
    if (effective := report.independent_rows) and effective < rows:
        cause = "have unequal weights" if report.weight_col else "share keys"
        yield f"The rows {cause}, and are worth {effective:,} independent ones."


def _level_sections(table: pd.DataFrame, level: float, name_level: bool) -> Iterator[str]:
    def heading(title: str) -> str:
        return f"<h2>{title}{f', at {percent(level)}' if name_level else ''}</h2>"

    features, groups, periods, ahead, volumes, widths = (
        table[table["by"] == by]
        for by in ("feature", "group", "period", "ahead", "volume", "width")
    )
    if len(features):
        yield heading("Coverage by feature") if name_level else ""
        yield paragraph(
            "Bars are 95% intervals, red marks a finding, and row counts are in brackets."
        )
        weakest = features.nsmallest(_SHOWN_SLICES, "coverage_high").sort_values("coverage")
        yield image(plots.coverage_by_slice(weakest, level), "Coverage by feature slice")
    if len(groups):
        yield heading("Coverage by group")
        if len(groups) > _SHOWN_GROUPS:
            yield paragraph(f"The {_SHOWN_GROUPS} weakest of {len(groups):,} groups.")
        weakest = groups.nsmallest(_SHOWN_GROUPS, "coverage_high").sort_values("coverage")
        yield image(plots.coverage_by_slice(weakest, level), "Coverage by group")
        yield _table(weakest, list(weakest["slice"]))
    if len(periods):
        yield heading("Coverage over time")
        yield image(plots.coverage_over_time(periods, level), "Coverage over time")
    if len(ahead) > 1:
        yield heading("Coverage by time ahead")
        yield paragraph(
            "By how long after the model's latest label the rows lie. If coverage falls with the "
            "distance, a lag or a forecast among the features may be newer than the horizon."
        )
        yield image(plots.coverage_by_slice(ahead, level), "Coverage by time ahead")
    if len(volumes) > 1:
        yield heading("Coverage of slow and fast series")
        yield paragraph("By fifths of the series, sorted by their recent mean label.")
        yield _table(volumes, list(volumes["slice"]))
    yield heading("Coverage by width")
    yield _table(widths, [f"width {name}" for name in widths["slice"]])


def _table(table: pd.DataFrame, names: list[str], figures: int = len(_FIGURES)) -> str:
    shown = list(_FIGURES.items())[:figures]
    head = "".join(f"<th>{title}</th>" for _, (title, _) in shown)
    lines = []
    for name, row in zip(names, table.to_dict("records"), strict=True):
        cells = {key: number(row[key], spelling) for key, (_, spelling) in shown}
        cells["coverage"] += f" ({row['coverage_low']:.1%} to {row['coverage_high']:.1%})"
        numbers = "".join(f"<td>{cell}</td>" for cell in cells.values())
        mark = ' class="short"' if row["short"] else ""
        lines.append(f"<tr{mark}><td>{escape(name)}</td>{numbers}</tr>")
    return f'<div class="scroll"><table><tr><th></th>{head}</tr>{"".join(lines)}</table></div>'

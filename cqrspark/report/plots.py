"""The evaluation report's plots, as SVG."""

import numpy as np
import pandas as pd

from cqrspark.diagnostics.drift.findings import LIMITS
from cqrspark.report.description import SERIES_SLICES, percent
from cqrspark.report.drawing import BLUE, GREY, RED, drawing, label_text, picture


def slice_names(table: pd.DataFrame) -> list[str]:
    """Name each row of a part of `Report.table`, such as "city: Oslo"."""
    return [f"{row.feature or row.by}: {row.slice}" for row in table.itertuples()]


def intervals_and_labels(sample: list[list[float]], label_col: str, level: float) -> bytes:
    """Plot each interval of `Report.sample` with its label, in the order of the predictions."""
    label, prediction, lower, upper = np.array(sorted(sample, key=lambda row: row[1])).T
    order, missed = np.arange(len(label)), (label < lower) | (label > upper)
    with drawing(9, 3.6) as figure:
        axes = figure.subplots()
        name = f"{percent(level)} interval"
        axes.vlines(order, lower, upper, color=BLUE, alpha=0.3, linewidth=2, label=name)
        axes.plot(order, prediction, color=BLUE, linewidth=1, label="prediction")
        axes.scatter(order[~missed], label[~missed], s=7, color="#222222", label="label, covered")
        axes.scatter(order[missed], label[missed], 22, RED, marker="x", label="label, missed")
        axes.set(xlabel="rows, in order of prediction", ylabel=label_text(label_col), xticks=[])
        figure.legend(loc="outside upper center", ncols=4)
        return picture(figure, "svg")


def coverage_by_slice(table: pd.DataFrame, level: float) -> bytes:
    """Plot the coverage of some rows of `Report.table`, all of one level, with findings in red."""
    place = np.arange(len(table))[::-1]
    colours = np.where(table["short"], RED, BLUE)
    with drawing(9, 0.9 + 0.25 * len(table)) as figure:
        axes = figure.subplots()
        axes.axvline(level, color=GREY, linestyle="--")
        axes.hlines(place, table["coverage_low"], table["coverage_high"], colors=colours)
        axes.scatter(table["coverage"], place, s=22, c=colours, zorder=3)
        names = zip(slice_names(table), table["rows"], strict=True)
        axes.set_yticks(place, [f"{label_text(name)} ({rows:,})" for name, rows in names])
        axes.set(xlabel=f"coverage, with the target {level} dashed", ylim=(-0.7, len(table) - 0.3))
        return picture(figure, "svg")


def coverage_over_time(table: pd.DataFrame, level: float) -> bytes:
    """Plot the coverage of one level's periods, which are rows of `Report.table`."""
    try:
        when = table["slice"].astype(float).to_numpy()
    except ValueError:
        when = table["slice"].to_numpy("M8[D]")
        # A sentinel such as 9999-12-31 would push the axis out of matplotlib's calendar.
        when = np.clip(when, np.datetime64("1000-01-01"), np.datetime64("9000-01-01"))
    short, coverage = table["short"].to_numpy(), table["coverage"].to_numpy()
    with drawing(9, 3) as figure:
        axes = figure.subplots()
        axes.axhline(level, color=GREY, linestyle="--")
        axes.vlines(when, table["coverage_low"], table["coverage_high"], color=BLUE, alpha=0.5)
        axes.plot(when, coverage, color=BLUE, marker="o", markersize=3, linewidth=1)
        axes.scatter(when[short], coverage[short], color=RED, zorder=3)
        axes.set(ylabel="coverage", xlabel="start of the period")
        every = len(table) // 8 + 1
        axes.set_xticks(when[::every], list(table["slice"])[::every])
        return picture(figure, "svg")


def calibration(points: pd.DataFrame) -> bytes:
    """Plot the `observed` share of labels under each `predicted` quantile, and the difference."""
    with drawing(9, 3.4) as figure:
        curve, gaps = figure.subplots(1, 2, sharex=True)
        curve.plot([0, 1], [0, 1], color=GREY, linestyle="--")
        curve.plot(points["predicted"], points["observed"], color=BLUE, marker="o", markersize=3)
        curve.set(ylabel="share of labels under it")
        errors = points["observed"] - points["predicted"]
        reach = max(0.05, 1.2 * errors.abs().max())
        gaps.axhline(0, color=GREY, linestyle="--")
        gaps.bar(points["predicted"], errors, 0.035, color=BLUE, zorder=3)
        gaps.set(ylabel="observed less predicted", ylim=(-reach, reach))
        figure.supxlabel("predicted quantile", fontsize="medium")
        return picture(figure, "svg")


def backtest(table: pd.DataFrame) -> bytes:
    """Plot each window's coverage in `Report.backtest`, with a line for each level."""
    with drawing(9, 3) as figure:
        axes = figure.subplots()
        for level, windows in table.groupby("level"):
            places = np.arange(len(windows))
            axes.axhline(level, color=GREY, linestyle="--")
            axes.plot(places, windows["coverage"], marker="o", markersize=3, label=percent(level))
        every = len(places) // 5 + 1
        axes.set_xticks(places[::every], list(windows["start"])[::every])
        axes.set(ylabel="coverage", xlabel="start of the window")
        figure.legend(loc="outside right upper")
        return picture(figure, "svg")


def backtest_slices(table: pd.DataFrame, level: float) -> bytes:
    """Plot one level's rows of `Report.backtest_slices`, with a panel for each way of slicing."""
    with drawing(9, 1.1 + 0.25 * table["by"].value_counts().max()) as figure:
        panels = figure.subplots(1, len(SERIES_SLICES), sharex=True)
        for axes, (key, title) in zip(panels, SERIES_SLICES.items(), strict=True):
            own = table[table["by"] == key.removeprefix("by_")]
            place, names = np.arange(len(own))[::-1], zip(own["slice"], own["rows"], strict=True)
            axes.axvline(level, color=GREY, linestyle="--")
            axes.scatter(own["coverage"], place, s=22, c=BLUE, zorder=3)
            axes.set_yticks(place, [f"{name} ({rows:,})" for name, rows in names])
            axes.set(xlabel="coverage", ylim=(-0.7, len(own) - 0.3))
            axes.set_title(f"by {title}", fontsize="medium")
        return picture(figure, "svg")


def spread_of_widths(quantiles: dict[float, list[float]]) -> bytes:
    """Plot each level's distribution function of widths, from `Report.width_quantiles`."""
    with drawing(9, 3) as figure:
        axes = figure.subplots()
        for level, widths in quantiles.items():
            # The last step, to the one widest interval, would squeeze all the rest.
            axes.plot(widths[:-1], np.linspace(0, 1, len(widths))[:-1], label=percent(level))
        axes.set(xlabel="width", ylabel="share of rows at most this wide", ylim=(0, 1))
        axes.legend(loc="lower right", ncols=1 + len(quantiles) // 8)
        return picture(figure, "svg")


def importances(table: pd.DataFrame) -> bytes:
    """Plot some rows of `Report.feature_importances` as bars, for the centre and the spread."""
    place = np.arange(len(table))[::-1]
    with drawing(9, 1 + 0.25 * len(table)) as figure:
        panels = figure.subplots(1, 2, sharex=True, sharey=True)
        for axes, part in zip(panels, ("centre", "spread"), strict=True):
            axes.barh(place, table[part], 0.7, color=BLUE, zorder=3)
            axes.set(xlabel=f"share in the {part}")
        panels[0].set_yticks(place, [label_text(name) for name in table["feature"]])
        return picture(figure, "svg")


def drift(table: pd.DataFrame) -> bytes:
    """Plot some rows of `Report.drift` against the limits, with flagged features in red."""
    place, colours = np.arange(len(table))[::-1], np.where(table["flagged"], RED, BLUE)
    with drawing(9, 1.2 + 0.25 * len(table)) as figure:
        panels = figure.subplots(1, len(LIMITS), sharex=True, sharey=True)
        for axes, (name, limit) in zip(panels, LIMITS.items(), strict=True):
            axes.barh(place, table[name], 0.7, color=colours, zorder=3)
            axes.axvline(limit, color=GREY, linestyle="--")
            axes.set(xlim=(0, 1), xticks=[0, 0.5, 1])
            axes.set_title(name.replace("_", " "), fontsize="medium")
        panels[0].set_yticks(place, [label_text(name) for name in table["feature"]])
        figure.supxlabel(
            "share of the rows that moved, with the limits dashed and flagged features in red",
            fontsize="medium",
        )
        return picture(figure, "svg")

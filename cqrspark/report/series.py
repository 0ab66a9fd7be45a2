"""A few series, drawn with their past, their intervals and their labels."""

from typing import Any, NamedTuple

import numpy as np

from cqrspark.report.description import percent
from cqrspark.report.drawing import BLUE, GREY, RED, drawing, label_text, picture

# matplotlib's calendar holds these seconds from 1970, which are the years 1000 and 9000.
_EARLIEST, _LATEST = -3e10, 2.2e11


class DrawnSeries(NamedTuple):
    """One series of a report.

    Attributes:
        title: Its values of `series_cols`.
        is_calendar: Whether its times are seconds on the wall clock.
        past: The labels that the model holds from before the rows, each as [time, label].
        rows: Each as [time, label, prediction, lower, upper], at the highest level and by time.
    """

    title: str
    is_calendar: bool
    past: list[list[float]]
    rows: list[list[float]]


def series_with_intervals(series: list[DrawnSeries], label_col: str, level: float) -> bytes:
    """Plot each series in a panel of its own."""
    with drawing(9, 0.6 + 1.7 * len(series)) as figure:
        panels = figure.subplots(len(series), squeeze=False)[:, 0]
        for axes, each in zip(panels, series, strict=True):
            _draw(axes, each, level)
        figure.supylabel(label_text(label_col), fontsize="medium")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
        return picture(figure, "svg")


def _draw(axes: Any, series: DrawnSeries, level: float) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    def shown(times: np.ndarray) -> np.ndarray:
        return np.clip(times, _EARLIEST, _LATEST).astype("M8[s]") if series.is_calendar else times

    then, earlier = np.array(series.past).reshape(-1, 2).T
    times, label, prediction, lower, upper = np.array(series.rows).T
    times, missed = shown(times), (label < lower) | (label > upper)
    axes.plot(shown(then), earlier, color=GREY, linewidth=1, marker=".", markersize=2, label="past")
    name = f"{percent(level)} interval"
    if 1 < len(np.unique(times)) == len(times):
        axes.fill_between(times, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label=name)
    else:  # A band needs one row at each of several times.
        axes.vlines(times, lower, upper, color=BLUE, alpha=0.3, linewidth=3, label=name)
    axes.plot(times, prediction, color=BLUE, linewidth=1, label="prediction")
    axes.scatter(times[~missed], label[~missed], s=7, color="#222222", label="label, covered")
    axes.scatter(times[missed], label[missed], 22, RED, marker="x", label="label, missed")
    axes.set_title(label_text(series.title, 90), fontsize="medium", loc="left")
    if series.is_calendar:
        axes.xaxis.set_major_locator(locator := AutoDateLocator())
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))

"""The nightly job's page, made from its history table. Every text from the table is escaped."""

from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from cqrspark.report.description import percent
from cqrspark.report.drawing import BLUE, GREY, RED, drawing, picture
from cqrspark.report.html import document, image, number, paragraph

PAGE = "history.html"
# The list of events shows at most so many nights, which are the latest.
_SHOWN_EVENTS = 60
# The bold line is the mean over so many periods, once there are three times as many.
_SMOOTHED_PERIODS = 7
_GREEN, _AMBER = "#2f7d4f", "#b7791f"
_FIGURES = {"coverage": "coverage", "mean_width": "mean width", "interval_score": "interval score"}


def render(history: pd.DataFrame, label_col: str, whole_page: bool) -> str:
    """Return the page as a whole HTML document, or else as a fragment for a notebook.

    Args:
        history: The history's rows by "overall" and by "period", in the order of the nights, with
            `as_of` as text.
    """
    return document(_sections(history, label_col), f"Nights of {label_col}", whole_page)


def _sections(history: pd.DataFrame, label_col: str) -> Iterator[str]:
    nights = history.drop_duplicates("as_of", keep="last")
    # Late and corrected labels have a period judged again, and the latest judgement stands.
    periods = history[history["by"] == "period"].drop_duplicates(["level", "slice"], keep="last")
    last, events = nights.iloc[-1], _events(nights)
    is_sound = pd.isna(last["alert"])
    verdict = f"The night of {last['as_of']} {'went well' if is_sound else 'needs attention'}."
    yield f'<h1 class="{"passed" if is_sound else "failed"}">{escape(verdict)}</h1>'
    for text in last[["alert", "drift"] if is_sound else ["alert"]].dropna():
        yield f'<p class="warning">{escape(text)}</p>'
    yield paragraph(
        f"Model {last['model_id']} of {label_col} wrote {last['rows_written']:,} rows. "
        + "".join(last[["reason"]].dropna())
    )

    first = escape(nights["as_of"].iloc[0])
    yield f"<h2>{len(nights):,} night{'s' * (len(nights) > 1)} from {first}</h2>"
    if periods.empty:
        yield paragraph("No intervals have been judged yet: their labels are still to come.")
    else:
        yield _table(["", "rows", *_FIGURES.values()], map(_totals, periods.groupby("level")))
        yield image(_over_time(periods, nights, events), "Coverage, width and score over time")
        yield paragraph(
            "Each point is the rows of one period, by the intervals that were last written for "
            "them. Labels that are held back are in no figure."
        )

    marked = nights[np.any([*events.values()], axis=0)][::-1]
    if len(marked):
        yield "<h2>Events</h2>"
        if len(marked) > _SHOWN_EVENTS:
            yield paragraph(f"These are the latest {_SHOWN_EVENTS} of {len(marked):,}.")
        lines = (
            [night["as_of"], ", ".join(n for n, on in events.items() if on[i]), _story(night)]
            for i, night in marked[:_SHOWN_EVENTS].iterrows()
        )
        yield _table(["night", "event", "what happened"], lines, "events")


def _events(nights: pd.DataFrame) -> dict[str, pd.Series]:
    """For each kind of event, which nights had it."""
    is_broken = nights["broken_feed"].notna()
    return {
        "refit": nights["refit"] == "made",
        "refit refused": nights["refit"] == "refused",
        "drift": nights["drift"].notna(),
        "broken feed": is_broken,
        "other alert": nights["alert"].notna() & ~is_broken,
    }


def _story(night: pd.Series) -> str:
    texts = night[["alert", *(["reason"] if pd.notna(night["refit"]) else [])]].dropna().tolist()
    is_told = pd.isna(night["drift"]) or any(night["drift"] in text for text in texts)
    return " ".join(texts if is_told else [*texts, night["drift"]])


def _totals(group: tuple[Any, pd.DataFrame]) -> list[str]:
    level, own = group
    coverage, *others = ((own[name] * own["rows"]).sum() / own["rows"].sum() for name in _FIGURES)
    figures = f"{own['rows'].sum():,}", f"{coverage:.1%}", *(number(v, "{:,.4g}") for v in others)
    return [f"{percent(level)} intervals", *figures]


def _table(titles: list[str], lines: Any, kind: str = "") -> str:
    head = "".join(f"<th>{title}</th>" for title in titles)
    body = "".join(f"<tr>{''.join(f'<td>{escape(c)}</td>' for c in line)}</tr>" for line in lines)
    return f'<div class="scroll"><table class="{kind}"><tr>{head}</tr>{body}</table></div>'


def _times(texts: pd.Series) -> np.ndarray:
    try:
        return texts.to_numpy().astype(float)
    except ValueError:
        return texts.to_numpy(str).astype("M8[s]")


def _over_time(periods: pd.DataFrame, nights: pd.DataFrame, events: dict[str, pd.Series]) -> bytes:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    when, levels = _times(nights["as_of"]), sorted(set(periods["level"]), reverse=True)
    shown = {name: on.to_numpy() for name, on in events.items() if on.any()}
    styles = zip(events, (_GREEN, GREY, _AMBER, RED, RED), "^vsXo", strict=True)
    with drawing(9, 6.5 + 0.2 * len(shown)) as figure:
        heights = [2, 1.5, 1.5, *([0.2 * len(shown) + 0.1] if shown else [])]
        panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        for i, level in enumerate(levels):
            own = periods[periods["level"] == level]
            own = own.assign(time=_times(own["slice"])).sort_values("time")
            colour = f"C{i + 3}" if i else BLUE
            span = _SMOOTHED_PERIODS if len(own) >= 3 * _SMOOTHED_PERIODS else 1
            name = percent(level) + f", mean of {span} periods" * (span > 1)
            panels[0].axhline(level, color=GREY, linestyle="--", linewidth=1)
            for axes, figure_name in zip(panels, _FIGURES, strict=False):
                values = own[figure_name].astype(float)
                sums = (
                    each.rolling(span, 1, center=True).sum()
                    for each in (values * own["rows"], own["rows"])
                )
                axes.scatter(own["time"], values, s=7, color=colour, alpha=0.35, linewidths=0)
                axes.plot(own["time"], np.divide(*sums), color=colour, label=name)
                axes.set_ylabel(_FIGURES[figure_name])
        for name, colour, marker in (style for style in styles if style[0] in shown):
            times = when[shown[name]]
            panels[-1].scatter(
                times, [list(shown).index(name)] * len(times), 30, colour, marker=marker
            )
            for axes in panels[:3] if name in ("refit", "broken feed") else ():
                axes.vlines(
                    times,
                    0,
                    1,
                    colour,
                    transform=axes.get_xaxis_transform(),
                    linewidth=0.8,
                    alpha=0.5,
                )
        if shown:
            panels[-1].set(
                yticks=range(len(shown)), yticklabels=[*shown], ylim=(len(shown) - 0.3, -0.7)
            )
        if when.dtype != float:
            panels[-1].xaxis.set_major_formatter(
                ConciseDateFormatter(locator := AutoDateLocator(minticks=3))
            )
            panels[-1].xaxis.set_major_locator(locator)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
        figure.align_ylabels(panels)
        return picture(figure, "svg")

"""The width benchmark's tables, in Markdown, and its plot."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.simulation import ORACLE_WIDTH
from benchmarks.tables import markdown
from benchmarks.width_trials import PAPER, SIMULATED
from cqrspark.report.drawing import GREY, drawing, picture

METHODS = ["cqr", "cqr-r", "cqr-m"]


def report(results: pd.DataFrame, output: Path) -> str:
    simulated = results[~results["table"].isin(PAPER)].astype({"table": int})
    (output / "simulation.png").write_bytes(_plot(simulated))
    real = results[results["table"].isin(PAPER)].copy()
    for measure in ("width", "interval_score"):
        real[measure] /= real["mean_abs_label"]
    measures = ["coverage", "width", "interval_score", "worst_quintile"]
    means = real.groupby(["study", "method", "table"])[measures].mean()
    errors = real.groupby(["study", "method", "table"])["coverage"].sem()
    paper = pd.DataFrame(PAPER, index=METHODS).T
    default, mapie, auto = (means.loc[study, "cqr"] for study in ("default", "mapie", "auto"))

    defaults = {
        "interval score": default["interval_score"],
        "MAPIE's": mapie["interval_score"],
        "ratio": default["interval_score"] / mapie["interval_score"],
        "width": default["width"],
        "MAPIE's width": mapie["width"],
        "coverage": default["coverage"],
        "its standard error": errors["default", "cqr"],
        "worst quintile": default["worst_quintile"],
    }
    narrowest = {
        "width": auto["width"],
        "paper's": paper["cqr"],
        "ratio": auto["width"] / paper["cqr"],
        "interval score": auto["interval_score"],
        "coverage": auto["coverage"],
        "its standard error": errors["auto", "cqr"],
        "worst quintile": auto["worst_quintile"],
        "chosen most often": real[real["study"] == "auto"]
        .groupby("table")["chosen"]
        .agg(lambda chosen: chosen.mode()[0]),
    }
    papers_own = {
        f"{study.split()[1]} {method}": means.loc[study, method]["width"]
        for study in ("paper forest", "paper network")
        for method in METHODS
    }
    papers_own.update({f"paper {method}": paper[method] for method in METHODS})
    by_rows = simulated.pivot_table("width", "table", ["study", "method"]) / ORACLE_WIDTH
    by_rows.columns = [" ".join(names) for names in by_rows.columns]

    sections = {
        "Defaults": _with_mean_ratio(pd.DataFrame(defaults)),
        "auto, tuned for width": _with_mean_ratio(pd.DataFrame(narrowest)),
        "The paper's learners": markdown(pd.DataFrame(papers_own).rename_axis("table")),
        "Their coverage": markdown(
            means.loc[["paper forest", "paper network"], "coverage"].unstack()
        ),
        "Simulation, over the oracle's width": markdown(by_rows.rename_axis("rows")),
    }
    return "\n\n".join(f"## {title}\n\n{table}" for title, table in sections.items())


def _with_mean_ratio(table: pd.DataFrame) -> str:
    mean = np.exp(np.log(table["ratio"]).mean())
    return f"{markdown(table.rename_axis('table'))}\n\nGeometric mean of the ratios: {mean:.3f}"


def _plot(simulated: pd.DataFrame) -> bytes:
    sizes = sorted(simulated["table"].unique())
    with drawing(10, 5) as figure:
        panels = figure.subplots(2, len(SIMULATED), sharex=True, sharey="row")
        for row, measure, ideal in zip(
            panels, ("width", "coverage"), (ORACLE_WIDTH, 0.9), strict=True
        ):
            for axes, study in zip(row, SIMULATED, strict=True):
                own = simulated[simulated["study"] == study]
                means = own.pivot_table(measure, "table", "method")[METHODS]
                axes.plot(means, marker="o", markersize=4, label=METHODS)
                axes.axhline(ideal, color=GREY, linestyle="--", label="oracle")
                axes.set_xscale("log")
                axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
                axes.set(**{"title": study} if measure == "width" else {"xlabel": "labelled rows"})
            row[0].set_ylabel(measure)
        figure.axes[0].legend()
        return picture(figure, "png")

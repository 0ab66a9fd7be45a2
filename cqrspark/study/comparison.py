"""The result of `compare`: its trials, their summary and its plots."""

import os
from dataclasses import dataclass

import pandas as pd

from cqrspark.conformal.ranks import level_name
from cqrspark.lake.files.documents import write_documents
from cqrspark.lake.writing.csv_file import csv_bytes
from cqrspark.report.drawing import GREY, drawing, picture
from cqrspark.spark import runtime

_MEASURES = {"width": "mean width", "interval_score": "interval score", "coverage": "coverage"}
_KEYS = ["level", "learner", "method", "train_fraction"]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` found. Printing it shows the `summary`.

    Attributes:
        trials: A row for each `level`, `learner`, `method`, `train_fraction` and `split`. It holds
            the `coverage`, the mean `width` and the `interval_score` on the test rows, the last two
            in the label's unit. `worst_quintile` is the coverage of the least covered fifth of
            those rows by width.
    """

    trials: pd.DataFrame

    @property
    def summary(self) -> pd.DataFrame:
        """The trials' means over the splits, by level and with the best interval score first.

        `coverage_sd`, `width_sd` and `interval_score_sd` are the standard deviations over them.
        """
        grouped = self.trials.groupby(_KEYS)
        figures = {
            name: (measure, how)
            for measure in ("coverage", "width", "interval_score")
            for name, how in ((measure, "mean"), (f"{measure}_sd", "std"))
        }
        table = grouped.agg(**figures, worst_quintile=("worst_quintile", "mean")).reset_index()
        return table.sort_values(["level", "interval_score"], ignore_index=True)

    def plot(self, level: float | None = None) -> bytes:
        """Plot each measure against the training fraction, with a column for each learner.

        Args:
            level: One of the coverage levels that were compared. By default it is the highest.

        Returns:
            The bytes of a PNG file.
        """
        level = level or self.trials["level"].max()
        summary = self.summary.query("level == @level").sort_values("train_fraction")
        learners, methods = (list(self.trials[name].unique()) for name in ("learner", "method"))
        fractions = summary["train_fraction"].unique()
        with drawing(max(7, 3.6 * len(learners)), 8) as figure:
            grid = figure.subplots(3, len(learners), sharex=True, sharey="row", squeeze=False)
            for (learner, method), rows in summary.groupby(["learner", "method"]):
                place = methods.index(method)
                nudged = rows["train_fraction"] + 0.005 * (place - len(methods) // 2)
                style = {"color": f"C{place}", "marker": "o", "markersize": 4, "label": method}
                style["linestyle"] = "-" if method.startswith("cqr") else ":"
                for axes, measure in zip(grid[:, learners.index(learner)], _MEASURES, strict=True):
                    spread = rows[f"{measure}_sd"].fillna(0)
                    axes.errorbar(nudged, rows[measure], spread, elinewidth=0.7, **style)
            for axes, title in zip(grid[:, 0], _MEASURES.values(), strict=True):
                axes.set_ylabel(title)
            for column, learner in zip(grid.T, learners, strict=True):
                column[0].set_title(learner)
                column[-1].axhline(level, color=GREY, linestyle="--")
                column[-1].set(xlabel="training fraction", xticks=fractions)
            legend = grid[0, 0].get_legend_handles_labels()
            figure.legend(*legend, loc="outside upper center", ncols=len(methods))
            return picture(figure, "png")

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write summary.csv, trials.csv, and a plot such as comparison_90.png for each level.

        Args:
            folder: A directory that Spark can reach, or under Spark Connect one on this machine.
                Files of these names are replaced.

        Raises:
            DataError: The folder cannot be written.
        """
        documents = {
            f"{name}.csv": csv_bytes([list(table), *table.fillna("").itertuples(index=False)])
            for name, table in (("summary", self.summary), ("trials", self.trials))
        }
        for level in self.trials["level"].unique():
            documents[f"comparison_{level_name(level)}.png"] = self.plot(level)
        write_documents(runtime.active_session(), folder, documents)

    def __repr__(self) -> str:
        return self.summary.to_string(index=False, float_format="{:.4g}".format)

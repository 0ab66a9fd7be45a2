"""The README's picture: a week of real labels, and the intervals that were given before it.

python -m benchmarks.picture FOLDER_WITH_seoul docs/images/intervals.png
"""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.dates import DateFormatter

from cqrspark import ConformalQuantileRegressor
from cqrspark.lake import get_spark
from cqrspark.report.drawing import BLUE, RED, drawing, picture

_HOURS = 7 * 24


def main() -> None:
    rows = pd.read_parquet(Path(sys.argv[1], "seoul.parquet"))
    history, week = rows[:-_HOURS], rows[-_HOURS:]
    estimator = ConformalQuantileRegressor(label_col="y", time_col="t", horizon="7 days")
    model = estimator.fit(get_spark().createDataFrame(history))
    week = week.join(model.predict_pandas(week))
    is_covered = week["y"].between(week["lower_90"], week["upper_90"])
    with drawing(9, 2.9) as figure:
        axes = figure.subplots()
        band = week["t"], week["lower_90"], week["upper_90"]
        axes.fill_between(*band, color=BLUE, alpha=0.25, linewidth=0, label="90% interval")
        for own, colour, name in ((is_covered, BLUE, "inside"), (~is_covered, RED, "outside")):
            text = f"{own.sum()} labels {name}"
            axes.scatter(week["t"][own], week["y"][own], 9, colour, label=text)
        axes.set(ylabel="bikes rented in an hour", ylim=(0, None), xmargin=0.01)
        axes.xaxis.set_major_formatter(DateFormatter("%a %d %b"))
        figure.legend(loc="outside upper center", ncols=3)
        Path(sys.argv[2]).write_bytes(picture(figure, "png"))


if __name__ == "__main__":
    main()

"""A small table of orders, and a nightly job on it."""

import datetime as dt

import numpy as np
import pandas as pd

import cqrspark
from cqrspark import ConformalQuantileModel
from cqrspark.lake import read_table, write_table
from cqrspark.spark import compat
from tests.tables import QUANTILES, frame

# A model of given quantiles needs no training, which keeps most of these tests quick.
UNTRAINED = {"quantile_cols": QUANTILES}
LINEAR = {"learner": "linear", "exclude_cols": QUANTILES}


def day(number):
    return dt.date(2024, 1, 1) + dt.timedelta(number)


def orders(days=40, each=100, seed=0):
    rng = np.random.default_rng(seed)
    number, size = np.repeat(range(days), each), rng.random(days * each)
    centre = 20 + 10 * size
    return pd.DataFrame(
        {
            "id": np.arange(len(size)),
            "day": [day(int(n)) for n in number],
            "size": size,
            "city": rng.choice(["Oslo", "<b>Lima</b>"], len(size)),
            "lo": centre - 1,
            "med": centre,
            "hi": centre + 1,
            "label": rng.normal(centre),
        }
    )


def changed(rows, days, column="label", by=lambda values: 100 * values):
    on = rows["day"].isin([day(number) for number in days])
    return rows.assign(**{column: rows[column].mask(on, by(rows[column]))})


class Job:
    """It writes to an output, unless it is given `output=None`."""

    def __init__(self, spark, folder, rows, format="parquet", **settings):
        self.spark, self.folder, self.format = spark, folder, format
        paths = {name: f"{folder}/{name}" for name in ("input", "model", "output", "history")}
        self.settings = {"time_col": "day", "horizon": "1 day", **paths, **settings}
        if rows is not None:
            self.load(rows)

    def load(self, rows):
        table = frame(self.spark, rows, 1) if isinstance(rows, pd.DataFrame) else rows
        write_table(table, self.settings["input"], format=self.format, mode="overwrite")

    def night(self, as_of, **settings):
        as_of = day(as_of) if isinstance(as_of, int) else as_of
        return cqrspark.nightly(**{**self.settings, "as_of": as_of, **settings})

    def table(self, name):
        rows = compat.collect_arrow(read_table(self.spark, self.settings[name]).frame).to_pandas()
        order = [each for each in ("as_of", "id", "level", "by", "slice") if each in rows]
        return rows.sort_values(order, ignore_index=True)

    @property
    def live(self):
        return ConformalQuantileModel.load(self.settings["model"])

    def results(self):
        """All that the job has left behind."""
        tables = (
            self.table(name)
            for name in ("output" if self.settings["output"] else "input", "history")
        )
        versions = ConformalQuantileModel.versions(self.settings["model"])
        return self.live.id, versions, *(table.to_csv() for table in tables)


def overall(night):
    return night.history.query("by == 'overall'").iloc[-1]

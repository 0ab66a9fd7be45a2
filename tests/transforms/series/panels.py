"""Tables of many series, from an array of (steps, series)."""

import numpy as np
import pandas as pd

from cqrspark.conformal.metrics import interval_scores

# A normal's central 90% interval has this mean interval score, in deviations.
IDEAL_SCORE = 4.125


def panel(labels, step="D", start="2021-01-04"):
    """`n` numbers the steps, and is no feature if `SERIES` is used."""
    n, item = np.indices(labels.shape).reshape(2, -1)
    times = pd.date_range(start, periods=len(labels), freq=step)
    return pd.DataFrame({"t": times[n], "n": n, "item": item, "label": labels.ravel()})


SERIES = {"time_col": "t", "series_cols": "item", "exclude_cols": "n"}


def mean_score(rows):
    lower, upper, label = (rows[name].to_numpy() for name in ("lower_90", "upper_90", "label"))
    return interval_scores(lower, upper, label, 0.9).mean()

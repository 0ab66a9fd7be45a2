"""A row's `time` as a user would write it."""

import numpy as np
import pandas as pd

from cqrspark.data.time.kinds import DAY, pandas_zone
from cqrspark.workflows.rows.labelled import LabelledRows


def time_text(time: float, rows: LabelledRows) -> str:
    if not rows.is_calendar or not -6e10 < time < 2.535e11:  # the years 69 to 10003
        return f"{time:.15g}"
    if rows.time_type == "timestamp" and abs(time) < 9e9:
        instant = pd.Timestamp(int(time), unit="s", tz="UTC").tz_convert(
            pandas_zone(rows.time_zone)
        )
        time += instant.utcoffset().total_seconds()
    text = str(np.datetime64(int(time), "s")).replace("T", " ")
    return text if time % DAY else text[:10]

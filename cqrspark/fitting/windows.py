"""A backtest's coverage, window by window."""

from typing import Any

import numpy as np
from pyspark.sql import functions as F

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.spark_scores import CachedScores
from cqrspark.fitting.time_names import time_text
from cqrspark.workflows.rows.labelled import LabelledRows


def window_facts(
    scores: CachedScores, calibration: Calibration, rows: LabelledRows
) -> list[dict[str, Any]]:
    """For each window: its first and last time, its rows, and its coverage at each level."""
    figures = F.min("time"), F.max("time"), F.count("*")
    found = sorted(scores.hits(calibration, *figures, by=["window"]).collect())
    return [
        {
            "start": time_text(start, rows),
            "end": time_text(end, rows),
            "rows": count,
            "coverage": [round(each / count, 6) for each in hits],
        }
        for _, start, end, count, *hits in found
    ]


def next_window(windows: list[dict[str, Any]], worth: int) -> np.ndarray:
    """For each level, the mean and variance of the next window's true coverage."""
    rows = np.array([window["rows"] for window in windows], float)
    shares, covered = rows / rows.sum(), np.array([window["coverage"] for window in windows])
    mean = np.clip(shares @ covered, 0.5 / (worth + 1), 1 - 0.5 / (worth + 1))
    chance, one = mean * (1 - mean), shares @ shares
    # Windows differ by chance too, and their mean is itself an estimate.
    between = shares @ np.square(covered - mean) - chance * (len(rows) - 1) / rows.sum()
    between = np.maximum(between, 0) * (1 + one) / max(1 - one, 0.5)
    return np.column_stack([mean, between + chance / (worth + 2)])

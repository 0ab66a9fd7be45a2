"""The two older conformal methods that CQR is compared with, around a trained learner's median."""

from dataclasses import replace

import numpy as np

from cqrspark.conformal.forecast import Band
from cqrspark.learners.boosting.cross_boosting import CrossBooster
from cqrspark.workflows.train.model import UntunedModel

BASELINES = ("fixed-width", "locally-weighted")
_SPREAD_PARAMS = {"objective": "gamma", "learning_rate": 0.1, "num_leaves": 15}


def baseline_band(
    name: str, trained: UntunedModel, features: np.ndarray, median: np.ndarray
) -> tuple[Band, str]:
    """A band around the standardized `median`, and the method that turns it into the baseline.

    cqr on a band of no width scores |y - median|. cqr-r on median +- spread is a rising function
    of |y - median| / spread.
    """
    half = 0.0 if name == "fixed-width" else _spread(trained, features, median)
    scale = trained.label_scale
    edges = (median - half, median, median + half)
    levels = len(trained.coverage)
    band = Band(*(np.tile(edge * scale.scale + scale.shift, (levels, 1)) for edge in edges))
    return band, "cqr" if name == "fixed-width" else "cqr-r"


def _spread(trained: UntunedModel, features: np.ndarray, median: np.ndarray) -> np.ndarray:
    """The mean absolute residual, learned out of fold, with the median as a feature."""
    out_of_fold = trained.learned.out_of_fold[:, len(trained.grid) // 2]
    rows = np.flatnonzero(~np.isnan(out_of_fold))
    residual = np.abs(trained.data.label - out_of_fold)[rows]
    unit = max(float(residual.mean()), 1e-9)
    data = trained.data.take(rows)
    with_median = np.column_stack([data.features, out_of_fold[rows]])
    data = replace(data, features=with_median, categories=np.append(data.categories, 0))
    booster = CrossBooster(data, data.out_of_fold_masks(row_budget=50_000))
    stage = booster.fit(residual / unit + 0.01, _SPREAD_PARAMS, 150, 15)
    return unit * np.exp(stage.predict(np.column_stack([features, median])))

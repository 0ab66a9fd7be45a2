"""What users run today: MAPIE's conformalized quantile regression around default LightGBM."""

import logging
import warnings
from typing import Any

import numpy as np


def fit_mapie(
    features: Any, label: np.ndarray, training: np.ndarray, calibration: np.ndarray
) -> Any:
    from lightgbm import LGBMRegressor
    from mapie.regression import ConformalizedQuantileRegressor

    learner = LGBMRegressor(objective="quantile", alpha=0.5, n_jobs=1, verbose=-1)
    mapie = ConformalizedQuantileRegressor(learner, confidence_level=0.9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mapie.fit(features[training], label[training])
        return mapie.conformalize(features[calibration], label[calibration])


def mapie_intervals(mapie: Any, features: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    logging.disable(logging.INFO)  # MAPIE logs every batch in which quantiles cross
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        prediction, interval = mapie.predict_interval(features, symmetric_correction=True)
    return prediction, interval[:, 0, 0], interval[:, 1, 0]

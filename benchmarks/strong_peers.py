"""The strongest quantile learners that run on a CPU, each conformalized by plain CQR.

A peer gets the training rows and returns its 5% and 95% quantiles for other rows. It sets a fifth
of the training rows aside to stop and tune on, and the tree peers then refit on all of them.
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cqrspark.conformal.forecast import Band
from cqrspark.conformal.rule import Rule

TAILS = (0.05, 0.95)
_NETWORK_ROW_PASSES = 2_000_000  # its usual 256 epochs up to 7,800 rows, and never under 64


def _fifth(rows: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(rows) % 5 == 0


def tuned_lightgbm(known: pd.DataFrame, label: np.ndarray, others: pd.DataFrame) -> np.ndarray:
    import lightgbm

    aside, found = _fifth(len(label)), []
    options = {"verbose": -1, "num_threads": 1, "feature_pre_filter": False}
    fitting = lightgbm.Dataset(known[~aside], label[~aside], params=options)
    stopping = lightgbm.Dataset(known[aside], label[aside], reference=fitting)
    for tail in TAILS:
        tried: list[tuple[float, int, dict[str, Any]]] = []
        for leaves, least in product((4, 16, 64), (10, 60)):
            params = {**options, "objective": "quantile", "alpha": tail, "feature_fraction": 0.6}
            params.update(learning_rate=0.06, num_leaves=leaves, min_data_in_leaf=least)
            stop = lightgbm.early_stopping(30, verbose=False)
            booster = lightgbm.train(params, fitting, 1000, [stopping], callbacks=[stop])
            loss = booster.best_score["valid_0"]["quantile"]
            tried.append((loss, booster.best_iteration, params))
        _, rounds, params = min(tried, key=lambda each: each[0])
        found.append(lightgbm.train(params, lightgbm.Dataset(known, label), rounds).predict(others))
    return np.array(found)


def catboost(known: pd.DataFrame, label: np.ndarray, others: pd.DataFrame) -> np.ndarray:
    from catboost import CatBoostRegressor

    options = {
        "loss_function": f"MultiQuantile:alpha={TAILS[0]},{TAILS[1]}",
        "cat_features": list(known.select_dtypes("category")),
        "learning_rate": 0.08,
        "thread_count": 1,
        "verbose": False,
        "allow_writing_files": False,
    }
    aside = _fifth(len(label))
    first = CatBoostRegressor(early_stopping_rounds=50, **options)
    first.fit(known[~aside], label[~aside], eval_set=(known[aside], label[aside]))
    final = CatBoostRegressor(iterations=first.tree_count_, **options)
    return final.fit(known, label).predict(others).T


def realmlp(known: pd.DataFrame, label: np.ndarray, others: pd.DataFrame) -> np.ndarray:
    import torch

    # pytabkit 1.8 marks a few activations for TorchScript, which torch 2.16 no longer has.
    vars(torch.jit).setdefault("script", lambda function: function)
    from pytabkit import RealMLP_TD_Regressor

    numbers = known.select_dtypes("number")
    gaps, medians = numbers.columns[numbers.isna().any()], numbers.median().fillna(0)

    def filled(frame: pd.DataFrame) -> pd.DataFrame:
        flags = frame[gaps].isna().astype(float).add_suffix("_missing")
        return pd.concat([frame.fillna(medians), flags], axis=1)

    loss = f"multi_pinball({TAILS[0]},{TAILS[1]})"
    network = RealMLP_TD_Regressor(
        train_metric_name=loss,
        val_metric_name=loss,
        n_epochs=int(np.clip(_NETWORK_ROW_PASSES // len(label), 64, 256)),
        n_threads=1,
        device="cpu",
        random_state=0,
    )
    return network.fit(filled(known), label).predict(filled(others)).T


PEERS = {"LightGBM": tuned_lightgbm, "CatBoost": catboost, "RealMLP": realmlp}


def peer_intervals(
    name: str, on_log: bool, frame: pd.DataFrame, label: np.ndarray, parts: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The test rows' 90% bounds. Like cqrspark's, they stop at zero if the labels do."""
    training, calibration, test = parts
    known = label[training]
    shift = 0.0 if known.min() > 0 else known[known > 0].min()
    target = np.log(np.maximum(label + shift, 1e-300)) if on_log else label
    others = frame.iloc[np.concatenate([calibration, test])]
    low, high = PEERS[name](frame.iloc[training], target[training], others).astype(float)[:, None]
    band, cut = Band.sorted(low, (low + high) / 2, high), len(calibration)
    rule, corrections = Rule().calibrate(
        Band(*(edge[:, :cut] for edge in band)), target[calibration], [0.9]
    )
    _, (lower,), (upper,), _ = rule.intervals(Band(*(e[:, cut:] for e in band)), corrections)
    if on_log:
        lower, upper = np.exp(lower) - shift, np.exp(upper) - shift
    floor = 0 if known.min() >= 0 else -np.inf
    return np.maximum(lower, floor), np.maximum(upper, floor)

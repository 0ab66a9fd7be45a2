"""Whole fits of histories, held against many draws of the window that comes next.

A backtest's coverage is an estimate, so the claim is the model's `coverage_range`.
"""

import numpy as np
import pandas as pd
import pytest

from tests.tables import covered, fit, scored

DAYS, ITEMS, HORIZON, DRAWS = 60, 60, 3, 100
KINDS = {
    "trend": {"learner": "boosting", "exclude_cols": "item"},
    "series": {"learner": "linear", "series_cols": "item"},
    "series of counts": {"learner": "boosting", "series_cols": "item"},
}


def history_and_futures(kind, seed):
    """Each future is a new draw of the next window, from where the history's levels ended."""
    rng = np.random.default_rng(seed)
    scales, starts = np.exp(rng.normal(0, 0.7, ITEMS)), rng.normal(0, 5, ITEMS)

    def rows(first, days, levels):
        day, item = np.indices((days, ITEMS)).reshape(2, -1)
        walks = levels + rng.normal(0, 0.3, (days, ITEMS)).cumsum(axis=0)
        x, noise = rng.random(len(day)), rng.normal(size=len(day))
        if kind == "trend":
            label = 0.1 * (first + day) + 4 * x + (0.5 + x) * noise
        elif kind == "series":
            label = scales[item] * (walks.ravel() + noise)
        else:
            label = rng.poisson(2 * scales[item] * np.exp(0.1 * walks.ravel()))
        return pd.DataFrame({"t": first + day, "item": item, "x": x, "label": label}), walks[-1]

    history, levels = rows(0, DAYS, starts)
    futures = [rows(DAYS, HORIZON, levels)[0] for _ in range(DRAWS)]
    return history, pd.concat(futures, ignore_index=True)


def next_window(spark, kind, seed):
    """Its coverage, and the least and the most that the model claims for it."""
    history, futures = history_and_futures(kind, seed)
    model = fit(spark, history, time_col="t", horizon=HORIZON, **KINDS[kind])
    return covered(scored(model, futures)), *model.coverage_range()[0.9]


@pytest.mark.parametrize("kind", KINDS)
def test_the_next_window_bears_out_what_a_backtest_claims(spark, kind):
    coverage, low, high = next_window(spark, kind, seed=0)
    noise = 3 * np.sqrt(0.9 * 0.1 / (DRAWS * HORIZON * ITEMS))
    assert 0.8 < low < coverage + noise
    if kind != "series of counts":  # Tied labels are covered more often than their scores say.
        assert coverage - noise < high < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_over_several_histories_the_mean_is_near_the_level(spark, kind):
    coverage = np.mean([next_window(spark, kind, seed)[0] for seed in (1, 2, 3)])
    assert 0.875 < coverage < (0.97 if kind == "series of counts" else 0.925)

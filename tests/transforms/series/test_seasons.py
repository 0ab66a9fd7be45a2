"""Seasons of a series' own and of its kin, and coverage at each lead."""

import numpy as np
import pytest

from tests.tables import covered, fit, scored
from tests.transforms.series.panels import IDEAL_SCORE, SERIES, mean_score, panel


def peak_weeks(rng):
    """Each series has its own four peak weeks, the same every year."""
    peaks = np.where(rng.random((52, 60)) < 4 / 52, rng.uniform(8, 15, (52, 60)), 0)
    return peaks[np.arange(203) % 52], "7D", 13, "season of 52 steps"


def weekdays(rng):
    return rng.normal(0, 5, (7, 40))[np.arange(91) % 7], "D", 7, "season of 7 steps"


def hours(rng):
    return rng.normal(0, 5, (24, 12))[np.arange(336) % 24], "60min", 24, " of 24 "


def shared_holiday(rng):
    """One week of the year lifts all series. One earlier year of a series would show it badly."""
    return np.outer(np.arange(170) % 52 == 10, np.full(60, 8.0)), "7D", 8, "season of 52 steps"


@pytest.mark.parametrize("case", [peak_weeks, weekdays, hours, shared_holiday])
def test_a_season_is_found_and_followed(spark, case):
    rng = np.random.default_rng(0)
    means, step, ahead, words = case(rng)
    rows = panel(rng.normal(0, 10, means.shape[1]) + means + rng.normal(size=means.shape), step)
    is_later = rows["n"] >= len(means) - ahead
    horizon = ahead * (rows["t"].iloc[-1] - rows["t"].iloc[0]) / (len(means) - 1)
    learner = "boosting" if case is shared_holiday else "linear"
    model = fit(spark, rows[~is_later], **SERIES, horizon=horizon, learner=learner)
    later = scored(model, rows[is_later])
    assert words in str(model._contents.source.series)
    assert covered(later) > 0.85
    assert mean_score(later) < 1.4 * IDEAL_SCORE


@pytest.fixture(scope="module")
def walks(spark):
    """A model of 140 days, and ten draws of the two weeks that follow."""
    rng = np.random.default_rng(0)
    levels = rng.normal(size=(140, 400)).cumsum(axis=0)

    def table(labels, **options):
        rows = panel(labels + rng.normal(size=labels.shape), **options)
        return rows.assign(week=(rows["n"] // 7).astype(str).astype(object))

    settings = {**SERIES, "total_cols": ["item", "week"], "exclude_cols": ["n", "week"]}
    model = fit(spark, table(levels), **settings, horizon="14 days", quantiles=[0.1, 0.95])
    futures = [levels[-1] + rng.normal(size=(14, 400)).cumsum(axis=0) for _ in range(10)]
    return model, [table(each, start="2021-05-24") for each in futures]


def test_walks_are_covered_at_every_lead_and_get_no_season(walks):
    model, futures = walks
    by_lead = np.mean([scored(model, each).groupby("n").apply(covered) for each in futures], axis=0)
    assert by_lead.min() > 0.875 and by_lead.max() < 0.925
    assert "no season" in str(model)
    slices = model.facts["backtest"]["by_steps_ahead"]
    assert [each["slice"] for each in slices] == [f"{n} to {n + 1}" for n in range(1, 14, 2)]
    assert [each["coverage"][0] for each in slices] == pytest.approx([0.9] * 7, abs=0.03)


def test_their_weekly_totals_and_stock_levels_hold(walks):
    model, futures = walks
    shares = []
    for rows in futures:
        totals = model.totals(rows).join(
            rows.groupby(["item", "week"])["label"].sum(), ["item", "week"]
        )
        bounds = totals["label"] >= totals["quantile_10"], totals["label"] <= totals["quantile_95"]
        shares.append([covered(totals), *map(np.mean, bounds)])
    assert np.mean(shares, axis=0) == pytest.approx([0.9, 0.9, 0.95], abs=0.025)


def test_a_series_id_never_reaches_the_learner(walks):
    contents, rows = walks[0]._contents, walks[1][0]
    source = contents.source
    features = np.random.default_rng(0).uniform(0.5, 1.5, (200, source.width))
    (item,) = (at[0] for feature, at in source.encoding.places.items() if feature.name == "item")
    other = features.copy()
    other[:, item] = rows["item"][:200]
    np.testing.assert_array_equal(source.learner.bands(features), source.learner.bands(other))

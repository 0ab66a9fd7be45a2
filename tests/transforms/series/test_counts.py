"""Daily sales of items in stores: slow sellers, new stores, silent and woken series."""

import numpy as np
import pandas as pd
import pytest

from tests.tables import by_id, covered, fit, frame, scored
from tests.transforms.series.panels import panel

DAYS, STORES, ITEMS = 84, 5, 30
RATES = np.tile(np.geomspace(0.1, 48, ITEMS), STORES) * np.repeat([0.8, 1, 1.25, 0.9, 1.1], ITEMS)
DORMANT = np.arange(STORES * ITEMS) % 5 == 2


def sales(first, days, rates, seed):
    rows = panel(np.random.default_rng(seed).poisson(rates, (days, len(rates))))
    named = {"store": rows["item"] // ITEMS, "item": rows["item"] % ITEMS}
    rows = rows.assign(rate=rates[rows["item"]], dormant=DORMANT[rows["item"]], **named)
    return rows.assign(t=rows["t"] + pd.Timedelta(days=first), week=(rows["n"] + first) // 7)


@pytest.fixture(scope="module")
def model(spark):
    """The last store has not opened, and a fifth of the series have never sold."""
    rows = sales(0, DAYS, RATES * ~DORMANT, 0).query("store < 4")
    names = ["store", "item"]
    settings = {"total_cols": [*names, "week"], "quantiles": [0.95], "horizon": "7 days"}
    return fit(spark, rows, time_col="t", series_cols=names, feature_cols=names, **settings)


def next_week(seed):
    return sales(DAYS, 7, RATES * ~DORMANT, seed).query("not dormant")


def test_slow_and_fast_sellers_are_covered_alike_by_whole_bounds(model):
    rows = scored(model, pd.concat(map(next_week, range(1, 6)), ignore_index=True)).query(
        "store < 4"
    )
    by_fifth = rows.groupby(pd.qcut(rows["rate"], 5), observed=True)
    assert by_fifth.apply(covered).min() > 0.87
    assert (rows[["lower_90", "upper_90"]] % 1 == 0).all(axis=None)
    assert (by_fifth["width"].mean() < 1 + 3.6 * np.sqrt(by_fifth["rate"].mean())).all()
    assert "counts" in str(model)


def test_a_new_store_starts_from_its_items_elsewhere(model):
    rows = scored(model, pd.concat(map(next_week, range(1, 6)), ignore_index=True)).query(
        "store == 4"
    )
    assert covered(rows) > 0.88
    assert rows.query("rate < 0.3")["upper_90"].max() <= 2
    assert rows.query("rate > 30")["lower_90"].min() > 12


def test_the_stock_for_a_week_meets_its_demand(model, spark):
    names, found = ["store", "item", "week"], []
    for rows in (next_week(seed).query("store < 4") for seed in range(1, 11)):
        found.append(model.totals(rows).join(rows.groupby(names)["label"].sum(), names))
    totals = pd.concat(found)
    assert (totals["label"] <= totals["quantile_95"]).mean() == pytest.approx(0.95, abs=0.03)
    assert totals["prediction"].sum() == pytest.approx(totals["label"].sum(), rel=0.04)
    in_spark = model.totals(frame(spark, rows, 1)).selectExpr("*", "store * 100 + item id")
    np.testing.assert_allclose(by_id(in_spark)["quantile_95"], found[-1]["quantile_95"])


def test_the_report_shows_slow_and_fast_sellers_and_draws_some(model, spark):
    report = model.evaluate(frame(spark, sales(DAYS, 7, RATES * ~DORMANT, 1), 1))
    volumes = report.by("volume")
    assert volumes["slice"].iloc[0] == "new series" and volumes["rows"].iloc[0] == 7 * ITEMS
    assert len(volumes) == 6 and volumes["mean_width"].iloc[1:].is_monotonic_increasing
    assert [(len(each.past), len(each.rows)) for each in report.series] == [(40, 7)] * 5
    store, item = map(int, report.series[-1].title.split(", "))
    history = sales(0, DAYS, RATES * ~DORMANT, 0).query(f"store == {store} and item == {item}")
    assert [label for _, label in report.series[-1].past] == history["label"][-40:].tolist()
    assert set(report.backtest_slices["by"]) == {"steps_ahead", "volume"}
    assert report.decisions["total_quantiles"][0]["coverage"] > 0.9
    for words in ("A few series", "slow and fast series", "The total was at most quantile_95"):
        assert words in report.to_html()


def test_woken_series_are_covered_soon_and_the_others_keep_their_width(model, spark):
    rates, widths = np.where(DORMANT, 20, RATES), []
    for day in range(6):
        rows = sales(DAYS + day, 1, rates, 10 + day).query("store < 4")
        tonight = scored(model, rows)
        widths.append(tonight.query("not dormant")["width"].mean())
        model = model.recalibrate(frame(spark, rows, 1), adapt=True) if day < 5 else model
    assert max(widths) < 1.5 * widths[0]
    assert covered(tonight.query("dormant")) > 0.75
    assert tonight.query("dormant")["prediction"].mean() == pytest.approx(20, rel=0.15)


def test_a_small_series_that_returns_after_a_long_silence_stays_small(spark):
    """Weekly cases rise and fall a thousandfold, and a week without any has no row."""
    rng, weeks = np.random.default_rng(0), np.arange(150)[:, None]
    sizes = np.geomspace(0.02, 100, 40) * np.exp(3.5 * np.cos(2 * np.pi * weeks / 52))
    rows = panel(rng.poisson(sizes * rng.lognormal(0, 0.3, sizes.shape)), "7D").query("label > 0")
    history = rows.query("n < 149 and (item > 5 or n < 110)").drop(columns="n")
    model = fit(spark, history, time_col="t", series_cols="item", horizon="7 days")
    highest = history.groupby("item")["label"].max()
    assert highest.iloc[0] < 8
    for later in pd.to_timedelta([0, 3650], "D"):
        back = scored(model, pd.DataFrame({"t": rows["t"].max() + later, "item": highest.index}))
        assert (back["upper_90"].to_numpy() <= 6 * (highest + 1)).all()

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cqrspark import ConformalQuantileModel
from tests.tables import fit, shops
from tests.training import trained


def importances(rows, **settings):
    shares = trained(rows, **settings).facts["importances"]
    return pd.DataFrame.from_dict(shares, "index", columns=["centre", "spread"])


def test_centre_and_spread_are_told_apart(spark):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((4000, 3)), columns=["level", "noise", "scale"])
    rows["label"] = 20 * rows["level"] + (0.2 + 2 * rows["scale"]) * rng.normal(size=4000)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        table = fit(spark, rows).feature_importances.set_index("feature")
    assert table.index[0] == "level"
    assert table["centre"]["level"] > 0.9
    assert table["spread"]["scale"] > 0.7
    np.testing.assert_allclose(table.sum(), 1, atol=1e-3)


def test_twin_columns_whose_terms_cancel_do_not_hide_the_main_one():
    rng = np.random.default_rng(0)
    main, gap, noise = rng.normal(size=(3, 2000))
    start = rng.uniform(0, 60, 2000)
    rows = {"main": main, "start": start, "end": start + gap, "label": 10 * main + gap + noise}
    table = importances(pd.DataFrame(rows), learner="linear")
    assert table["centre"]["main"] > 0.7


def test_they_are_by_the_users_columns_and_in_the_report(spark, model):
    assert sorted(model.feature_importances["feature"]) == model.feature_cols
    report = model.evaluate(shops(spark, 200, seed=1))
    assert 'alt="Feature importances"' in report.to_html()
    assert json.loads(report.to_json())["feature_importances"][0]["feature"] == "size"


def test_a_column_that_gives_the_label_away_is_named():
    rng = np.random.default_rng(0)
    pay, is_foreign = np.exp(rng.normal(11, 0.5, 3000)), rng.random(3000) < 0.1
    rows = pd.DataFrame({"salary": pay * np.where(is_foreign, 0.8, 1), "age": rng.random(3000)})
    with pytest.warns(UserWarning, match="'salary' gives the label away.*exclude_cols"):
        trained(rows.assign(label=pay))


def test_a_model_of_format_1_says_that_it_has_none():
    model = ConformalQuantileModel.load(Path(__file__).parents[1] / "released/format_1/linear")
    with pytest.warns(UserWarning, match="holds no importances"):
        assert list(model.feature_importances) == ["feature", "centre", "spread"]
    assert model.with_label_col("other").id == model.id

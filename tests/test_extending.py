"""A new transform and a new kind of output each take one new file, and no other edit."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests.servers import QUICK, ROOT

pytestmark = pytest.mark.slow

NEW_FILES = {"shelf_shift.py": "transforms", "margin.py": "conformal/outputs"}
CONF = {
    **{name: value for name, value in QUICK.items() if "PYTHONPATH" not in name},
    "spark.master": "local[1]",
    "spark.sql.shuffle.partitions": "1",
    "spark.sql.adaptive.enabled": "false",
}
FIT = f"""
import pandas as pd
from pyspark.sql import SparkSession
from cqrspark import ConformalQuantileRegressor

spark = SparkSession.builder.config(map={CONF}).getOrCreate()
history, recent, fresh = (
    spark.createDataFrame(pd.read_pickle(name)) for name in ("history", "recent", "fresh")
)

def fit(rows, **settings):
    return ConformalQuantileRegressor(learner="linear", **settings).fit(rows)

model = fit(history, seed=77, group_cols="region", exclude_cols="day").recalibrate(recent)
model.save("grouped")
scored = model.transform(fresh).toPandas()
scored.to_pickle("scored")
fit(history, seed=77, time_col="day").save("backtest")
fit(spark.createDataFrame(scored.head(300))).save("later")
spark.stop()
"""
LOAD = """
import pandas as pd
from cqrspark import ConformalQuantileModel

models = {name: ConformalQuantileModel.load(name) for name in ("grouped", "backtest", "later")}
recent, fresh = pd.read_pickle("recent"), pd.read_pickle("fresh")
found = {name: fresh.join(model.predict_pandas(fresh)) for name, model in models.items()}
found["recent"] = recent.join(models["grouped"].predict_pandas(recent))
found["later features"] = models["later"].feature_cols
pd.to_pickle(found, "found")
"""


def shelves(rows, seed):
    """The shelves' means zigzag by 20, which no line follows. The south is twice as noisy."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"day": np.arange(rows) % 100, "x": random.normal(size=rows)})
    table["shelf"] = random.integers(0, 8, rows)
    table["region"] = random.choice(["north", "south"], rows)
    noise = random.normal(size=rows) * np.where(table["region"] == "south", 2, 1)
    return table.assign(label=true_median(table) + noise)


def true_median(table):
    return 10 * (-1.0) ** table["shelf"] + table["x"]


def errors(scored):
    return (scored["label"] - scored["prediction"]).abs()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where a copy of the package, with the new files, has fitted and then loaded its models."""
    folder = tmp_path_factory.mktemp("extended")
    shutil.copytree(ROOT / "cqrspark", folder / "cqrspark")
    for name, place in NEW_FILES.items():
        shutil.copy(ROOT / "tests" / "extensions" / name, folder / "cqrspark" / place)
    for seed, (name, rows) in enumerate({"history": 600, "recent": 600, "fresh": 2000}.items()):
        shelves(rows, seed).to_pickle(folder / name)
    options = {"cwd": folder, "env": {**os.environ, "PYTHONPATH": str(folder)}, "timeout": 600}
    for script in (FIT, LOAD):
        subprocess.run([sys.executable, "-c", script], check=True, **options)
    return folder


@pytest.fixture(scope="module")
def found(folder):
    return pd.read_pickle(folder / "found")


@pytest.mark.parametrize("name", ["grouped", "backtest"])
def test_the_transform_is_applied_and_undone(folder, found, name):
    assert any('"shelf_shifted"' in file.read_text() for file in (folder / name).rglob("*.json"))
    scored = found[name]
    # The learner cannot follow the zigzag, so these fail if either half of the shift is missing.
    assert (scored["prediction"] - true_median(scored)).abs().mean() < 0.6
    assert (scored["upper_90"] - scored["lower_90"]).mean() < 7


def test_the_margin_is_each_groups_conformal_rank_of_the_recent_errors(found):
    recent, fresh = found["recent"], found["grouped"]
    expected = {
        region: sorted(own)[-(-9 * (len(own) + 1) // 10) - 1]
        for region, own in errors(recent).groupby(recent["region"])
    }
    np.testing.assert_allclose(fresh["margin_90"], fresh["region"].map(expected), rtol=1e-9)


@pytest.mark.parametrize("name", ["grouped", "backtest"])
def test_the_margin_covers_about_its_level(found, name):
    assert (errors(found[name]) <= found[name]["margin_90"]).mean() == pytest.approx(0.9, abs=0.05)


def test_a_loaded_model_scores_in_pandas_as_the_fitted_one_did_in_spark(folder, found):
    pd.testing.assert_frame_equal(
        found["grouped"], pd.read_pickle(folder / "scored"), check_dtype=False
    )


def test_a_later_fit_neither_learns_from_the_margin_nor_adds_it_unasked(found):
    assert sorted(found["later features"]) == ["day", "region", "shelf", "x"]
    assert "margin_90" not in found["later"]

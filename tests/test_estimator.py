"""What the commands can do, from Python."""

import pytest

from cqrspark import ConformalQuantileRegressor, SettingsError
from tests.tables import shops


@pytest.mark.core
@pytest.mark.connect
@pytest.mark.slow
def test_the_gate_on_held_out_rows(spark):
    rows = spark.range(3000).selectExpr("id t", "randn(1) * if(id < 2400, 1, 3) label")
    estimator = ConformalQuantileRegressor(time_col="t", learner="linear")
    model, report = estimator.fit_and_evaluate(rows)
    assert (model.facts["rows"]["held_out"], report.overall[0.9]["rows"]) == (600, 600)
    assert (report.passed, report.model_id) == (False, model.id)
    assert estimator.fit_and_evaluate(rows, 0.1, tolerance=0.5)[1].passed


@pytest.mark.parametrize(
    ("given", "message"),
    [({"test_fraction": 20}, "test_fraction needs a number"), ({"tolerence": 0}, "'tolerance'")],
)
def test_the_gates_settings_are_checked_first(history, given, message):
    with pytest.raises(SettingsError, match=message):
        ConformalQuantileRegressor().fit_and_evaluate(history, **given)


def test_a_label_under_another_name(spark, model):
    rows = shops(spark, 300, seed=1)
    renamed = model.with_label_col("actual").recalibrate(rows.withColumnRenamed("label", "actual"))
    assert renamed.corrections.equals(model.recalibrate(rows).corrections)
    assert model.with_label_col("actual").id == model.id

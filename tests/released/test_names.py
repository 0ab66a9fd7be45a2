"""The names that users' programs hold. A later release adds to them and takes none away."""

import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import pytest

from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor
from cqrspark.cli import main
from cqrspark.lake import read_table

STORED, STORED_2 = (Path(__file__).with_name(f"format_{number}") for number in (1, 2))
MODEL = "cqrspark:ConformalQuantileModel"
# Arguments after a star may come in any order.
SIGNATURES = {
    "cqrspark:compare": "frame test_fraction",
    "cqrspark:ConformalQuantileRegressor.fit": "self dataset",
    "cqrspark:ConformalQuantileRegressor.fit_and_evaluate": "self dataset test_fraction",
    "cqrspark:ConformalQuantileRegressor.save": "self path overwrite",
    "cqrspark:ConformalQuantileRegressor.load": "path trust_code",
    f"{MODEL}.transform": "self dataset",
    f"{MODEL}.predict_pandas": "self frame",
    f"{MODEL}.evaluate": "self labelled * time_col",
    f"{MODEL}.recalibrate": "self recent",
    f"{MODEL}.coverage_range": "self",
    f"{MODEL}.with_output_prefix": "self prefix",
    f"{MODEL}.with_label_col": "self name",
    f"{MODEL}.probability_above": "self frame threshold",
    f"{MODEL}.totals": "self frame",
    f"{MODEL}.unreadable": "self frame",
    f"{MODEL}.drift": "self frame",
    f"{MODEL}.save": "self path overwrite",
    f"{MODEL}.load": "path trust_code",
    "cqrspark:Report.by": "self dimension",
    "cqrspark:Report.save": "self folder",
    "cqrspark:Report.to_spark": "self spark",
    "cqrspark:Comparison.plot": "self level",
    "cqrspark:Comparison.save": "self folder",
    "cqrspark.cli:main": "arguments",
    "cqrspark.lake:get_spark": "* conf",
    "cqrspark.lake:read_table": "spark source * format where options kinds used_by",
    "cqrspark.lake:write_table": "frame target * mode format source partition_by replace_where "
    "key_cols allow_empty model_id options",
    "cqrspark.learners:Learner.fit": "self features label levels",
    "cqrspark.learners:Predictor.predict": "self features",
    "cqrspark.learners:ScikitLearnQuantiles": "regressor level_param",
    "cqrspark.tracking:log_model": "model report name",
}
MEMBERS = {
    "cqrspark:__version__": "",
    "cqrspark:ConformalQuantileRegressor": "settings write read",
    MODEL: "settings feature_cols output_cols facts corrections id write read trusting_code "
    "feature_importances",
    "cqrspark:Report": "table gate label_col model_id unlabelled_rows rows_without_interval sample "
    "width_quantiles scored_earlier overall passed findings verdict to_pandas to_json to_html "
    "independent_rows training_share unreadable feature_importances drift coverage_kind backtest "
    "decisions weight_col",
    "cqrspark:Comparison": "trials summary",
    "cqrspark.lake:Source": "frame location version where facts spellings",
}
ERRORS = {
    "SettingsError": ValueError,
    "DataError": ValueError,
    "ModelError": ValueError,
    "MissingDependencyError": ImportError,
}
DEFAULTS = {
    **dict.fromkeys(["feature_cols", "exclude_cols", "learner_params", "quantile_cols"]),
    **dict.fromkeys(["max_train_rows", "num_workers", "key_cols", "time_col", "group_cols"]),
    **dict.fromkeys(["point_col", "horizon", "series_cols", "quantiles", "total_cols"]),
    "label_col": "label",
    "coverage": (0.9,),
    "method": "cqr",
    "symmetric": True,
    "seed": 0,
    "learner": "boosting",
    "tune": "score",
    "train_fraction": 0.8,
    "train_on": "driver",
    "worker_timeout": 120,
    "confidence": None,
    "bounds": (None, None),
    "output_prefix": "",
    "calibration": "auto",
    "distribution": False,
    "weight_col": None,
}
ASSIGNMENTS = """
label_col=y feature_cols=a,b exclude_cols=a coverage=0.8,0.9 method=cqr method=cqr-r method=cqr-m
symmetric=false learner=boosting learner=forest learner=network learner=linear learner=auto
learner_params.warp=false quantile_cols=a,b tune=score tune=width tune=coverage tune=none
train_fraction=0.5 max_train_rows=1e5 train_on=driver num_workers=2 worker_timeout=9 key_cols=a
time_col=a group_cols=a confidence=0.9 bounds=0,null output_prefix=p_ seed=1
input=a input_format=parquet input_format=delta input_format=iceberg input_format=orc
input_format=json input_format=csv input_format=table input_options.a=b where=a>1 score_input=a
score_where=a>1 model=a trust_code=true output=a output_format=parquet output_format=delta
output_format=iceberg output_format=csv output_format=table output_options.a=b mode=error
mode=append mode=overwrite mode=merge partition_by=a replace_where=a>1 allow_empty=true
keys_only=true test_fraction=0 gate=true report=a mlflow_experiment=a spark_conf.a.b=c
tolerance=0 false_alarm_rate=0.1 period=auto period=day period=week period=month
adapt=true adapt_step=0.1 batch_id=2026-01-30
methods=cqr,fixed-width,locally-weighted learners=linear train_fractions=0.5 splits=2 max_rows=99
point_col=a calibration=auto calibration=split quantiles=0.1,0.95 distribution=true total_cols=a
weight_col=a threshold=1.5 threshold=a
"""
WITH_TIME_COL = "calibration=backtest", "horizon=7 days", "horizon=7", "series_cols=a,b"
LEARNER_PARAMS = {
    "boosting": "max_rounds=9 learning_rate=0.1 num_leaves=9 min_data_in_leaf=9 warp=false",
    "forest": "n_estimators=9 max_leaf_nodes=99 max_samples_leaf=9 min_samples_leaf=9 "
    "max_features=0.5 max_rows=999 extra_trees=false warp=false",
    "network": "hidden_units=9 dropout=0.1 learning_rate=0.01 weight_decay=0 batch_size=99 "
    "max_epochs=9 patience=9 members=2 warp=false",
    "linear": "penalty=1 max_iterations=9",
}
FLAGS = {
    "fit": "input label model where report",
    "score": "model input output mode where trust-code",
    "run": "input label model output mode where report",
    "totals": "model input output mode where trust-code",
    "evaluate": "model input report where trust-code",
    "recalibrate": "model input output where adapt trust-code",
    "compare": "input label output where",
    "describe": "model trust-code",
}
REPORT_COLUMNS = """level by feature slice rows coverage coverage_low coverage_high missed_below
missed_above mean_width median_width interval_score p_value short"""
REPORT_KEYS = """verdict passed model scored_earlier label_col tolerance false_alarm_rate
unlabelled_rows rows_without_interval overall slices independent_rows training_share unreadable
feature_importances drift coverage_kind backtest"""
DRIFT_COLUMNS = "feature flagged moved missing outside_range unseen distribution"


def named(path):
    module, _, names = path.partition(":")
    found = import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    return found


@pytest.mark.parametrize("path", SIGNATURES)
def test_arguments(path):
    positional, _, keywords = map(str.split, SIGNATURES[path].partition("*"))
    parameters = inspect.signature(named(path)).parameters
    assert list(parameters)[: len(positional)] == positional
    assert set(keywords) <= set(parameters)
    for added in (p for p in parameters.values() if p.name not in positional):
        assert added.default is not added.empty or added.kind in (
            added.VAR_POSITIONAL,
            added.VAR_KEYWORD,
        )


@pytest.mark.parametrize("path", MEMBERS)
def test_members(path):
    owner = named(path)
    assert set(MEMBERS[path].split()) <= {*dir(owner), *getattr(owner, "__annotations__", ())}


def test_errors():
    for name, builtin in ERRORS.items():
        assert {named("cqrspark:CqrSparkError"), builtin} <= set(named(f"cqrspark:{name}").mro())
    assert issubclass(named("cqrspark:WorkerError"), RuntimeError)


def test_the_estimators_defaults():
    estimator = ConformalQuantileRegressor()
    assert {name: getattr(estimator.settings, name) for name in DEFAULTS} == DEFAULTS
    assert all(map(estimator.hasParam, DEFAULTS))


def test_settings(capsys):
    cases = [[assignment] for assignment in ASSIGNMENTS.split()]
    cases += [["learner=network", "train_on=workers"]]
    cases += [["time_col=t", assignment] for assignment in WITH_TIME_COL]
    cases += [
        [f"learner={name}", *(f"learner_params.{option}" for option in options.split())]
        for name, options in LEARNER_PARAMS.items()
    ]
    for case in cases:
        main(["describe", "--model", str(STORED / "linear"), *(f"--set={each}" for each in case)])
        assert "ConformalQuantileModel" in capsys.readouterr().out


def test_csv_options(spark, tmp_path):
    (tmp_path / "a.csv").write_text("Title\nn;code;day\n1,5;7;01/02/2024\n?;8;\nend\n")
    options = {"encoding": "cp1252", "delimiter": ";", "decimal": ",", "date_order": "dmy"}
    options |= {"skip_rows": 1, "skip_footer": 1, "header": True, "multiline": True}
    options |= {"null_values": ["?"], "text_cols": ["code"]}
    rows = read_table(spark, tmp_path / "a.csv", options=options).frame.collect()
    assert [tuple(map(str, row)) for row in rows] == [
        ("1.5", "7", "2024-02-01"),
        ("None", "8", "None"),
    ]


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    offered = set(re.findall(r"--([\w-]+)", capsys.readouterr().out))
    assert {*FLAGS[command].split(), "config", "set", "verbose"} <= offered


def test_output_columns(spark):
    rows = spark.read.parquet(str(STORED / "rows.parquet"))
    expected = {
        "groups": "prediction lower_50 upper_50 lower_80 upper_80 interval_status",
        "timed": "prediction lower_97_5 upper_97_5 interval_status",
        "keys": "k_prediction k_lower_90 k_upper_90 k_interval_status",
    }
    for name, columns in expected.items():
        model, (*numbers, status) = ConformalQuantileModel.load(STORED / name), columns.split()
        new = [*((number, "double") for number in numbers), (status, "string")]
        assert model.transform(rows).dtypes == rows.dtypes + new
    assert list(model.corrections)[:5] == ["group", "level", "rows", "lower", "upper"]
    report = model.evaluate(rows)
    assert list(report.to_pandas())[:15] == REPORT_COLUMNS.split()
    assert set(REPORT_KEYS.split()) <= set(json.loads(report.to_json()))


def test_the_columns_of_decisions_drift_and_importances(spark):
    rows = spark.read.parquet(str(STORED_2 / "orders_rows.parquet"))
    stock, risk, bundles = (
        ConformalQuantileModel.load(STORED_2 / name)
        for name in ("quantiles", "distribution", "totals")
    )
    interval = [(name, "double") for name in ("prediction", "lower_90", "upper_90")]
    bounds = [("quantile_10", "double"), ("quantile_95", "double"), ("interval_status", "string")]
    assert stock.transform(rows).dtypes == rows.dtypes + interval + bounds
    assert risk.probability_above(rows, 0).dtypes == [*rows.dtypes, ("probability_above", "double")]
    assert bundles.totals(rows).dtypes == [("order", "bigint"), ("rows", "bigint"), *interval]
    assert list(stock.drift(rows))[:7] == DRIFT_COLUMNS.split()
    assert list(stock.feature_importances)[:3] == ["feature", "centre", "spread"]

import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import VectorAssembler
from sklearn.linear_model import QuantileRegressor

from cqrspark import (
    ConformalQuantileModel,
    ConformalQuantileRegressor,
    DataError,
    ModelError,
    SettingsError,
)
from cqrspark.lake.files.file_system import LocalFiles
from cqrspark.lake.model_store import ModelStore
from cqrspark.saved import model_format
from cqrspark.storable import from_plain, to_plain
from cqrspark.workflows.score.pandas_frame import pandas_outputs
from tests.tables import by_id, calibrated, ladder, shops, shops_pandas

pytestmark = pytest.mark.core
load = ConformalQuantileModel.load


@pytest.fixture(scope="module")
def other(spark):
    return calibrated(ladder(spark, 19))


@pytest.mark.connect
def test_round_trip_and_overwrite(spark, model, other, tmp_path):
    path = tmp_path / "my models [v1] 100%" / "größe"
    model.save(path)
    rows = shops(spark, 30, seed=3)
    pd.testing.assert_frame_equal(by_id(load(path).transform(rows)), by_id(model.transform(rows)))
    with pytest.raises(ModelError, match="overwrite=True"):
        other.save(path)
    other.write().overwrite().save(str(path))
    assert load(path).id == other.id != model.id
    # What any kind of session saved opens without Spark too.

    assert model_format.model_id(ModelStore(None, path).load(False)) == other.id


def test_round_trip_on_a_hadoop_file_system(model, other, hadoop_folder):
    uri, folder = hadoop_folder
    model.save(f"{uri}/model")
    assert load(f"{uri}/model").id == model.id
    other.save(f"{uri}/model", overwrite=True)
    assert load(f"{uri}/model").id == other.id
    assert sorted(path.name for path in (folder / "model").glob("[!.]*")) == [
        "metadata",
        "model.json",
    ]


@pytest.mark.connect
@pytest.mark.slow
def test_pipeline_saves_and_loads(spark, tmp_path):
    rows = shops(spark, 300)
    assembler = VectorAssembler(inputCols=["size", "staff"], outputCol="v")
    estimator = ConformalQuantileRegressor(feature_cols="v", coverage=0.8, bounds=(-50, None))
    Pipeline(stages=[assembler, estimator]).save(str(tmp_path / "unfitted"))
    pipeline = Pipeline.load(str(tmp_path / "unfitted"))
    assert pipeline.getStages()[1].settings == estimator.settings
    fitted = pipeline.fit(rows)
    fitted.save(str(tmp_path / "fitted"))
    before, after = (
        by_id(p.transform(rows).drop("v"))
        for p in (fitted, PipelineModel.load(str(tmp_path / "fitted")))
    )
    pd.testing.assert_frame_equal(before, after)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: text.replace('"cqr"', '"cqr-r"'), "altered"),
        (lambda text: text.replace('"format_version": ', '"format_version": 9'), "Upgrade"),
    ],
)
def test_damaged_files_get_clear_errors(model, tmp_path, damage, message):
    model.save(tmp_path)
    file = tmp_path / "model.json"
    file.write_text(damage(file.read_text()))
    with pytest.raises(ModelError, match=message):
        load(tmp_path)


def test_other_directories_are_neither_loaded_nor_replaced(model, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(ModelError, match="no model at"):
        load(tmp_path)
    with pytest.raises(ModelError, match="holds other files"):
        model.save(tmp_path, overwrite=True)
    (tmp_path / "model.json").write_text('{"learner": {}}')
    with pytest.raises(ModelError, match="cqrspark did not write"):
        model.save(tmp_path, overwrite=True)


def test_another_stage_is_neither_loaded_nor_replaced(spark, model, tmp_path):
    estimator = ConformalQuantileRegressor(coverage=0.8)
    VectorAssembler().save(str(tmp_path / "foreign"))
    estimator.save(tmp_path / "estimator")
    model.save(tmp_path / "model")
    for stage in (model, estimator):
        with pytest.raises(ModelError, match="holds other files"):
            stage.save(tmp_path / "foreign", overwrite=True)
        with pytest.raises(ModelError, match="already holds an estimator"):
            stage.save(tmp_path / "estimator")
    with pytest.raises(ModelError, match="holds a fitted model"):
        estimator.save(tmp_path / "model")
    for name in ("foreign", "model", "nothing"):
        with pytest.raises(ModelError, match="no saved estimator"):
            ConformalQuantileRegressor.load(tmp_path / name)
    assert ConformalQuantileRegressor.load(tmp_path / "estimator").settings == estimator.settings


def test_renaming_the_new_columns_keeps_the_id(model):
    assert model.with_output_prefix("p_").id == model.id


def test_a_save_that_fails_at_any_step_leaves_a_model(model, other, tmp_path, monkeypatch):
    outcomes = []
    for failing in range(20):
        other.save(tmp_path, overwrite=True)
        steps = iter(range(99))

        def faulty(operation, failing=failing, steps=steps):
            def run(*arguments):
                if next(steps) >= failing:
                    raise OSError("No space left on device")
                return operation(*arguments)

            return run

        with monkeypatch.context() as patch, pytest.raises((OSError, StopIteration)):
            for name in ("create", "replace", "delete"):
                patch.setattr(LocalFiles, name, faulty(getattr(LocalFiles, name)))
            model.save(tmp_path, overwrite=True)
            raise StopIteration
        outcomes.append(load(tmp_path).id)
    commit = outcomes.index(model.id)
    assert commit > 0
    assert outcomes == [other.id] * commit + [model.id] * (20 - commit)


def test_custom_learner_needs_trust(spark, tmp_path):
    rows = shops(spark, 200)
    estimator = ConformalQuantileRegressor(learner=QuantileRegressor(alpha=0), tune="none")
    pipeline = Pipeline(stages=[estimator]).fit(rows)
    pipeline.save(str(tmp_path / "pipeline"))
    pipeline.stages[0].save(tmp_path / "model")
    for attempt in (
        lambda: load(tmp_path / "model"),
        lambda: PipelineModel.load(str(tmp_path / "pipeline")),
    ):
        with pytest.raises(ModelError, match="trust_code=True"):
            attempt()
    trusted = load(tmp_path / "model", trust_code=True)
    pd.testing.assert_frame_equal(by_id(trusted.transform(rows)), by_id(pipeline.transform(rows)))
    assert trusted.settings.learner == "custom"
    with pytest.raises(SettingsError, match="Pass the learner itself"):
        ConformalQuantileRegressor(**trusted.settings.to_plain()).fit(rows)
    with ConformalQuantileModel.trusting_code():
        assert PipelineModel.load(str(tmp_path / "pipeline")).stages[0].id == trusted.id


FORMAT_1 = Path(__file__).with_name("format_1")


def test_format_1_opens_and_scores_as_it_did():
    """The file holds every built-in learner. Never remake it: see docs/reference/internals.md."""
    fitted = model_format.loads((FORMAT_1 / "model.json").read_bytes(), "format 1")
    expected = pd.read_csv(
        FORMAT_1 / "scored.csv", parse_dates=["day"], float_precision="round_trip"
    )
    found = pandas_outputs(fitted, expected)
    pd.testing.assert_frame_equal(found, expected[list(found)], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"day": "31/01/2026"}, "'day' was date in training"), ({"SIZE": 1}, "several columns")],
)
def test_pandas_scoring_names_a_faulty_column(model, change, message):
    with pytest.raises(DataError, match=message):
        model.predict_pandas(shops_pandas(3).assign(**change))


def places(node, path=()):
    children = node.items() if isinstance(node, dict) else enumerate(node)
    for key, child in children:
        yield (*path, key)
        if isinstance(child, dict | list) and not (
            isinstance(child, dict) and child.get("type") == "array"
        ):
            yield from places(child, (*path, key))


PLAIN = json.loads((FORMAT_1 / "model.json").read_text())["model"]
JUNK = [None, -1, 0, 2**40, 0.5, "os.system", [], {}, {"type": "pickled"}, True]


@settings(max_examples=1000)
@given(st.sampled_from(list(places(PLAIN))), st.integers(0, 10**6))
@pytest.mark.slow
def test_a_damaged_model_with_a_valid_checksum_is_refused_or_scores(path, seed):
    rng, plain = np.random.default_rng(seed), copy.deepcopy(PLAIN)
    parent = plain
    for key in path[:-1]:
        parent = parent[key]
    value = parent[path[-1]]
    if isinstance(value, dict) and value.get("type") == "array" and seed % 5:
        array = from_plain(value, np.ndarray)
        if seed % 5 == 1 or not array.size:
            array = array[:-1]
        else:
            wild = np.array([-1, -(2**31), 2**31 - 1, 255, 256, 5000, 0])
            array.flat[rng.integers(array.size, size=3)] = rng.choice(wild, 3).astype(array.dtype)
        parent[path[-1]] = json.loads(json.dumps(to_plain(array)))
    else:
        parent[path[-1]] = JUNK[rng.integers(len(JUNK))]
    document = {"format_version": 1, "sha256": model_format.checksum(plain), "model": plain}
    try:
        fitted = model_format.loads(json.dumps(document).encode(), "fuzzed")
    except ModelError:
        return
    rows = shops_pandas(20)
    with np.errstate(all="ignore"):
        columns = [np.array(rows["size"])] * len(fitted.source.encoding.categories)
        assert fitted.source.learner.bands(np.column_stack(columns)).low.shape[1] == 20

"""The versions that a model's directory keeps, and going back to one."""

import shutil

import pytest

from cqrspark import ConformalQuantileModel, ModelError
from cqrspark.lake import model_store
from tests.lake.files.faulty_files import FaultyFiles, at_every_operation, snapshot
from tests.servers import ROOT
from tests.tables import calibrated, ladder

load, versions = ConformalQuantileModel.load, ConformalQuantileModel.versions


@pytest.fixture(scope="module")
def models(spark):
    """Their corrections are 18, 27, 36 and 45."""
    return [calibrated(ladder(spark, rows)) for rows in (19, 29, 39, 49)]


def save_all(models, path, keep=3):
    for model in models:
        model.save(path, overwrite=True, keep_models=keep)
    return [model.id for model in models]


@pytest.mark.connect
def test_the_latest_versions_stay_and_each_rollback_goes_further_back(models, tmp_path, cli):
    ids = save_all(models, tmp_path)
    assert versions(tmp_path) == ids[1:]
    assert load(tmp_path, version=ids[1]).corrections["upper"][0] == 27
    # Under Spark Connect two numbered saves stay too.
    held = [file for file in tmp_path.rglob("*") if file.is_file() and file.stat().st_size > 500]
    assert len(held) <= 4
    with pytest.raises(ModelError, match=f"no version '{ids[0]}'. Choose from: {ids[1]}"):
        load(tmp_path, version=ids[0])

    for expected in (ids[2], ids[1]):
        assert cli("rollback", "--model", tmp_path)[0] == 0
        assert (load(tmp_path).id, versions(tmp_path)) == (expected, ids[1:])
    code, _, error = cli("rollback", "--model", tmp_path)
    assert (code, load(tmp_path).id) == (2, ids[1])
    assert "keeps no version from before" in error
    assert cli("rollback", "--model", tmp_path, version=ids[3])[0] == 0
    assert f"  {ids[2]}\n  {ids[3]} (shown above)" in cli("describe", "--model", tmp_path)[1]


def test_a_rollback_skips_a_version_that_was_withdrawn(models, hadoop_folder, cli):
    path = f"{hadoop_folder[0]}/model"
    ids = save_all(models[:3], path)
    cli("rollback", "--model", path)
    cli("rollback", "--model", path)
    save_all(models[3:], path)
    cli("rollback", "--model", path)
    assert load(path).id == ids[0]


def test_a_plain_save_keeps_as_many_as_there_are(models, tmp_path):
    save_all(models[:2], tmp_path / "plain", keep=None)
    assert sorted(file.name for file in (tmp_path / "plain").iterdir()) == [
        "metadata",
        "model.json",
    ]
    ids = save_all(models[:3], tmp_path / "kept") + save_all(models[3:], tmp_path / "kept", None)
    assert versions(tmp_path / "kept") == ids[1:]
    save_all(models[:1], tmp_path / "kept", keep=1)
    assert versions(tmp_path / "kept") == ids[:1]


def test_a_damaged_model_is_rolled_back_and_a_damaged_version_is_refused(models, tmp_path, cli):
    ids = save_all(models[:3], tmp_path)
    (tmp_path / "model.json").write_text((tmp_path / "model.json").read_text()[:900])
    next(tmp_path.glob(f"versions/*{ids[0]}.json")).write_text("{")
    assert "in place of a damaged one" in cli("rollback", "--model", tmp_path)[1]
    assert "is damaged" in cli("rollback", "--model", tmp_path)[2]
    assert load(tmp_path).id == ids[1]


@pytest.mark.parametrize("stored", ["format_1/quantile_cols", "format_2/series"])
def test_a_released_model_comes_back_as_it_was(models, tmp_path, cli, stored):
    shutil.copytree(ROOT / "tests/released" / stored, tmp_path / "model")
    before, old = (tmp_path / "model/model.json").read_bytes(), load(tmp_path / "model")
    save_all(models[:1], tmp_path / "model")
    assert versions(tmp_path / "model") == [old.id, models[0].id]
    cli("rollback", "--model", tmp_path / "model")
    assert (tmp_path / "model/model.json").read_bytes() == before


def test_a_version_is_evaluated_afresh(spark, models, tmp_path, cli):
    ids = save_all(models, tmp_path / "model")
    models[3].transform(ladder(spark, 50)).write.parquet(str(tmp_path / "scored"))
    arguments = "evaluate", "--model", tmp_path / "model", "--input", tmp_path / "scored"
    assert "coverage 0.9000" in cli(*arguments)[1]
    assert "coverage 0.5400" in cli(*arguments, version=ids[1], label_col="label")[1]


@pytest.mark.parametrize("copying", [None, "late"])
def test_a_crash_anywhere_in_a_save_loses_no_version(models, tmp_path, monkeypatch, copying):
    def save(files):
        monkeypatch.setattr(model_store, "locate", lambda _, path: (files, str(path)))
        save_all(models[3:], tmp_path)

    ids = [*save_all(models[:3], tmp_path), models[3].id]
    crashes = 0
    for _ in at_every_operation(tmp_path, snapshot(tmp_path), save, copying=copying):
        crashes += 1
        assert load(tmp_path).id in ids[2:]
        save(FaultyFiles(copying=copying))
        assert [load(tmp_path, version=each).id for each in versions(tmp_path)] == ids[1:]
    assert crashes > 10

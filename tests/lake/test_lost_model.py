"""A save that was made from a model never replaces a newer one."""

import shutil

import pytest

from cqrspark import ConformalQuantileModel, ModelError
from cqrspark.commands import monitor
from cqrspark.lake import model_store
from cqrspark.lake.files import remote_files
from tests.tables import calibrated, ladder

pytestmark = pytest.mark.core
load = ConformalQuantileModel.load
REPLACED = "Another model has been saved"


@pytest.fixture(scope="module")
def old(spark):
    return calibrated(ladder(spark, 19))


@pytest.fixture(scope="module")
def new(spark):
    return calibrated(ladder(spark, 19), coverage=0.8)


def prefix_at(path):
    return load(path).settings.output_prefix


def check_newer_model_stays(old, new, path, other_spelling):
    old.save(path)
    loaded = load(other_spelling)
    first = loaded.with_output_prefix("first_")
    first.save(path, overwrite=True)
    second = first.with_label_col("y").with_output_prefix("second_")
    new.save(path, overwrite=True)
    for stale in (second, second.copy(), loaded.with_label_col("y")):
        with pytest.raises(ModelError, match=REPLACED):
            stale.save(path, overwrite=True)
    assert load(path).id == new.id
    return second


@pytest.mark.connect
def test_a_newer_model_stays_unless_it_is_replaced_on_purpose(old, new, tmp_path):
    path = tmp_path / "model"
    stale = check_newer_model_stays(old, new, path, f"file:{path}/")
    stale.save(tmp_path / "copy")
    load(tmp_path / "copy").save(path, overwrite=True)
    assert prefix_at(path) == "second_"


def test_a_newer_model_stays_on_a_hadoop_file_system(old, new, hadoop_folder):
    uri, _ = hadoop_folder
    check_newer_model_stays(old, new, f"{uri}/model", f"{uri}/./model/")


def test_a_newer_model_stays_although_its_job_died_before_tidying(old, new, tmp_path):
    path = tmp_path / "model"
    old.save(path)
    stale = load(path).with_output_prefix("stale_")
    new.save(tmp_path / "other")
    shutil.copy(tmp_path / "other/model.json", path / "model-000001-f1234567.json")
    with pytest.raises(ModelError, match=REPLACED):
        stale.save(path, overwrite=True)
    assert load(path).id == new.id


def test_a_batch_that_changes_nothing_does_not_bring_the_old_model_back(spark, old, new, tmp_path):
    batch = ladder(spark, 29)
    old.recalibrate(batch, adapt=True).save(tmp_path)
    loaded = load(tmp_path)
    new.save(tmp_path, overwrite=True)
    again = loaded.recalibrate(batch, adapt=True)
    assert again.id == loaded.id
    with pytest.raises(ModelError, match=REPLACED):
        again.save(tmp_path, overwrite=True)


def test_loops_roll_backs_and_repairs_go_through(old, new, tmp_path):
    path = tmp_path / "model"
    old.save(path)
    start = chained = load(path)

    def saves(model):
        model.save(path, overwrite=True)
        found = load(path)
        return (found.id, found.settings) == (model.id, model.settings)

    for night in "ab":
        chained = chained.with_output_prefix(f"chained_{night}_")
        assert saves(chained)
        assert saves(start.with_output_prefix(f"from_start_{night}_"))
    for earlier in (start, chained):
        assert saves(new)
        assert saves(earlier)
        assert saves(earlier.with_label_col("y"))
    assert saves(old)  # as a restore from a backup would
    assert saves(start.with_label_col("z"))
    (path / "model.json").write_text("")
    assert saves(start.with_label_col("after damage"))
    shutil.rmtree(path)
    assert saves(start.with_label_col("after deletion"))


@pytest.mark.parametrize("fits", [1, 9])
def test_the_command_starts_again_from_the_newer_model(
    spark, cli, old, new, tmp_path, monkeypatch, fits
):
    path, batch, read_input = tmp_path / "model", tmp_path / "batch", monitor.read_input
    old.save(path)
    ladder(spark, 29, partitions=1).write.parquet(str(batch))
    rivals = [new.with_output_prefix(f"fit{n}_") for n in reversed(range(fits))]

    def read_while_a_fit_is_saved(*arguments):
        if rivals:
            rivals.pop().save(path, overwrite=True)
        return read_input(*arguments)

    monkeypatch.setattr(monitor, "read_input", read_while_a_fit_is_saved)
    code, _, err = cli("recalibrate", "--model", path, "--input", batch, "--output", path)
    found = load(path)
    assert "Starting again" in err
    assert found.settings.coverage == new.settings.coverage
    assert (code, found.facts["rows"]["calibration"]) == ((0, 29) if fits == 1 else (2, 19))
    assert ("Run again" in err) == (fits > 1)


@pytest.mark.slow
def test_two_recalibrations_at_once_both_count(spark, cli, old, tmp_path, monkeypatch):
    path, batch, read_input = tmp_path / "model", tmp_path / "batch", monitor.read_input
    old.save(path)
    ladder(spark, 29, partitions=1).write.parquet(str(batch))
    first = load(path).recalibrate(ladder(spark, 99), adapt=True)

    def read_while_the_other_saves(*arguments):
        monkeypatch.setattr(monitor, "read_input", read_input)
        first.save(path, overwrite=True)
        return read_input(*arguments)

    monkeypatch.setattr(monitor, "read_input", read_while_the_other_saves)
    assert cli("recalibrate", "--adapt", model=path, input=batch, output=path)[0] == 0
    in_turn = first.recalibrate(spark.read.parquet(str(batch)), adapt=True)
    assert load(path).corrections.equals(in_turn.corrections)


@pytest.mark.connect
@pytest.mark.parametrize("late", ["fit", "change that sorts first", "change that sorts last"])
def test_saves_that_overlap_without_a_lock(old, new, tmp_path, monkeypatch, late):
    """Both saves check the directory before either writes, as they can under Spark Connect."""
    old.save(tmp_path)
    early = load(tmp_path).with_output_prefix("early_")
    second = new if late == "fit" else load(tmp_path).with_output_prefix("late_")
    ids = ["b" * 7, "a" * 7] if "last" in late else ["a" * 7, "b" * 7]
    write = remote_files.write

    def write_after_the_other_save(*arguments):
        monkeypatch.setattr(remote_files, "write", write)
        early.save(tmp_path, overwrite=True)
        write(*arguments)

    monkeypatch.setattr(model_store, "locate", lambda _, path: (None, str(path)))
    monkeypatch.setattr(model_store, "_random_id", lambda: ids.pop(0))
    monkeypatch.setattr(remote_files, "write", write_after_the_other_save)
    if late == "fit":
        second.save(tmp_path, overwrite=True)
        assert load(tmp_path).id == new.id
    else:
        with pytest.raises(ModelError, match=REPLACED):
            second.save(tmp_path, overwrite=True)
        assert prefix_at(tmp_path) == "early_"

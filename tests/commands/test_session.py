"""The Spark that a command starts for itself."""

import os

import pytest

from cqrspark.commands import session
from cqrspark.commands.job import Job


@pytest.mark.parametrize(
    ("name", "is_quick"), [("small", True), ("small/a", True), (".", False), ("main.sales", False)]
)
def test_only_a_small_input_gets_the_quick_jvm(tmp_path, monkeypatch, name, is_quick):
    (tmp_path / "small").mkdir()
    for file in ("small/a", "b"):
        (tmp_path / file).write_bytes(bytes(9 * 2**20))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SPARK_SUBMIT_OPTS", "-Dusers=own")
    monkeypatch.setattr(session, "get_spark", lambda *_, conf: os.environ["SPARK_SUBMIT_OPTS"])
    options = session._start(Job.load("fit", [], [], {"input": name}))
    assert ("TieredStopAtLevel" in options) == is_quick
    assert options.endswith("-Dusers=own")
    assert os.environ["SPARK_SUBMIT_OPTS"] == "-Dusers=own"

"""A night that is killed after each of its writes, and two that run at once."""

import json
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from cqrspark import CqrSparkError
from cqrspark.workflows.nightly import publish
from cqrspark.workflows.nightly.live_model import LiveModel
from cqrspark.workflows.nightly.output import NightOutput
from tests.lake.files.faulty_files import Killed
from tests.servers import QUICK
from tests.workflows.nightly.shop import UNTRAINED, Job, day, orders

pytestmark = pytest.mark.slow
WRITES = {
    "model": (LiveModel, "save"),
    "output": (NightOutput, "write"),
    "history": (publish, "write_history"),
    "page": (publish, "write_documents"),
}
# It dies with its JVM and its lock, just after the first rename of the output's files.
KILLED_NIGHT = """
import json, os, signal, sys
import cqrspark
from cqrspark.lake.files.file_system import LocalFiles

def move_and_die(files, source, target, move=LocalFiles.move):
    move(files, source, target)
    if "output" in target:
        os.killpg(0, signal.SIGKILL)

LocalFiles.move = move_and_die
cqrspark.nightly(**json.loads(sys.argv[1]))
"""


@pytest.fixture(scope="module")
def clean(spark, tmp_path_factory):
    """A job's folder after night 20, and its results after the nights 21 and 22."""
    folder = tmp_path_factory.mktemp("clean")
    job = Job(spark, folder / "job", orders(days=24), **UNTRAINED)
    job.night(20)
    shutil.copytree(job.folder, folder / "start")
    return folder / "start", {as_of: job.night(as_of) and job.results() for as_of in (21, 22)}


@pytest.fixture
def job(spark, clean, tmp_path):
    shutil.copytree(clean[0], tmp_path / "job")
    return Job(spark, tmp_path / "job", None, report=tmp_path / "page", **UNTRAINED)


@pytest.mark.parametrize(("write", "then"), [*((write, 21) for write in WRITES), ("model", 22)])
def test_a_rerun_or_the_next_night_finishes_a_killed_one(job, clean, monkeypatch, write, then):
    owner, name = WRITES[write]
    real = getattr(owner, name)

    def write_and_die(*arguments):
        real(*arguments)
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(owner, name, write_and_die)
        job.night(21)
    job.night(then)
    assert job.results() == clean[1][then]


def test_a_rerun_finishes_a_night_whose_processes_were_killed(job, clean):
    settings = {**job.settings, "as_of": str(day(21)), "report": str(job.settings["report"])}
    command = [sys.executable, "-c", KILLED_NIGHT, json.dumps({**settings, "spark_conf": QUICK})]
    assert subprocess.run(command, start_new_session=True).returncode == -signal.SIGKILL
    job.night(21)
    assert job.results() == clean[1][21]


def test_of_two_nights_at_once_one_is_refused(job, clean):
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(job.night, 21) for _ in range(2)]
    (error,) = filter(None, (run.exception() for run in runs))
    assert isinstance(error, CqrSparkError) and "Another run" in str(error)
    assert job.results() == clean[1][21]

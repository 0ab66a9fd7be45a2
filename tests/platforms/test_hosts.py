"""The documented spark-submit with a packed environment, on a master and two workers."""

import json
import re
import subprocess
import sys
from contextlib import contextmanager

import pandas as pd
import pytest

from cqrspark import ConformalQuantileModel
from tests import servers
from tests.platforms import object_store
from tests.platforms.hosts import ADDRESSES, MASTER, STORE, Cluster
from tests.servers import ROOT
from tests.tables import shops_pandas

pytestmark = pytest.mark.hosts
ROWS, FILES = 48_000, 24
LAKE = f"s3a://{object_store.BUCKET}"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")).running() as cluster:
        rows, folder = shops_pandas(ROWS), cluster.folder / "in"
        folder.mkdir()
        for i in range(FILES):
            rows[i::FILES].to_parquet(folder / f"{i}.parquet", index=False, coerce_timestamps="us")
        copy(cluster, folder, on_store("in"))
        yield cluster


@pytest.fixture(scope="module")
def scored(cluster):
    for job, arguments in [
        ("fit", f"--model {LAKE}/model --set exclude_cols=id"),
        ("score", f"--model {LAKE}/model --output {LAKE}/scored"),
    ]:
        with submitted(cluster, job, arguments) as log:
            pass
        assert hosts_that_worked(log.read_text()) == {ADDRESSES["first"], ADDRESSES["second"]}
    return fetched(cluster, "scored")


def on_store(name):
    keys = f"{object_store.ACCESS_KEY}:{object_store.SECRET_KEY}"
    where = f"scheme=http&endpoint_override={STORE}&region=us-east-1"
    return f"s3://{keys}@{object_store.BUCKET}/{name}?{where}"


def copy(cluster, source, target):
    script = "import sys, pyarrow.fs; pyarrow.fs.copy_files(*sys.argv[1:])"
    command = [*cluster.on("hub"), sys.executable, "-c", script, source, target]
    subprocess.run(command, check=True, env=cluster.environment("hub"))


def fetched(cluster, name):
    (folder := cluster.folder / name).mkdir()
    copy(cluster, on_store(name), folder)
    return pd.read_parquet(folder).sort_values("id", ignore_index=True)


def hosts_that_worked(log):
    return set(re.findall(r"Finished task .* on ([\d.]+) ", log))


@contextmanager
def submitted(cluster, job, arguments):
    conf = {
        **servers.QUICK,
        **object_store.s3a_conf(STORE),
        **object_store.class_path(),
        "spark.log.level": "INFO",
        "spark.executorEnv.PYTHONPATH": cluster.worker_torch,
        "spark.sql.files.openCostInBytes": "128m",  # a task for each file
        "spark.scheduler.minRegisteredResourcesRatio": "1",
        "spark.cores.max": "2",
    }
    environment = {
        **cluster.environment("hub"),
        "PYSPARK_DRIVER_PYTHON": str(ROOT / ".tools/env/bin/python"),
        "PYSPARK_PYTHON": "./environment/bin/python",
        "PYTHONPATH": str(ROOT / ".tools/torch"),
        "SPARK_HOME": str(servers.SPARK_HOME),
    }
    command = [
        *(*cluster.on("hub"), servers.SPARK_SUBMIT, "--master", MASTER, *servers.conf_flags(conf)),
        *("--archives", f"{ROOT}/.tools/env.tar.gz#environment"),
        *(ROOT / f"jobs/{job}.py", "--input", f"{LAKE}/in", *arguments.split()),
    ]
    log = cluster.folder / "driver.log"
    with log.open("w") as file:
        driver = subprocess.Popen(
            command, env=environment, cwd=cluster.folder, stdout=file, stderr=file
        )
    yield log
    assert driver.wait(900) == 0, re.sub(r".* INFO .*\n|\tat .*\n", "", log.read_text())[-5000:]


def test_the_workers_cannot_see_the_project(cluster):
    listed = ["ip", "netns", "pids", cluster.on("first")[-1]]
    worker = subprocess.check_output(listed, text=True).split()[0]
    assert not subprocess.check_output(["ls", "-A", f"/proc/{worker}/root{ROOT}"])


def test_fit_and_score(scored):
    assert list(scored["id"]) == list(range(ROWS))
    assert 0.89 < scored.eval("lower_90 <= label <= upper_90").mean() < 0.93


@pytest.mark.parametrize("learner", ["boosting", "network"])
def test_training_across_the_hosts(cluster, learner):
    settings = f"--set exclude_cols=id --set learner={learner} --set train_on=workers"
    report = f"{learner}-report"
    with submitted(cluster, "fit", f"--model {LAKE}/{learner} --report {LAKE}/{report} {settings}"):
        pass
    for name in (learner, report):
        (cluster.folder / name).mkdir()
        copy(cluster, on_store(name), cluster.folder / name)
    workers = ConformalQuantileModel.load(cluster.folder / learner).facts["learner"]["workers"]
    assert [worker["rank"] for worker in workers if worker["rows"]] == [0, 1]
    assert json.loads((cluster.folder / report / "report.json").read_text())["passed"]


def test_a_worker_that_dies_while_scoring_changes_nothing(cluster, scored):
    with submitted(cluster, "score", f"--model {LAKE}/model --output {LAKE}/again") as log:

        def scoring():
            return log.read_text().partition("Scoring into")[2]

        servers.wait_until(lambda: ADDRESSES["second"] in hosts_that_worked(scoring()))
        cluster.switch_off("second")
    assert "Lost executor" in scoring()
    assert re.search(r"Finished task \d+\.1 ", scoring()), "no task had to run again"
    pd.testing.assert_frame_equal(fetched(cluster, "again"), scored, check_exact=True)
    cluster.start_worker("second")

"""Training on workers, and executors that die."""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pandas as pd
import psutil
import pytest
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileRegressor, SettingsError
from cqrspark.errors import WorkerError
from cqrspark.lake import read_table, write_table
from cqrspark.learners.network.barrier import device_for, interface_settings
from cqrspark.spark import runtime
from cqrspark.workflows.train import on_driver as driver_training
from tests.tables import by_id, covered, shops

ON_WORKERS = {"learner": "network", "train_on": "workers", "num_workers": 2}


def fit(rows, **settings):
    pytest.importorskip("torch")
    return ConformalQuantileRegressor(**{**ON_WORKERS, **settings}).fit(rows)


@pytest.mark.cluster
@pytest.mark.connect
def test_workers_agree_with_each_other_and_with_the_driver(spark, monkeypatch):
    rows, test = shops(spark, 20_000).drop("id"), shops(spark, 5000, seed=1)
    on_driver = by_id(fit(rows, train_on="driver").transform(test))
    monkeypatch.delattr(driver_training, "collect_part")  # the one way that rows reach the driver
    model = fit(rows)
    first, second = model.facts["learner"]["workers"]
    assert first["weights"] == second["weights"]
    assert first["rows"] + second["rows"] == 16_000
    if runtime.conf(spark, "spark.task.resource.gpu.amount"):
        assert {first["gpu"], second["gpu"]} == {"3", "4"}
    on_workers = by_id(model.transform(test))
    widths = [(s["upper_90"] - s["lower_90"]).mean() for s in (on_workers, on_driver)]
    print(f"width on workers / on the driver: {widths[0] / widths[1]:.4f}")
    assert widths[0] == pytest.approx(widths[1], rel=0.05)
    assert covered(on_workers) == pytest.approx(0.9, abs=0.025)
    assert model.recalibrate(rows).facts["rows"]["left_out"] == 16_000


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("key", "smaller"), [("if(id < 800, 0, id)", 0), ("if(id < 780, 0, id)", 20)]
)
def test_empty_and_unequal_shares_do_not_hang(spark, key, smaller):
    # Rows with one key go to one task.
    rows = shops(spark, 1000).withColumn("key", F.expr(key))
    settings = {"key_cols": "key", "time_col": "id", "calibration": "split", "exclude_cols": "key"}
    model = fit(rows, learner_params={"max_epochs": 3}, **settings)
    shares = sorted(worker["rows"] for worker in model.facts["learner"]["workers"])
    assert shares[0] <= smaller
    assert sum(shares) == 800


@pytest.mark.cluster
@pytest.mark.connect
def test_too_few_slots_are_refused_in_bounded_time(spark):
    with pytest.raises(SettingsError, match=r"needs 3 task slots at once.*Lower num_workers"):
        fit(shops(spark, 100), num_workers=3, worker_timeout=2)


def test_dynamic_allocation_is_refused(spark):
    allowed = {"spark.sql.legacy.setCommandRejectsSparkCoreConfs": "false"}
    with (
        runtime.temporary_conf(spark, allowed),
        runtime.temporary_conf(spark, {"spark.dynamicAllocation.enabled": "true"}),
        pytest.raises(SettingsError, match="dynamic allocation"),
    ):
        fit(shops(spark, 100))


@pytest.mark.parametrize(
    ("gpu", "visible", "devices", "expected"),
    [
        ("3", None, 4, "cuda:3"),
        ("3", "2,3", 2, "cuda:1"),
        ("3", None, 0, "cpu"),
        (None, None, 4, "cpu"),
    ],
)
def test_a_task_uses_the_gpu_that_spark_gave_it(gpu, visible, devices, expected):
    assert device_for(gpu, visible, devices) == expected


def training_processes():
    """Python workers of this test's own cluster that have joined a process group."""
    found = []
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            listens = any(each.status == "LISTEN" for each in child.net_connections())
            if listens and any("libtorch" in each.path for each in child.memory_maps()):
                found.append(child)
    return found


@pytest.mark.cluster
def test_a_lost_worker_gives_a_clear_error(spark):
    endless = {"max_epochs": 100_000, "patience": 100_000}
    with ThreadPoolExecutor() as pool:
        attempt = pool.submit(fit, shops(spark, 1000), learner_params=endless, worker_timeout=20)
        # Spark retries a barrier stage four times, so a worker is killed in each.
        while not attempt.done():
            for process in training_processes()[1:2]:
                with suppress(psutil.Error):
                    process.kill()
            time.sleep(0.5)
    with pytest.raises(WorkerError, match="a worker was lost"):
        attempt.result()


@pytest.mark.cluster
def test_killed_executors_change_no_result(spark, tmp_path):
    rows = shops(spark, 2000, partitions=4)
    rows = rows.union(rows.where("id < 300"))
    write_table(rows, tmp_path / "in")
    rows = read_table(spark, tmp_path / "in").frame
    undisturbed = ConformalQuantileRegressor().fit(rows)

    def deadly(batches):
        """Kills its own executor at the end of a task, until `allowed` have died."""
        import psutil
        from pyspark import TaskContext

        task, kills = TaskContext.get(), len(list(tmp_path.glob("killed-*")))
        yield from batches
        if task.partitionId() == 1 and task.attemptNumber() == 0 and kills < allowed:
            (tmp_path / f"killed-{kills}").touch()
            executor = next(p for p in psutil.Process().parents() if p.name() == "java")
            os.kill(executor.pid, signal.SIGKILL)

    allowed = 1
    model = ConformalQuantileRegressor().fit(rows.mapInArrow(deadly, rows.schema))
    allowed = 2
    write_table(model.transform(rows.mapInArrow(deadly, rows.schema)), tmp_path / "out")
    assert len(list(tmp_path.glob("killed-*"))) == 2
    written = by_id(read_table(spark, tmp_path / "out").frame)
    pd.testing.assert_frame_equal(written, by_id(undisturbed.transform(rows)), check_exact=True)


def test_the_team_talks_on_sparks_interface_unless_told_otherwise(monkeypatch):
    monkeypatch.delenv("GLOO_SOCKET_IFNAME", raising=False)
    monkeypatch.setenv("NCCL_SOCKET_IFNAME", "eth")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    assert interface_settings("127.0.0.1") == {"GLOO_SOCKET_IFNAME": loopback}

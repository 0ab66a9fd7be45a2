"""Faults on a real object store, through Hadoop's real S3A."""

import json
import os
import signal
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import pytest
import yaml
from pyarrow import fs
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileModel, DataError
from cqrspark.lake import read_table, write_table
from cqrspark.lake.files import lease
from cqrspark.lake.files.hadoop_files import HadoopFiles
from cqrspark.lake.files.locating import locate
from cqrspark.spark import compat
from tests import servers
from tests.platforms import object_store
from tests.platforms.object_store import ACCESS_KEY, BUCKET, SECRET_KEY
from tests.tables import calibrated, ladder
from tests.workflows.nightly import shop

pytestmark = pytest.mark.s3
KINDS = ["parquet", "delta", "iceberg"]
OLD, NEW = list(range(5)), list(range(100, 108))
# So that a store that is away gives an error in seconds, not in a quarter of an hour.
IMPATIENT = {"retry.limit": "1", "attempts.maximum": "1", "retry.interval": "100ms"}


class Store:
    def __init__(self, folder):
        self.folder, self.port = folder, servers.free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.conf = object_store.s3a_conf(self.address)
        self.conf.update({f"spark.hadoop.fs.s3a.{key}": value for key, value in IMPATIENT.items()})

    def start(self):
        self.process = object_store.start_minio(self.folder, self.address)
        servers.wait_for(self.port, self.process)
        servers.wait_until(self._answers)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def objects(self, uri):
        found = self._client().get_file_info(fs.FileSelector(uri[6:], recursive=True))
        return {f.path: self._client().open_input_file(f.path).read() for f in found if f.is_file}

    def _client(self):
        return fs.S3FileSystem(
            access_key=ACCESS_KEY,
            secret_key=SECRET_KEY,
            endpoint_override=f"http://{self.address}",
            region="us-east-1",
        )

    def _answers(self):
        with suppress(OSError):
            return self._client().get_file_info(BUCKET).type == fs.FileType.Directory


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    os.environ.update(object_store.NO_OTHER_HOSTS)
    store = Store(tmp_path_factory.mktemp("minio") / "data")
    store.start()
    yield store
    store.stop()


@pytest.fixture(scope="session")
def spark(store, tmp_path_factory):
    conf = servers.suite_conf(tmp_path_factory.mktemp("warehouse"), with_lake=True)
    with servers.session({**conf, **store.conf, **object_store.class_path()}) as session:
        yield session


@pytest.fixture
def home(monkeypatch):
    monkeypatch.setattr(lease, "SECONDS", 12)  # as in s3_driver.py
    return f"s3a://{BUCKET}/{uuid.uuid4().hex}"


def ids(spark, path):
    return sorted(row.id for row in read_table(spark, path).frame.collect())


@contextmanager
def driver(store, moment, kind, path, mode, folder):
    conf = json.dumps({**servers.QUICK, **store.conf, **object_store.class_path()})
    script = Path(__file__).with_name("s3_driver.py")
    with (folder / "log").open("w") as log:
        command = [sys.executable, script, conf, moment, kind, path, mode, folder]
        process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            print((folder / "log").read_text()[-3000:])


def command(folder, *arguments, **settings):
    (folder / "job.yaml").write_text(yaml.safe_dump(settings))
    line = [sys.executable, "-m", "cqrspark", *arguments, "--config", folder / "job.yaml"]
    return subprocess.run(line, capture_output=True, text=True, cwd=folder)


@pytest.mark.parametrize("kind", KINDS)
def test_a_job_lives_on_the_store_and_leaks_no_key(spark, store, history, home, tmp_path, kind):
    write_table(history, f"{home}/in", format=kind)
    # Parquet's run fetches the S3 jars by itself, as a new user's does.
    conf = {**store.conf, **({} if kind == "parquet" else object_store.class_path())}
    paths = {name: f"{home}/{name}" for name in ("output", "model", "report")}
    formats = {"input_format": kind, "output_format": kind}
    job = {"input": f"{home}/in", "exclude_cols": "id", "spark_conf": conf, **paths, **formats}
    job["input_options"] = job["output_options"] = {"fs.s3a.secret.key": SECRET_KEY}
    done = command(tmp_path, "run", "--verbose", **job)
    assert done.returncode == 0, done.stderr[-3000:]
    model = ConformalQuantileModel.load(f"{home}/model")
    written = read_table(spark, f"{home}/output")
    assert written.location.format == kind
    assert written.frame.count() == 3000
    assert written.frame.exceptAll(model.transform(history)).isEmpty()
    stored = store.objects(home)
    assert f"{home[6:]}/report/report.html" in stored
    assert not [name for name in stored if "cqrspark-" in name]
    for name, data in {**stored, "log": (done.stdout + done.stderr).encode()}.items():
        assert SECRET_KEY.encode() not in data and ACCESS_KEY.encode() not in data, name


@pytest.mark.parametrize("in_uri", [False, True])
def test_a_wrong_key_is_named_and_not_shown(store, home, tmp_path, in_uri):
    conf = {**store.conf, **object_store.class_path()}
    conf["spark.hadoop.fs.s3a.secret.key"] = "wrong/secret+99"
    path = home.replace("//", f"//{ACCESS_KEY}:wrong-in-uri@") if in_uri else home
    done = command(tmp_path, "fit", input=f"{path}/in", model=f"{path}/model", spark_conf=conf)
    assert done.returncode == 2
    assert "its credentials" in done.stderr
    assert "wrong" not in done.stdout + done.stderr and ACCESS_KEY not in done.stderr


@pytest.mark.parametrize(("moment", "kind"), [("swap", "parquet"), *(("write", k) for k in KINDS)])
def test_a_killed_driver_loses_nothing(spark, store, home, tmp_path, moment, kind):
    write_table(spark.range(5), f"{home}/out", format=kind)
    with driver(store, moment, kind, f"{home}/out", "overwrite", tmp_path) as process:
        assert process.wait(300) == -signal.SIGKILL
    if kind == "parquet":
        with pytest.raises(DataError, match="its lock ends within"):
            write_table(spark.range(100, 108), f"{home}/out", mode="overwrite")
        time.sleep(lease.SECONDS + 1)
    assert ids(spark, f"{home}/out") == OLD
    write_table(spark.range(100, 108), f"{home}/out", mode="overwrite")
    assert ids(spark, f"{home}/out") == NEW
    assert not [name for name in store.objects(home) if "cqrspark-" in name]


@pytest.mark.parametrize("kind", KINDS)
def test_a_killed_first_write_does_not_block_its_rerun(spark, store, home, tmp_path, kind):
    with driver(store, "write", kind, f"{home}/out", "error", tmp_path) as process:
        assert process.wait(300) == -signal.SIGKILL
    time.sleep(lease.SECONDS + 1)
    write_table(spark.range(100, 108), f"{home}/out", format=kind)
    assert ids(spark, f"{home}/out") == NEW


@pytest.mark.parametrize("kind", KINDS)
def test_two_drivers_take_turns(spark, store, home, tmp_path, caplog, kind):
    write_table(spark.range(3), f"{home}/out", format=kind)
    with (
        ThreadPoolExecutor() as pool,
        driver(store, "hold", kind, f"{home}/out", "append", tmp_path) as first,
    ):
        servers.wait_until((tmp_path / "held").exists)
        second = pool.submit(write_table, spark.range(3, 5), f"{home}/out", mode="append")
        time.sleep(lease.SECONDS + 3)  # the first keeps its lease fresh meanwhile
        if kind == "parquet":
            assert "Another run is writing" in str(second.exception())
        else:
            assert not second.done() and "Waiting for another run" in caplog.text
        (tmp_path / "go").touch()
        assert first.wait(300) == 0
    assert ids(spark, f"{home}/out") == OLD[: 3 if second.exception() else 5] + NEW
    assert bool(second.exception()) == (kind == "parquet")


def test_a_driver_that_wakes_after_its_lease_leaves_its_successor_alone(
    spark, store, home, tmp_path
):
    write_table(spark.range(3), f"{home}/out")
    with driver(store, "hold", "parquet", f"{home}/out", "overwrite", tmp_path) as sleeper:
        servers.wait_until((tmp_path / "held").exists)
        os.killpg(sleeper.pid, signal.SIGSTOP)
        time.sleep(lease.SECONDS + 2)
        write_table(spark.range(5), f"{home}/out", mode="overwrite")
        (tmp_path / "go").touch()
        os.killpg(sleeper.pid, signal.SIGCONT)
        assert sleeper.wait(300) != 0
    assert "until its lock" in (tmp_path / "log").read_text()
    assert ids(spark, f"{home}/out") == OLD


def test_of_runs_that_start_together_one_holds_the_lease(spark, home):
    def add_one(_):
        files, path = locate(spark, f"{home}/counter")
        with files.lock(path, wait=True):
            seen = int(files.read(path)) if files.exists(path) else 0
            files.create(path, str(seen + 1).encode())
            return seen

    with ThreadPoolExecutor(6) as pool:
        assert sorted(pool.map(add_one, range(30))) == list(range(30))


@pytest.mark.parametrize("outage", ["frozen", "restarted"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_store_that_is_away_for_a_while(spark, store, home, tmp_path, kind, outage):
    held, go = tmp_path / "held", tmp_path / "go"

    @F.udf("long")
    def held_up(i):
        while i == 106 and not go.exists():
            held.touch()
            time.sleep(0.05)
        return i

    write_table(spark.range(5), f"{home}/out", format=kind)
    rows = spark.range(100, 108, numPartitions=8).select(held_up("id").alias("id"))
    with ThreadPoolExecutor() as pool:
        write = pool.submit(write_table, rows, f"{home}/out", mode="overwrite")
        servers.wait_until(held.exists)
        store.process.send_signal(signal.SIGSTOP) if outage == "frozen" else store.stop()
        go.touch()
        if outage == "frozen":
            time.sleep(4)
            store.process.send_signal(signal.SIGCONT)
        else:
            failure = write.exception(600)
            store.start()
    if outage == "restarted":
        assert "127.0.0.1" in str(failure) and SECRET_KEY not in str(failure)
        assert ids(spark, f"{home}/out") == OLD
        time.sleep(lease.SECONDS + 1)
        write_table(rows, f"{home}/out", mode="overwrite")
    else:
        write.result()
    assert ids(spark, f"{home}/out") == NEW


def test_a_save_that_stops_at_any_step_leaves_a_model(spark, model, home, monkeypatch):
    class Killed(BaseException):
        pass

    def step():
        if next(steps) >= last:
            raise Killed

    def move(files, source, target):
        """As S3A renames, and with a place to die between the copy and the delete."""
        files.create(target, files.read(source))
        files.delete(source)

    def after_a_step(operation):
        return lambda *arguments: (step(), operation(*arguments))[1]

    earlier, found = calibrated(ladder(spark, 19)), []
    for last in count():
        earlier.save(f"{home}/{last}")
        steps = count()
        with monkeypatch.context() as patch, suppress(Killed):
            patch.setattr(HadoopFiles, "move", move)
            for name in ("create", "delete"):
                patch.setattr(HadoopFiles, name, after_a_step(getattr(HadoopFiles, name)))
            model.save(f"{home}/{last}", overwrite=True)
            break
        found.append(ConformalQuantileModel.load(f"{home}/{last}").id)
        model.save(f"{home}/{last}", overwrite=True)
        assert ConformalQuantileModel.load(f"{home}/{last}").id == model.id
    assert set(found) == {earlier.id, model.id}
    assert found == sorted(found, key=lambda each: each == model.id)


def test_on_databricks_a_store_that_only_spark_may_reach(spark, model, home, monkeypatch):
    """Unity Catalog's external locations: queries have credentials, and Hadoop's API has none."""

    def without_credentials(session, real=compat.jvm_and_hadoop_conf):
        jvm, conf = real(session)
        conf.set("fs.s3a.secret.key", "none")
        conf.set("fs.s3a.impl.disable.cache", "true")
        return jvm, conf

    monkeypatch.setattr(compat, "jvm_and_hadoop_conf", without_credentials)
    with pytest.raises(DataError, match="its credentials"):
        model.save(f"{home}/model")
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
    model.save(f"{home}/model")
    assert ConformalQuantileModel.load(f"{home}/model").id == model.id
    for rows in (3, 5):
        write_table(spark.range(rows), f"{home}/out", format="delta", mode="overwrite")
    assert ids(spark, f"{home}/out") == OLD


def test_nights_keep_versions_and_go_on_after_a_rollback(spark, cli, home):
    job = shop.Job(spark, home, shop.orders(days=24), "delta", keep_models=2, **shop.UNTRAINED)
    ids = [job.night(as_of).model_id for as_of in (20, 21, 22)]
    assert ConformalQuantileModel.versions(f"{home}/model") == ids[1:]
    results = job.results()
    job.night(22)
    assert job.results() == results
    assert cli("rollback", model=f"{home}/model")[0] == 0
    assert job.live.id == ids[1]
    assert job.night(23).passed
    assert job.table("output").groupby("as_of").size().tolist() == [100] * 4

"""Real Spark for the tests, on loopback only."""

import os
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from weakref import WeakKeyDictionary

import pyspark
from py4j.java_gateway import JavaClass, JavaMember, JavaPackage, JVMView
from pyspark.sql import SparkSession

from cqrspark.spark import jars

ROOT = Path(__file__).parents[1]
SPARK_HOME = Path(pyspark.__file__).parent
SPARK_SUBMIT = str(SPARK_HOME / "bin" / "spark-submit")
QUICK = {
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": "3",
    "spark.sql.session.timeZone": "UTC",
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    "spark.driver.memory": "2g",
    # Tiny tables otherwise spend their time on clearing large pages and compiling the same code.
    "spark.buffer.pageSize": "1m",
    "spark.sql.codegen.aggregate.fastHashMap.capacityBit": "10",
    "spark.sql.codegen.cache.maxEntries": "5000",
    "spark.sql.ui.explainMode": "simple",
    "spark.executorEnv.PYTHONPATH": str(ROOT),
}

# What a session of small tables saves besides. No plan depends on these.
SMALL_TABLES = {
    "spark.python.daemon.module": "tests.worker_daemon",
    "spark.shuffle.compress": "false",
    "spark.shuffle.checksum.enabled": "false",
    "spark.shuffle.sort.bypassMergeThreshold": "0",
    "spark.broadcast.compress": "false",
    "spark.broadcast.checksum": "false",
    "spark.sql.inMemoryColumnarStorage.compressed": "false",
    "spark.sql.artifact.isolation.enabled": "false",
    "spark.sql.dataFrameQueryContext.enabled": "false",
    "spark.sql.ui.retainedExecutions": "100",
    "spark.ui.retainedJobs": "100",
    "spark.ui.retainedStages": "100",
}
# A small table's query spends its time on being planned again after each stage, and compiled.
SIMPLE_PLANNER = {
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.constraintPropagation.enabled": "false",
    "spark.sql.subexpressionElimination.enabled": "false",
    "spark.sql.shuffle.partitions": "1",
}
DEFAULT_PLANNER = {
    "spark.sql.adaptive.enabled": "true",
    "spark.sql.codegen.wholeStage": "true",
    "spark.sql.codegen.factoryMode": "FALLBACK",
    "spark.sql.constraintPropagation.enabled": "true",
    "spark.sql.subexpressionElimination.enabled": "true",
    "spark.sql.shuffle.partitions": QUICK["spark.sql.shuffle.partitions"],
}


def suite_conf(warehouse, with_lake):
    conf = {**QUICK, "spark.master": "local[2]", "spark.sql.warehouse.dir": str(warehouse / "own")}
    if not with_lake:
        return conf
    conf["spark.sql.catalog.ice"] = "org.apache.iceberg.spark.SparkCatalog"
    conf["spark.sql.catalog.ice.type"] = "hadoop"
    conf["spark.sql.catalog.ice.warehouse"] = str(warehouse / "ice")
    conf["spark.databricks.delta.snapshotPartitions"] = "1"
    return jars.local_conf(["delta", "iceberg"], pyspark.__version__, conf)


@contextmanager
def session(conf):
    spark = SparkSession.builder.config(map=conf).getOrCreate()
    spark.sparkContext.setLogLevel("OFF")
    yield spark
    spark.stop()


def remember_jvm_names():
    """pyspark looks a class and its method up for each column, and the JVM searches its jars."""

    def remembering(find):
        found = WeakKeyDictionary()

        def remembered(owner, name):
            known = found.setdefault(owner, {})
            if name in known:
                return known[name]
            value = find(owner, name)
            if isinstance(value, JavaClass | JavaMember | JavaPackage):
                known[name] = value
            return value

        return remembered

    for kind in (JVMView, JavaPackage, JavaClass):
        kind.__getattr__ = remembering(kind.__getattr__)


def conf_flags(conf):
    return [part for name, value in conf.items() for part in ("--conf", f"{name}={value}")]


def two_executors_with_gpus(folder):
    """Each executor finds one GPU address of its own, 3 or 4. No GPU has to exist."""
    script = folder / "find-gpus"
    script.write_text(
        f"#!/bin/sh\nif mkdir {folder}/taken 2>/dev/null; then n=3; else n=4; fi\n"
        'echo "{\\"name\\": \\"gpu\\", \\"addresses\\": [\\"$n\\"]}"\n'
    )
    script.chmod(0o755)
    return {
        "spark.master": "local-cluster[2,1,1024]",
        "spark.worker.resource.gpu.discoveryScript": str(script),
        **{f"spark.{part}.resource.gpu.amount": "1" for part in ("worker", "executor", "task")},
    }


def cluster_environment(home):
    """What `local-cluster` needs. Its work files go to a copy of Spark's home, made of links."""
    for part in ("jars", "python", "bin"):
        (home / part).symlink_to(SPARK_HOME / part)
    scala = next(SPARK_HOME.glob("jars/spark-core_*")).name.split("_")[1][:4]
    return {**os.environ, "SPARK_HOME": str(home), "SPARK_SCALA_VERSION": scala}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@contextmanager
def connect_server(conf, submit=SPARK_SUBMIT, **options):
    """A server in a process of its own, so that the client truly has no JVM. Yields its port."""
    port = free_port()
    binding = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
    }
    main = ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    command = [submit, *conf_flags({**conf, **binding}), *main]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **{**quiet, **options}) as server:
        try:
            wait_for(port, server)
            yield port
        finally:
            server.terminate()


@contextmanager
def connect_session(conf):
    with connect_server(conf) as port:
        spark = SparkSession.builder.remote(f"sc://127.0.0.1:{port}").getOrCreate()
        yield spark
        spark.stop()


def wait_for(port, server):
    for _ in range(1200):
        assert server.poll() is None, "the server did not start"
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.5)
    raise TimeoutError("the server did not listen")


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.1)


@contextmanager
def counted_jobs(spark):
    """Yields a list that holds, after the block, the ids of the jobs started inside it."""
    context, group, jobs = spark.sparkContext, f"counted-{time.monotonic_ns()}", []
    context.setJobGroup(group, group)
    try:
        yield jobs
    finally:
        context.setLocalProperty("spark.jobGroup.id", None)
        context._jsc.sc().listenerBus().waitUntilEmpty()
        jobs += context.statusTracker().getJobIdsForGroup(group)


@contextmanager
def counted_queries(spark):
    """Yields a list that holds, after the block, the SQL executions that Spark recorded in it."""

    def recorded():
        spark.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()
        executions = spark._jsparkSession.sharedState().statusStore().executionsList()
        return {executions.apply(i).executionId() for i in range(executions.size())}

    before, queries = recorded(), []
    yield queries
    queries += sorted(recorded() - before)

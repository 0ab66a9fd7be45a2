import gc
import os
import sys

import pytest
from hypothesis import settings

from tests import servers

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
# Short runs never repay the JVM's optimizing compiler, its check of each class, or the
# long stack trace that Spark takes for each step of a plan.
os.environ["JAVA_TOOL_OPTIONS"] = (
    "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Xmn400m -XX:ReservedCodeCacheSize=400m "
    "-XX:+IgnoreUnrecognizedVMOptions -XX:+UseTransparentHugePages -XX:-PrintWarnings "
    "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote "
    "-XX:MaxJavaStackTraceDepth=40"
)
os.environ.setdefault("OMP_NUM_THREADS", "1")
servers.remember_jvm_names()
FIRST_TEST = pytest.StashKey()


def pytest_addoption(parser):
    parser.addoption("--connect", action="store_true", help="go through a Spark Connect server")
    parser.addoption("--cluster", action="store_true", help="use local-cluster with two executors")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Share the tests out among several processes.

    One process begins with all the tests of Delta and Iceberg, so no other needs their jars. A
    file's other Spark tests stay together for their fixtures. The rest come last, one by one.
    """
    if not shares_out_groups(config):
        return
    for item in items:
        if is_of_lake(item) or "spark" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("lake" if is_of_lake(item) else item.path.stem))
    items.sort(key=lambda item: (not is_of_lake(item), "spark" not in item.fixturenames))


def shares_out_groups(config):
    return config.getoption("loadgroup", False)


def is_of_lake(item):
    return bool(item.get_closest_marker("lake"))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    item.config.stash.setdefault(FIRST_TEST, item)


def pytest_collection_finish():
    """Every full collection of garbage would otherwise walk all that the libraries have made."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    """In CI a skip is a failure, except for data that the project does not hold."""
    report = (yield).get_result()
    if report.skipped and os.environ.get("CI") and "outside data" not in str(report.longrepr):
        report.outcome = "failed"


def needs_default_planner(request):
    """The slow tests, the cluster and Connect see Spark plan as it does for a user."""
    if request.config.getoption("cluster") or request.config.getoption("connect"):
        return True
    marks = {mark.name for item in request.session.items for mark in item.iter_markers()}
    return bool(marks & {"slow", "large", "s3", "hosts", "databricks"})


@pytest.fixture(scope="session")
def spark(request, tmp_path_factory):
    with_lake = any(map(is_of_lake, request.session.items))
    if shares_out_groups(request.config):
        with_lake = is_of_lake(request.config.stash[FIRST_TEST])
    conf = servers.suite_conf(tmp_path_factory.mktemp("warehouse"), with_lake)
    if request.config.getoption("cluster"):
        os.environ.update(servers.cluster_environment(tmp_path_factory.mktemp("home")))
        conf.update(servers.two_executors_with_gpus(tmp_path_factory.mktemp("gpus")))
    elif not request.config.getoption("connect"):
        conf.update(servers.SMALL_TABLES)
    if not needs_default_planner(request):
        conf.update(servers.SIMPLE_PLANNER)
    start = servers.connect_session if request.config.getoption("connect") else servers.session
    with start(conf) as session:
        yield session


@pytest.fixture
def default_planner(spark):
    """For a test whose subject is a plan, or what Spark does to carry one out."""
    from cqrspark.spark.runtime import temporary_conf

    with temporary_conf(spark, servers.DEFAULT_PLANNER):
        yield


@pytest.fixture
def compiled(spark):
    """For a test of so many rows that compiling a query pays."""
    from cqrspark.spark.runtime import temporary_conf

    codegen = {name: value for name, value in servers.DEFAULT_PLANNER.items() if "codegen" in name}
    with temporary_conf(spark, codegen):
        yield


@pytest.fixture(scope="session")
def history(spark):
    from tests.tables import shops

    return shops(spark, 3000).cache()


@pytest.fixture(scope="session")
def model(history):
    from cqrspark import ConformalQuantileRegressor

    return ConformalQuantileRegressor(coverage=[0.8, 0.9], exclude_cols="id").fit(history)


@pytest.fixture(scope="session")
def saved_model(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model"
    model.save(path)
    return str(path)


@pytest.fixture
def hadoop_folder(spark, tmp_path):
    """A URI on a real Hadoop file system other than the local one, and where its files lie."""
    from cqrspark.spark.runtime import temporary_conf

    name, folder = f"mount{abs(hash(tmp_path))}", tmp_path / "mounted"
    folder.mkdir()
    with temporary_conf(spark, {f"fs.viewfs.mounttable.{name}.link./data": folder.as_uri()}):
        yield f"viewfs://{name}/data", folder


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, as a notebook would. Gives its exit code, stdout, stderr."""
    from cqrspark.cli import main

    def run(*arguments, **settings):
        assignments = [
            part for key, value in settings.items() for part in ("--set", f"{key}={value}")
        ]
        try:
            main([*map(str, arguments), *assignments])
        except SystemExit as stop:
            assert stop.code, "success has to return, or a Databricks task fails"
            return stop.code, *capsys.readouterr()
        return 0, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def sales(history, tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "sales"
    history.write.parquet(str(path))
    return path

"""Databricks' own clients, library versions and bundle types. No workspace is involved."""

import json
import os
import subprocess
import sys
import uuid
from contextlib import contextmanager
from pathlib import Path

import pytest
import yaml

from cqrspark.spark import jars
from tests import servers
from tests.servers import ROOT

pytestmark = pytest.mark.databricks
# The client of 15.4 sends SQL in a form that Apache Spark reads only from 4.0 on.
SERVERS = {"client-15.4": None, "client-newest": "server-newest"}
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.py"))


def program(stack):
    return str(ROOT / f".venv-{stack}/bin/python") if stack else sys.executable


def output_of(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done


@pytest.fixture(scope="module", params=SERVERS)
def server(request, tmp_path_factory):
    """A client's name, and the port of an Apache Spark with its Python and Delta."""
    stack, folder = SERVERS[request.param], tmp_path_factory.mktemp("server")
    ask = "import pyspark; print(pyspark.__version__, pyspark.__path__[0])"
    version, home = output_of(program(stack), "-c", ask).stdout.split()
    conf = servers.suite_conf(folder, with_lake=False)
    conf["spark.databricks.delta.snapshotPartitions"] = "1"
    environment = {**os.environ, "PYSPARK_PYTHON": program(stack), "SPARK_HOME": home}
    conf, submit = jars.local_conf(["delta"], version, conf), f"{home}/bin/spark-submit"
    with servers.connect_server(conf, submit, env=environment, cwd=folder) as port:
        yield request.param, port


@contextmanager
def reached(server, compute):
    """Yields what runs a script through the client, and the list of what has been refused."""
    from tests.platforms.serverless import serverless

    client, port = server
    with serverless(port) as (gate, refused):
        address = f"127.0.0.1:{gate if compute == 'serverless' else port}"
        environment = {
            **os.environ,
            "SPARK_REMOTE": f"sc://{address}",
            # So that Databricks' SDK looks nowhere else.
            "DATABRICKS_HOST": f"http://{address}",
            "DATABRICKS_TOKEN": "dummy",
            "DATABRICKS_CONFIG_FILE": os.devnull,
        }
        yield lambda *line: output_of(program(client), *line, env=environment, cwd=ROOT), refused


@pytest.mark.parametrize("compute", ["classic", "serverless"])
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_through_the_client(server, compute, notebook):
    if server[0] == "client-15.4" and "pyspark.ml" in notebook.read_text():
        pytest.skip("Spark ML runs over Connect from Spark 4.0 on")
    with reached(server, compute) as (run, refused):
        assert "coverage" in run(notebook).stdout
    assert bool(refused) == (compute == "serverless")


@pytest.mark.parametrize("kind", ["orders", "masked"])
def test_a_night_on_a_catalog_table_on_serverless(server, kind, tmp_path):
    table = f"spark_catalog.default.t{uuid.uuid4().hex}_{kind}"
    with reached(server, "serverless") as (run, refused):
        done = run(Path(__file__).with_name("catalog_job.py"), table, tmp_path / "model")
    assert "scored: 1000" in done.stdout
    assert any(reason.startswith("Path must be absolute") for reason in refused)
    assert ("cannot be pinned" in done.stderr) == (kind == "masked")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    output_of(sys.executable, "-m", "pip", "wheel", "--no-deps", f"git+file://{ROOT}", cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize("runtime", ["15.4", "16.4", "17.3"])
def test_the_wheel_upgrades_nothing_that_a_runtime_ships(runtime, wheel, tmp_path):
    uv, python = Path(sys.executable).with_name("uv"), tmp_path / "bin/python"
    output_of(uv, "venv", "--seed", "--python", program(runtime), tmp_path)
    stack = Path(__file__).with_name("stacks") / f"{runtime}.txt"
    output_of(uv, "pip", "install", "--python", python, "-r", stack)

    def installed():
        listed = json.loads(output_of(python, "-m", "pip", "list", "--format=json").stdout)
        return {(each["name"].lower(), each["version"]) for each in listed}

    before = installed()
    output_of(python, "-m", "pip", "install", wheel)
    assert before < installed()
    output_of(python, "-c", "from cqrspark import ConformalQuantileRegressor", cwd=tmp_path)


def test_the_bundle_fits_databricks_types():
    from databricks.bundles.jobs import Job

    bundle = yaml.safe_load((ROOT / "conf/databricks/databricks.yml").read_text())
    job = bundle["resources"]["jobs"]["nightly"]
    assert Job.from_dict(job).as_dict() == job
    with pytest.raises(ValueError, match="job_cluster_name"):
        Job.from_dict({**job, "tasks": [{"task_key": "a", "job_cluster_name": "main"}]})

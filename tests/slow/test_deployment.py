"""The ways in which users install and start cqrspark, each outside the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig

import pandas as pd
import pyspark
import pytest

from tests import servers
from tests.servers import ROOT
from tests.tables import shops_pandas


def run(command, folder, **options):
    result = subprocess.run(
        list(map(str, command)), cwd=folder, capture_output=True, text=True, **options
    )
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result


@pytest.fixture
def folder(tmp_path):
    shops_pandas(1000).to_parquet(tmp_path / "in.parquet")
    return tmp_path


@pytest.mark.slow
def test_jobs_on_executors_that_get_the_package_only_by_py_files(folder, tmp_path_factory):
    archive = shutil.make_archive(folder / "package", "zip", ROOT, "cqrspark")
    # -S skips the editable install's hook, and leaves the libraries.
    python = folder / "python"
    libraries = sysconfig.get_path("purelib")
    python.write_text(
        f'#!/bin/sh\nPYTHONPATH="$PYTHONPATH:{libraries}" exec {sys.executable} -S "$@"\n'
    )
    python.chmod(0o755)
    assert subprocess.run(
        [python, "-c", "import cqrspark"], cwd=folder, capture_output=True
    ).returncode

    environment = servers.cluster_environment(tmp_path_factory.mktemp("home"))
    environment.update(PYSPARK_PYTHON=str(python), PYSPARK_DRIVER_PYTHON=str(python))
    conf = {name: value for name, value in servers.QUICK.items() if "PYTHONPATH" not in name}
    submit = [servers.SPARK_SUBMIT, "--master", "local-cluster[2,1,1024]", "--py-files", archive]
    for job, arguments in [
        ("run", "--model model --output all"),
        ("score", "--model model --output scored"),
    ]:
        command = [
            *submit,
            *servers.conf_flags(conf),
            ROOT / f"jobs/{job}.py",
            "--input",
            "in.parquet",
        ]
        run([*command, *arguments.split()], folder, env=environment)
    for output in ("scored", "all"):
        assert pd.read_parquet(folder / output).eval("lower_90 <= label <= upper_90").mean() > 0.85


@pytest.fixture(scope="module")
def clean_python(tmp_path_factory):
    home = tmp_path_factory.mktemp("clean")
    run([sys.executable, "-m", "venv", home], home)
    return home / "bin/python"


@pytest.mark.install
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_install_into_a_clean_environment(clean_python, folder, route):

    pip, source = [clean_python, "-m", "pip"], f"git+file://{ROOT}"
    run([*pip, "uninstall", "-y", "cqrspark"], folder)
    if route == "wheel":
        run([*pip, "wheel", "--no-deps", source], folder)
        source = f"{next(folder.glob('*.whl'))}[spark]"
    run([*pip, "install", source, f"pyspark=={pyspark.__version__}", "pandas<3"], folder)
    job = "run --input in.parquet --label label --output scored --set output_format=delta"
    environment = {name: value for name, value in os.environ.items() if "SPARK" not in name}
    result = run([clean_python.with_name("cqrspark"), *job.split()], folder, env=environment)
    assert "1,000 rows written to scored" in result.stdout
    assert "WARN" not in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "notebook", sorted(ROOT.glob("notebooks/*.py")), ids=lambda path: path.stem
)
def test_notebooks_run(notebook, tmp_path):
    assert notebook.read_text().startswith("# Databricks notebook source\n")
    (tmp_path / "out").symlink_to(ROOT / "out")  # for the flights
    assert "coverage" in run([sys.executable, notebook], tmp_path).stdout

"""The kernels' cache. A new dispatcher of the same function stands for a new worker."""

import importlib
import os
import shutil
import subprocess
import sys
import tempfile

import numpy as np
import pytest

from cqrspark.kernel_cache import kernel
from tests.servers import ROOT

pytestmark = pytest.mark.core
WORKER = """
import numpy as np
from cqrspark.learners.kernels import dense
assert "package.zip" in dense.__file__
assert (dense.Layer.of(np.ones((2, 3)), np.ones(2)).apply(np.ones((3, 5))) == 4).all()
print(len(dense._affine.stats.cache_hits))
"""


def double(values):
    for i in range(len(values)):
        values[i] *= 2


def was_loaded(dtype=float):
    compiled, values = kernel(double), np.ones(3, dtype)
    compiled(values)
    assert list(values) == [2, 2, 2]
    return bool(compiled.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / f"cqrspark-kernels-{os.geteuid()}"


def test_each_signature_is_compiled_once(folder):
    assert [was_loaded(dtype) for dtype in (float, int, float, int)] == [False, False, True, True]
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("upgraded", ["outer", "inner"])
def test_a_process_that_outlives_an_upgrade(folder, tmp_path, monkeypatch, upgraded):
    sources = {
        "inner": "import numba\n@numba.njit\ndef number():\n    return 1\n",
        "outer": "from inner import number\nfrom cqrspark.kernel_cache import kernel\n"
        "@kernel\ndef fill(values):\n    values[0] = number() * 1\n",
    }

    def imported():
        for name in sources:
            monkeypatch.delitem(sys.modules, name, raising=False)
        return importlib.import_module("outer").fill

    for name, source in sources.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    old, values = imported(), np.zeros(2)
    (tmp_path / f"{upgraded}.py").write_text(sources[upgraded].replace("1", "20"))
    old(values[:1])
    imported()(values[1:])
    assert list(values) == [1, 20]
    assert len(list(folder.iterdir())) == 2


def test_a_damaged_file_is_replaced(folder):
    was_loaded()
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes().replace(b"ELF", b"ELK"))
    assert [was_loaded(), was_loaded()] == [False, True]


@pytest.mark.parametrize("fault", ["open folder", "open file", "link", "other owner"])
def test_nothing_is_loaded_from_where_another_user_can_write(folder, monkeypatch, fault):
    assert [was_loaded(), was_loaded()] == [False, True]
    if fault == "link":
        folder.symlink_to(folder.rename(folder.with_name("elsewhere")))
    elif fault == "other owner":
        other = os.geteuid() + 1
        folder.rename(folder.with_name(f"cqrspark-kernels-{other}"))
        monkeypatch.setattr(os, "geteuid", lambda: other)
    else:
        (folder if fault == "open folder" else next(folder.iterdir())).chmod(0o772)
    assert not was_loaded()


def test_a_folder_that_cannot_be_made_costs_only_time(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", os.devnull)
    assert [was_loaded(), was_loaded()] == [False, False]


def test_workers_that_start_together_from_a_zip_and_another_processor(tmp_path):
    archive = shutil.make_archive(tmp_path / "package", "zip", ROOT, "cqrspark")

    def start(**more):
        environment = {**os.environ, "TMPDIR": str(tmp_path), "PYTHONPATH": archive, **more}
        command = [sys.executable, "-c", WORKER]
        return subprocess.Popen(command, env=environment, cwd=tmp_path, stdout=subprocess.PIPE)

    def hits(*workers):
        return [int(worker.communicate()[0]) for worker in workers]

    assert 0 in hits(start(), start(), start())
    assert hits(start(), start(NUMBA_CPU_NAME="generic")) == [1, 0]
    assert len(list(tmp_path.glob("cqrspark-kernels-*/*"))) == 2

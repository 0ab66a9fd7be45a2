"""What differs on other systems than the one that runs the tests."""

import ntpath
import sys

import pytest

from cqrspark import MissingDependencyError
from cqrspark.lake.files import file_system
from cqrspark.settings import Settings


@pytest.mark.parametrize("given", [r"C:\Users\me\model", "file:///C:/Users/me/model"])
def test_on_windows_a_lock_lies_beside_its_path(monkeypatch, given):
    with monkeypatch.context() as patch:
        patch.setattr(file_system.os, "path", ntpath)
        lock = file_system.sibling(file_system.local_path(given), "lock")
    assert lock == "C:/Users/me/.model.cqrspark-lock"


def test_a_missing_openmp_is_found_before_the_fit(monkeypatch, tmp_path):
    (tmp_path / "lightgbm.py").write_text("import ctypes\nctypes.CDLL('libomp.dylib')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "lightgbm", raising=False)
    with pytest.raises(MissingDependencyError, match="brew install libomp"):
        Settings().check_trainable()

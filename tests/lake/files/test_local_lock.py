"""The lock on a mount that has no `flock`, such as some of NFS, Lustre and FUSE."""

import errno
import fcntl
import os
import time

import pytest

from cqrspark import DataError
from cqrspark.lake.files.file_system import LocalFiles
from cqrspark.lake.files.lease import SECONDS


@pytest.fixture(params=["ENOSYS", "ENOLCK", "ENOTSUP"])
def target(request, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(getattr(errno, request.param), request.param)

    monkeypatch.setattr(fcntl, "flock", flock)
    return str(tmp_path / "out")


def test_one_run_writes_at_a_time(target, tmp_path):
    (tmp_path / ".out.cqrspark-lock").write_text("4242\nanother-host\n")  # an earlier release's
    for _ in range(2):
        with LocalFiles().lock(target):
            assert len(os.listdir(tmp_path / ".out.cqrspark-lease")) == 1
    second = LocalFiles().lock(target)
    with LocalFiles().lock(target), pytest.raises(DataError, match="Another run is"), second:
        pass


def test_a_silent_holder_is_replaced_and_changes_nothing(target, tmp_path, monkeypatch):
    slow, quick, now = LocalFiles(), LocalFiles(), time.time
    with slow.lock(target):
        for file in (tmp_path / ".out.cqrspark-lease").iterdir():
            os.utime(file, (0, now() - SECONDS - 1))
        monkeypatch.setattr(time, "time", lambda: now() + SECONDS + 1)
        with quick.lock(target):
            quick.publish(target, b"quick")
        with pytest.raises(DataError, match="until its lock"):
            slow.create(target, b"slow")
        with pytest.raises(DataError, match="until its lock"):
            slow.move(target, f"{target}2")
        with pytest.raises(DataError, match="until its lock"):
            slow.delete(target)
    assert (tmp_path / "out").read_bytes() == b"quick"

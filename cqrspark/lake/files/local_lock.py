"""Locks on this machine's disks: the system's own, or a lease where a mount has none."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

if sys.platform == "win32":

    @contextmanager
    def system_lock(file: str) -> Iterator[bool]:
        """Lock `file` during a block and yield True. Raise BlockingIOError if it is held."""
        try:
            held = filelock.FileLock(file).acquire(timeout=0)
        except filelock.Timeout:
            raise BlockingIOError from None
        with held:
            yield True

else:
    import fcntl

    @contextmanager
    def system_lock(file: str) -> Iterator[bool]:
        """Lock `file` during a block and yield True. Raise BlockingIOError if it is held.

        This yields False if the file system has no locks. filelock would then fall back to a
        marker, which a killed run on another host leaves for ever.
        """
        descriptor, is_locked = os.open(file, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666), False
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_locked = True
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise BlockingIOError from None
            yield is_locked
        finally:
            if is_locked:  # A child process may have a copy of the descriptor.
                fcntl.flock(descriptor, fcntl.LOCK_UN)
            os.close(descriptor)


class LocalStore:
    """The `lease.Store` of this machine's disks."""

    def touch(self, path: str) -> None:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        # A write takes its time from the file server's clock, and some mounts refuse `utime`.
        Path(path).write_bytes(b"\n")

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            (os.rmdir if os.path.isdir(path) else os.remove)(path)

    def modified(self, folder: str) -> dict[str, float]:
        times = {}
        for file in Path(folder).glob("*"):
            with suppress(FileNotFoundError):  # Its holder may have just ended.
                times[file.name] = file.stat().st_mtime
        return times

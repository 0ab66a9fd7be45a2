"""A lock for stores that have none, and no atomic way to create a file either.

Each contender writes a file of its own into the lock's folder, and then lists that folder. It
holds the lock if no other file there is fresh. Of two that start together, at least one sees the
other. This needs only a listing that shows every finished write, which HDFS, S3, ABFS and GCS give.
"""

import random
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Protocol

from cqrspark.errors import DataError, first_line
from cqrspark.redaction import redact
from cqrspark.warning import warn

# A lease ends when its holder has been silent for this long, so that a killed run's does not last.
SECONDS = 120
# Two contenders can both step back. So each tries so many times, with a random wait of up to so
# many seconds between its tries.
_TRIES, _MAX_BACKOFF_SECONDS = 4, 0.5
# A holder renews so many times within `SECONDS`, so that a few renewals may fail.
_RENEWALS = 6
# A run that waits for the lease asks so many times within `SECONDS`.
_POLLS = 24
# A change first renews a lease that is older than `SECONDS` over this, to have time to finish.
_CONFIRM_DIVISOR = 2
# A holder is sure of its lease for this share of `SECONDS`. After that it has to claim it again.
_CERTAIN_SHARE = 0.9


def busy(path: str, hint: str = "") -> DataError:
    """Return the error for a path that another run has locked. `hint` ends its message."""
    return DataError(f"Another run is writing {redact(path)}. Run again when it has ended.{hint}")


class Store(Protocol):
    """The file operations that a lease needs."""

    def touch(self, path: str) -> None:
        """Write a file anew, making its folder, so that its time is the store's present."""

    def remove(self, path: str) -> None:
        """Remove a file or an empty folder, if it is there."""

    def modified(self, folder: str) -> dict[str, float]:
        """Return when each of the folder's entries was written, in seconds on the store's clock.

        If `folder` is itself a file, its name is "".
        """


class Lease:
    """One contender's claim to be the only writer of `target`, kept as a file in `folder`."""

    def __init__(self, store: Store, target: str, folder: str) -> None:
        self._store, self._target, self._name = store, target, uuid.uuid4().hex
        self._folder = folder
        self._own = f"{self._folder}/{self._name}"
        self._renewed, self._is_lost, self._renewing = 0.0, False, threading.Lock()

    @contextmanager
    def held(self, wait: bool) -> Iterator[None]:
        """Hold the lease during a block, while a thread renews it.

        If another run holds it, this waits with `wait`, and otherwise raises a `DataError`.
        """
        self._acquire(wait)
        released = threading.Event()

        def keep_fresh() -> None:
            while not released.wait(SECONDS / _RENEWALS):
                with suppress(Exception):  # The store may be back before the lease ends.
                    self._renew()

        holder = threading.Thread(target=keep_fresh, daemon=True)
        holder.start()
        try:
            yield
        finally:
            released.set()
            holder.join()
            with suppress(Exception):  # A lease that is left behind ends by itself.
                self._store.remove(self._own)
                self._store.remove(self._folder)

    def confirm(self) -> None:
        """Raise a `DataError` if the lease is lost.

        Call it before each change, since a holder that was cut off may have been replaced.
        """
        if self._is_lost or time.time() - self._renewed > SECONDS / _CONFIRM_DIVISOR:
            self._renew()

    def _acquire(self, wait: bool) -> None:
        if self._take():
            return
        hint = f" If it was killed, its lock ends within {SECONDS} s."
        if not wait:
            raise busy(self._target, hint)
        warn(f"Waiting for another run that is writing this table.{hint}")
        while not self._take():
            time.sleep(SECONDS / _POLLS)

    def _take(self) -> bool:
        try:
            if (written := self._store.modified(self._folder).get("")) is not None:
                # Earlier releases kept one file in the folder's place.
                if time.time() - written < SECONDS:
                    return False
                self._store.remove(self._folder)
            for _ in range(_TRIES):
                if self._claim():
                    return True
                self._store.remove(self._own)
                time.sleep(random.SystemRandom().uniform(0, _MAX_BACKOFF_SECONDS))
        except Exception as error:
            raise DataError(redact(f"Cannot write {self._target}: {first_line(error)}.")) from None
        return False

    def _claim(self) -> bool:
        started = time.time()
        self._store.touch(self._own)
        others = self._store.modified(self._folder)
        now = others.pop(self._name)
        if any(now - written < SECONDS for written in others.values()):
            return False
        for name in others:
            self._store.remove(f"{self._folder}/{name}")
        self._renewed = started
        return True

    def _renew(self) -> None:
        with self._renewing:
            started, certain_until = time.time(), self._renewed + _CERTAIN_SHARE * SECONDS
            if self._is_lost:
                pass
            elif started < certain_until:
                self._store.touch(self._own)
                # If that write hung, it may have brought back a file that a successor removed.
                self._renewed, self._is_lost = started, time.time() > certain_until
            else:  # A successor removes this run's file before it changes anything.
                is_there = self._name in self._store.modified(self._folder)
                self._is_lost = not (is_there and self._claim())
        if self._is_lost:
            raise DataError(
                f"This run was paused or cut off until its lock on {redact(self._target)} ended, "
                "and another run may have taken over. Run it again."
            )

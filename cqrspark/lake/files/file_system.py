"""The few file operations that safe writes need, and their form on local disk."""

import os
import re
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path

from cqrspark.errors import DataError
from cqrspark.lake.files.lease import Lease, busy
from cqrspark.lake.files.local_lock import LocalStore, system_lock


def has_scheme(path: str) -> bool:
    """Whether the path is a URI, such as s3a://lake/orders. A Windows drive is no scheme."""
    return bool(re.match(r"[A-Za-z][\w+.-]+:/", path))


def local_path(path: str) -> str | None:
    """Return the real path on this machine of a bare path or a file: URI, and else None."""
    if has_scheme(path) and not path.startswith("file:"):
        return None
    bare = re.sub(r"^file:(//(?=/))?(/(?=[A-Za-z]:/))?", "", path)
    # Paths are split and compared at forward slashes, which Windows takes too.
    return os.path.realpath(os.path.expanduser(bare)).replace(os.path.sep, "/")


def unglobbed(path: str) -> str:
    """Return a pattern that matches only this path, since Spark's readers take paths as globs."""
    return re.sub(r"([\\\[\]{}*?])", r"\\\1", path)


def sibling(path: str, suffix: str) -> str:
    """Return the path of `.NAME.cqrspark-SUFFIX` beside `path`, which Spark's listings skip."""
    parent, _, name = path.rpartition("/")
    return f"{parent}/.{name}.cqrspark-{suffix}"


def below(root: str, name: str) -> str:
    """Join a relative name to `root`. The name "" stands for `root` itself."""
    return f"{root}/{name}" if name else root


def overlap(first: str, second: str) -> bool:
    """Whether one qualified path is, contains or lies inside the other."""
    first, second = first.rstrip("/") + "/", second.rstrip("/") + "/"
    return first.startswith(second) or second.startswith(first)


class Files(ABC):
    """A file system, whose methods take the qualified paths that `locating.locate` gives.

    While it holds a lease, it checks that the lease still stands before each change.
    """

    @abstractmethod
    def exists(self, path: str) -> bool:
        """Whether there is a file or a directory at the path."""

    @abstractmethod
    def listing(self, path: str) -> Iterator[tuple[str, int]]:
        """Yield the name and the size in bytes of each file below `path`, at any depth.

        Names are relative to `path`. If that is itself a file, its name is "".
        """

    @abstractmethod
    def read(self, path: str) -> bytes:
        """Return a file's bytes."""

    @abstractmethod
    def create(self, path: str, data: bytes) -> None:
        """Write a file over any earlier one, making its parents. It may be seen half written."""

    @abstractmethod
    def move(self, source: str, target: str) -> None:
        """Rename to a path that does not exist, making its parents."""

    @abstractmethod
    def delete(self, path: str) -> None:
        """Remove a file or a tree, if it is there."""

    @abstractmethod
    def lock(self, path: str) -> AbstractContextManager[None]:
        """Be the only writer of `path`, or raise. A killed writer's lock does not last."""

    def walk(self, path: str) -> Iterator[str]:
        """Yield the names that `listing` gives, without their sizes."""
        return (name for name, _ in self.listing(path))

    def for_spark(self, path: str) -> str:
        """Return the path as Spark's readers and writers have to be given it."""
        return path

    def publish(self, path: str, data: bytes) -> None:
        """Create a file that is never seen half written, where renames are atomic."""
        draft = sibling(path, uuid.uuid4().hex)
        try:
            self.create(draft, data)
            self.replace(draft, path)
        finally:
            self.delete(draft)

    def replace(self, source: str, target: str) -> None:
        """Rename a file over any earlier one. Only on local disk is that one step."""
        self.delete(target)
        self.move(source, target)

    @cached_property
    def _leases(self) -> list[Lease]:
        return []

    @contextmanager
    def _holding(self, lease: Lease, wait: bool) -> Iterator[None]:
        with lease.held(wait):
            self._leases.append(lease)
            try:
                yield
            finally:
                self._leases.remove(lease)

    def _confirm_leases(self) -> None:
        for lease in self._leases:
            lease.confirm()


class LocalFiles(Files):
    """Files on this machine's disk."""

    def exists(self, path: str) -> bool:
        return os.path.lexists(path)

    def listing(self, path: str) -> Iterator[tuple[str, int]]:
        if os.path.isfile(path):
            yield "", os.path.getsize(path)
        for folder, _, names in os.walk(path):
            for file in (Path(folder, name) for name in names):
                with suppress(FileNotFoundError):  # A writer may be tidying it away.
                    yield file.relative_to(path).as_posix(), file.lstat().st_size

    def read(self, path: str) -> bytes:
        return Path(path).read_bytes()

    def create(self, path: str, data: bytes) -> None:
        self._confirm_leases()
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(path, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())

    def move(self, source: str, target: str) -> None:
        self._confirm_leases()
        os.makedirs(os.path.dirname(target), exist_ok=True)
        os.rename(source, target)

    def replace(self, source: str, target: str) -> None:
        # Hadoop would hold the new file to the old one's checksum.
        folder, name = os.path.split(target)
        self.delete(f"{folder}/.{name}.crc")
        os.replace(source, target)

    def delete(self, path: str) -> None:
        self._confirm_leases()
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        elif self.exists(path):
            os.remove(path)

    @contextmanager
    def lock(self, path: str) -> Iterator[None]:
        with ExitStack() as held:
            try:
                os.makedirs(os.path.dirname(path), exist_ok=True)
                is_locked = held.enter_context(system_lock(sibling(path, "lock")))
            except BlockingIOError:
                raise busy(path) from None
            except OSError as error:
                message = f"Cannot write {path}: {error.strerror}. Use another path."
                raise DataError(message) from error
            if not is_locked:
                lease = Lease(LocalStore(), path, sibling(path, "lease"))
                held.enter_context(self._holding(lease, wait=False))
            yield

    def for_spark(self, path: str) -> str:
        return f"file:{path}"


class MountedFiles(LocalFiles):
    """Spark's storage, seen on this machine's disk, as a Databricks volume is.

    Spark gets the bare path: with `file:` it would look on each executor's own disk.
    """

    def for_spark(self, path: str) -> str:
        return path

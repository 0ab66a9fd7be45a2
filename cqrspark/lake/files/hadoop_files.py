"""Files on HDFS, S3 and every other file system that Spark's JVM reaches."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

from cqrspark.lake.files.file_system import Files, sibling
from cqrspark.lake.files.lease import Lease
from cqrspark.redaction import redact


class HadoopFiles(Files):
    """A Hadoop `FileSystem`, reached through the JVM. It is also its own leases' `Store`."""

    def __init__(self, jvm: Any, file_system: Any) -> None:
        self._jvm, self._fs, self._path = jvm, file_system, jvm.org.apache.hadoop.fs.Path

    def exists(self, path: str) -> bool:
        return self._fs.exists(self._path(path))

    def listing(self, path: str) -> Iterator[tuple[str, int]]:
        for name, status in self._entries(path):
            if status.isFile():
                yield name, status.getLen()
            else:
                yield from ((f"{name}/{n}", size) for n, size in self.listing(f"{path}/{name}"))

    def read(self, path: str) -> bytes:
        stream = self._fs.open(self._path(path))
        try:
            return bytes(self._jvm.org.apache.commons.io.IOUtils.toByteArray(stream))
        finally:
            stream.close()

    def create(self, path: str, data: bytes) -> None:
        self._confirm_leases()
        stream = self._fs.create(self._path(path), True)
        try:
            stream.write(bytearray(data))
        finally:
            stream.close()

    def move(self, source: str, target: str) -> None:
        self._confirm_leases()
        self._fs.mkdirs(self._path(target).getParent())
        if self.exists(target) or not self._fs.rename(self._path(source), self._path(target)):
            raise OSError(f"Could not rename {redact(source)} to {redact(target)}")

    def delete(self, path: str) -> None:
        self._confirm_leases()
        if self.exists(path) and not self._fs.delete(self._path(path), True) and self.exists(path):
            raise OSError(f"Could not delete {redact(path)}")

    def lock(self, path: str, wait: bool = False) -> AbstractContextManager[None]:
        """Hold a lease on `path`. With `wait`, wait for another holder instead of raising."""
        return self._holding(Lease(self, path, sibling(path, "lock")), wait)

    def touch(self, path: str) -> None:
        self._fs.create(self._path(path), True).close()

    def remove(self, path: str) -> None:
        self._fs.delete(self._path(path), False)

    def modified(self, folder: str) -> dict[str, float]:
        return {name: status.getModificationTime() / 1000 for name, status in self._entries(folder)}

    def _entries(self, path: str) -> Iterator[tuple[str, Any]]:
        try:
            own = self._fs.getFileStatus(self._path(path)) if self.exists(path) else None
            inside = self._fs.listStatus(self._path(path)) if own and not own.isFile() else ()
        except Exception as error:
            if "FileNotFoundException" not in str(error):  # A writer may be tidying it away.
                raise
            return
        if own and own.isFile():
            yield "", own
        yield from ((status.getPath().getName(), status) for status in inside)

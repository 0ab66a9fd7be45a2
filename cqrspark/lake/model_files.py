"""The files in a model's directory, whether or not a file system reaches it."""

from dataclasses import dataclass
from typing import Any

from cqrspark.lake.files import remote_files
from cqrspark.lake.files.file_system import Files, below


@dataclass(frozen=True)
class ModelFiles:
    """Reads and writes whole files by their names in one directory.

    Spark Connect cannot name, rename or delete a file. There each "file" is a directory of one text
    file, and one that is removed is left empty, which Spark does not list.

    Attributes:
        spark: The session, or None if the path is local and there is none.
        files: The file system, or None where only Spark's readers and writers reach.
        path: The directory's qualified path.
    """

    spark: Any
    files: Files | None
    path: str

    def folder(self, name: str) -> "ModelFiles":
        """Return the files of a directory inside this one."""
        return ModelFiles(self.spark, self.files, f"{self.path}/{name}")

    def names(self) -> set[str]:
        """Return the names in the directory that hold a finished, visible file."""
        if self.files:
            files = list(self.files.walk(self.path))
        else:
            folder = "/" + self.path.rpartition("/")[2] + "/"
            found = remote_files.names(self.spark, self.path) or []
            files = [name.rpartition(folder)[2] for name in found]
        return {name.split("/")[0] for name in files if _visible(name)}

    def read(self, name: str) -> bytes:
        """Return the bytes of a file, or of the first part of a directory that Spark wrote."""
        path = f"{self.path}/{name}"
        if self.files is None:
            return remote_files.read(self.spark, path)
        part = min(filter(_visible, self.files.walk(path)))
        return self.files.read(below(path, part))

    def write(self, name: str, data: bytes) -> None:
        """Write a file over any earlier one."""
        path = f"{self.path}/{name}"
        if self.files is None:
            remote_files.write(self.spark, path, data)
            return
        if next(self.files.walk(path), ""):  # Spark Connect has left a directory in its place.
            self.files.delete(path)
        self.files.publish(path, data)

    def remove(self, name: str) -> None:
        """Remove a file, if it is there."""
        if self.files:
            self.files.delete(f"{self.path}/{name}")
        else:
            remote_files.clear(self.spark, f"{self.path}/{name}")


def _visible(name: str) -> bool:
    return not any(part.startswith((".", "_")) for part in name.split("/"))

"""Real files that fail at the k-th operation, as SQLite's tests have them."""

import os
from contextlib import contextmanager
from itertools import count
from operator import itemgetter
from pathlib import Path

from cqrspark.lake.files.file_system import Files, LocalFiles


class Killed(BaseException):
    pass


class FaultyFiles(LocalFiles):
    """Each change to one file or directory is an operation, and so is half a file's bytes.

    With `killed`, no operation works after the failing one. Otherwise that one alone raises.
    With `copying`, a rename copies each file and then deletes each: "late" once all are copied,
    and "early" as it goes, as S3A does.
    """

    def __init__(self, fail_at=None, killed=True, copying=None, before=None):
        self.fail_at, self.killed, self.copying, self.before = fail_at, killed, copying, before
        self.operations, self.failed, self.deleted = count(), False, []

    def _operation(self):
        number = next(self.operations)
        if self.before:
            self.before(number)
        if number == self.fail_at or (self.failed and self.killed):
            self.failed = True
            raise Killed if self.killed else OSError("Input/output error")

    def create(self, path, data):
        self._operation()
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(path, "wb", buffering=0) as file:
            for half in (data[: len(data) // 2], data[len(data) // 2 :]):
                self._operation()
                file.write(half)

    def move(self, source, target):
        if not self.copying:
            self._operation()
            return super().move(source, target)
        if self.exists(target):
            raise FileExistsError(target)
        if os.path.isdir(source):
            self._operation()
            os.makedirs(target)
        for name in sorted(self.walk(source)):
            self.create(str(Path(target, name)), Path(source, name).read_bytes())
            if self.copying == "early":
                self._remove(Path(source, name))
        return self._remove(Path(source))

    def replace(self, source, target):
        if self.copying:
            return Files.replace(self, source, target)
        self._operation()
        return os.replace(source, target)

    def delete(self, path):
        self.deleted.append(path)
        self._remove(Path(path))

    def _remove(self, path):
        for child in sorted(path.iterdir(), reverse=True) if path.is_dir() else ():
            self._remove(child)
        if path.exists():
            self._operation()
            (path.rmdir if path.is_dir() else path.unlink)()

    @contextmanager
    def lock(self, path):
        yield


def snapshot(folder):
    """Every file's bytes, and None for each directory."""
    state, start = {}, len(str(folder)) + 1
    for parent, directories, names in os.walk(folder):
        state.update({f"{parent}/{name}"[start:]: None for name in directories})
        for name in names:
            with open(f"{parent}/{name}", "rb", buffering=0) as file:
                state[file.name[start:]] = file.read()
    return state


def restore(folder, state):
    """Make the folder hold `state`. Only what differs is touched, since tests do this so often."""
    folder.mkdir(exist_ok=True)
    found = snapshot(folder)
    wanted = {str(parent): None for name in state for parent in Path(name).parents[:-1]} | state
    for name, data in sorted(found.items() - wanted.items(), key=itemgetter(0), reverse=True):
        (os.rmdir if data is None else os.unlink)(folder / name)
    for name, data in sorted(wanted.items() - found.items(), key=itemgetter(0)):
        (folder / name).mkdir() if data is None else (folder / name).write_bytes(data)


def at_every_operation(folder, state, work, **faults):
    """Runs `work` from `state` with each operation failing in turn, and yields after each."""
    for fail_at in count():
        restore(folder, state)
        files = FaultyFiles(fail_at, **faults)
        try:
            work(files)
        except (Killed, OSError):
            if not files.failed:
                raise
        if not files.failed:
            return
        yield fail_at

"""The earlier models that a directory keeps, each as a copy of its file.

    versions/N-ID.json    the model with this id; N counts them in the order of their first save

A model is copied here just before another takes its place, so a killed save loses none.
"""

import re
from collections.abc import Collection

from cqrspark.lake.model_files import ModelFiles
from cqrspark.saved import model_format

FOLDER = "versions"
_NAME = re.compile(r"(?P<number>\d+)-(?P<id>[0-9a-f]{12})\.json")


class KeptVersions:
    """The copies in one model's directory, as they were when it was listed.

    Args:
        directory: The model's directory.
        entries: Its names. Without the folder among them, no listing is needed.
    """

    def __init__(self, directory: ModelFiles, entries: Collection[str]) -> None:
        self._folder = directory.folder(FOLDER)
        names = self._folder.names() if FOLDER in entries else ()
        found = sorted(filter(None, map(_NAME.fullmatch, names)), key=lambda m: int(m["number"]))
        self._names = {match["id"]: match[0] for match in found}
        self._last_number = int(found[-1]["number"]) if found else 0

    def ids(self, current: str | None = None) -> list[str]:
        """Return the ids, oldest first. `current` comes last, unless it has a copy here too."""
        return [*dict.fromkeys([*self._names, *filter(None, [current])])]

    def read(self, version: str) -> bytes:
        """Return the file of one of the `ids`."""
        return self._folder.read(self._names[version])

    def add(self, version: str, data: bytes) -> None:
        """Keep a copy. An earlier one is written again, since a kill may have cut it short."""
        if version not in self._names:
            self._last_number += 1
            self._names[version] = f"{self._last_number:06d}-{version}.json"
        self._folder.write(self._names[version], data)

    def prune(self, keep: int, current: str, replaced: str | None) -> None:
        """Remove the oldest copies, until `keep` versions are left with the `current` one.

        The one that it `replaced` goes last, since a rollback returns to that.
        """
        others = sorted(self._names.keys() - {current}, key=self.ids().index)
        others.sort(key=lambda version: version == replaced)
        for version in others[: max(len(others) + 1 - keep, 0)]:
            self._folder.remove(self._names.pop(version))


def with_old_kept(
    data: bytes, old: bytes, kept: KeptVersions, keep: int | None
) -> tuple[bytes, int]:
    """Keep a copy of the `old` file. Return the new file, and how many versions are to stay.

    A version that comes back still names what it first replaced, so that a second rollback goes
    further back.
    """
    new, current = model_format.header(data), model_format.header(old)
    assert new
    was = current and current.id
    keep, replaces = keep or len(kept.ids(was)), was
    if current and was == new.id:
        replaces = current.replaces
    elif new.id in kept.ids():
        replaces = (first := model_format.header(kept.read(str(new.id)))) and first.replaces
    if was and was != new.id and keep > 1:
        kept.add(was, old)
    return model_format.replacing(data, replaces), keep

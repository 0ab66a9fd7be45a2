"""What a swap is about to move, and what that says of the files found after a crash."""

import json
from dataclasses import asdict, dataclass

# This maps the names of files below a directory to their bytes. The name "" is a file by itself.
Sizes = dict[str, int]


def holds_rows(name: str) -> bool:
    """Whether Spark would read this file. It skips markers, checksums and work in progress."""
    return not any(
        part.startswith(".") or (part.startswith("_") and "=" not in part)
        for part in name.split("/")
    )


@dataclass(frozen=True)
class Journal:
    """The record of a swap, which is written before its first rename.

    Attributes:
        removed: The paths that leave the target, relative to it. The path "" is the whole target.
        added: The paths that move in from the staged folder, in the same form.
        old: The files at the `removed` paths.
        new: The files at the `added` paths.
        staged: The name of the folder with the new files.
    """

    removed: list[str]
    added: list[str]
    old: Sizes
    new: Sizes
    staged: str = "new"

    def dumps(self) -> bytes:
        """Return the journal as JSON."""
        return json.dumps(asdict(self)).encode()

    @classmethod
    def loads(cls, data: bytes, there: Sizes, taken_out: Sizes, staged: Sizes) -> "Journal | None":
        """Read a journal, or return None if it was cut short.

        A journal of version 0.1 has no sizes, so they are taken from the files that are found.

        Args:
            data: The journal's bytes.
            there: The files in the target now.
            taken_out: The files in the work directory's `old`.
            staged: The files in its `new`.
        """
        try:
            plan = json.loads(data)
            removed, added = plan["removed"], plan["added"]
        except (ValueError, KeyError, TypeError):
            return None
        if "old" in plan:
            return cls(removed, added, plan["old"], plan["new"], plan.get("staged", "new"))

        def largest(names: list[str], moved: Sizes) -> Sizes:
            return {name: max(there.get(name, 0), moved.get(name, 0)) for name in names}

        if added != [""]:
            return cls(removed, added, largest(removed, taken_out), largest(added, staged))
        if not staged and ("" in there or "_SUCCESS" in there) and there.keys() - taken_out.keys():
            return cls([], [], {}, {})  # The last rename had ended, which leaves nothing to undo.
        if "" in taken_out and not staged:
            return cls(removed, added, taken_out, there if "" in there else {})
        old = largest([*taken_out], taken_out) if taken_out else there if removed else {}
        return cls(removed, added, old, staged)

    def strangers(self, there: Sizes) -> list[str]:
        """Return the files with rows that someone else has put where this swap replaces all."""
        folders = {name.rpartition("/")[0] for name in self.removed}
        return sorted(
            name
            for name in filter(holds_rows, there.keys() - self.old.keys() - self.new.keys())
            if self.added == [""] or name.rpartition("/")[0] in folders
        )

    def is_done(self, there: Sizes) -> bool:
        """Whether the target holds every new file whole, and none that they replace."""
        return all(there.get(name) == size for name, size in self.new.items()) and not any(
            map(holds_rows, there.keys() & (self.old.keys() - self.new.keys()))
        )

"""Changing a directory by several renames that all happen or are all undone.

New files are written to a work directory beside the target. A journal of the planned renames is
published there before the first one, and removing it is the commit. Whoever finds a journal,
holding the target's lock, undoes its renames.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from cqrspark.lake.files import Files, sibling
from cqrspark.progress import log


class Swap:
    def __init__(self, files: Files, target: str) -> None:
        self.files, self.target, self.work = files, target, sibling(target, "work")
        self.staged, self._journal = f"{self.work}/new", f"{self.work}/journal.json"

    @contextmanager
    def begin(self) -> Iterator["Swap"]:
        with self.files.lock(self.target):
            self._clean_up()
            try:
                yield self
            finally:
                self._clean_up()

    def recover(self) -> None:
        """Before a read: undo a swap that a killed run left halfway."""
        if self.files.exists(self._journal):
            with self.begin():
                pass

    def commit(self, removed: Sequence[str], added: Sequence[str]) -> None:
        """Take paths out of the target, and move staged ones in. "" is the whole of either."""
        plan = json.dumps({"removed": list(removed), "added": list(added)})
        self.files.publish(self._journal, plan.encode())
        for source, destination in self._moves(removed, added):
            self.files.move(source, destination)
        self.files.delete(self._journal)

    def _moves(self, removed: Sequence[str], added: Sequence[str]) -> list[tuple[str, str]]:
        def below(root: str, name: str) -> str:
            return f"{root}/{name}" if name else root

        out = [(below(self.target, name), below(f"{self.work}/old", name)) for name in removed]
        return out + [(below(self.staged, name), below(self.target, name)) for name in added]

    def _clean_up(self) -> None:
        if self.files.exists(self._journal):
            log.warning("Restoring the earlier output: a write was interrupted")
            plan = json.loads(self.files.read(self._journal))
            for source, destination in reversed(self._moves(plan["removed"], plan["added"])):
                if self.files.exists(destination) and not self.files.exists(source):
                    self.files.move(destination, source)
            self.files.delete(self._journal)
        self.files.delete(self.work)

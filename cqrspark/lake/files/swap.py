"""Changing a directory by several renames that all happen or are all undone.

    .NAME.cqrspark-work/new-ID        the new files, written whole before any rename
                        journal.json  every file that is about to move, with its size
                        old           the files taken out of the target
                        aside         stray copies that an undo took out of the target
                        settled       the journal, renamed once the target is whole

Whoever finds a journal that is not settled, holding the target's lock, puts the old files back.
A rename may copy and then delete, and so stop halfway through a directory or a file. An undo
therefore goes by what each place holds, and never deletes. Only a writer deletes, once settled.
"""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from cqrspark.errors import DataError, first_line
from cqrspark.lake.files.file_system import Files, below, sibling
from cqrspark.lake.files.journal import Journal, Sizes, holds_rows
from cqrspark.redaction import redact
from cqrspark.warning import warn


def journal_of(target: str) -> str:
    """Return the path of the journal of a swap of `target`."""
    return f"{sibling(target, 'work')}/journal.json"


def interrupted(target: str, problem: str) -> DataError:
    """Return the error for a swap that cannot be undone. `problem` is a clause that says why."""
    work = sibling(target, "work")
    return DataError(
        redact(
            f"A write to {target} was interrupted, and {problem}. Nothing was deleted. The old "
            f"rows are in {work}/old and the new rows in {work}/new*, except for files that are in "
            f"{target} itself. Put the files that you want into {target}, then delete {work}."
        )
    )


class Swap:
    """One change to a file or a directory. Inside `begin`, write to `staged` and then `commit`.

    Attributes:
        files: The file system.
        target: The qualified path that is changed.
        work: The work directory beside it.
        staged: The path in `work` to which the caller writes the new files.
    """

    def __init__(self, files: Files, target: str) -> None:
        self.files, self.target, self.work = files, target, sibling(target, "work")
        # The folder has its own name, since a run that has lost the lock may still have tasks that
        # write.
        self.staged, self._old = f"{self.work}/new-{uuid.uuid4().hex[:8]}", f"{self.work}/old"
        self._journal, self._settled = journal_of(target), f"{self.work}/settled"

    @contextmanager
    def begin(self) -> Iterator["Swap"]:
        """Hold the target's lock during a block. Before and after it, undo any unfinished swap."""
        with self.files.lock(self.target):
            self._clean_up()
            try:
                yield self
            except BaseException:
                self._clean_up()
                raise
            try:
                self._clean_up()
            except Exception as error:  # To report a failure now would invite a second append.
                cause = redact(first_line(error))
                warn(f"The write is complete, but its old files are left over: {cause}")

    def recover(self) -> None:
        """Undo a swap that a killed run left halfway. Call it before a read."""
        if self._is_unsettled():
            with self.files.lock(self.target):
                self._settle()

    def commit(self, removed: Sequence[str], added: Sequence[str]) -> None:
        """Take paths out of the target, and move staged ones in. "" is the whole of either."""
        old, new = self._sizes(self.target, removed), self._sizes(self.staged, added)
        journal = Journal(list(removed), list(added), old, new, self.staged.rpartition("/")[2])
        self.files.publish(self._journal, journal.dumps())
        for name in removed:
            self.files.move(below(self.target, name), below(self._old, name))
        for name in added:
            self.files.move(below(self.staged, name), below(self.target, name))
        if not journal.is_done(self._sizes(self.target)):
            raise DataError(
                f"Another program changed {redact(self.target)} during this write. Run it again."
            )
        self.files.move(self._journal, self._settled)

    def _sizes(self, root: str, names: Sequence[str] = ("",)) -> Sizes:
        found = dict(self.files.listing(root)) if names else {}
        return found if "" in names else {name: found[name] for name in names}

    def _clean_up(self) -> None:
        self._settle()
        # The mark goes last, or what is left would pass for an unsettled swap.
        for path in (self._journal, self._old, self.work):
            self.files.delete(path)

    def _is_unsettled(self) -> bool:
        if not self.files.exists(self.work) or self.files.exists(self._settled):
            return False
        return self.files.exists(self._journal) or self._is_only_copy()

    def _is_only_copy(self) -> bool:
        """Whether old rows without a journal may be needed. Version 0.1 deleted it to commit."""
        old, staged, target = (
            any(map(holds_rows, self.files.walk(path)))
            for path in (self._old, f"{self.work}/new", self.target)
        )
        return old and (staged or not target)

    def _settle(self) -> None:
        if not self._is_unsettled():
            return
        there, taken_out, staged = map(self._sizes, (self.target, self._old, f"{self.work}/new"))
        data = self.files.read(self._journal) if self.files.exists(self._journal) else b""
        if journal := Journal.loads(data, there, taken_out, staged):
            self._undo(journal, there, taken_out)
        elif any(map(holds_rows, taken_out)):
            raise interrupted(self.target, "its journal is missing or damaged")
        self.files.move(self._journal, self._settled)

    def _undo(self, journal: Journal, there: Sizes, taken_out: Sizes) -> None:
        displaced = {name for name, size in journal.old.items() if taken_out.get(name) == size}
        in_place = {name for name, size in journal.old.items() if there.get(name) == size}
        if any(map(holds_rows, journal.old.keys() - displaced - in_place)):
            if journal.is_done(there):
                return
            raise interrupted(self.target, "some files of both versions are missing")
        is_first = not journal.removed and journal.added == [""]
        if is_first or any(map(holds_rows, displaced | (there.keys() & journal.new.keys()))):
            for name in journal.strangers(there) or self._foreign_file(journal, there):
                raise interrupted(self.target, f"it has since been given the file {name}")

        warn("Restoring the earlier output: a write was interrupted.")
        is_ours = there.keys() <= journal.old.keys() | journal.new.keys()
        if journal.added == [""] and displaced == journal.old.keys() and is_ours:
            # Where renames are atomic, other readers then never see half a table.
            leaving, returning = [""] if self.files.exists(self.target) else [], journal.removed
        else:
            returning = sorted(displaced - (in_place - journal.new.keys()))
            leaving = sorted(there.keys() & {*(journal.new.keys() - in_place), *returning})
        for name in leaving:
            home = below(f"{self.work}/{journal.staged}", name)
            if self.files.exists(home) or not (name in journal.new or name in journal.added):
                home = below(f"{self.work}/aside/{uuid.uuid4().hex}", name)
            self.files.move(below(self.target, name), home)
        for name in returning:
            if self.files.exists(below(self._old, name)):
                self.files.move(below(self._old, name), below(self.target, name))

    def _foreign_file(self, journal: Journal, there: Sizes) -> list[str]:
        """Return the target's name in a list, if it is one file that someone else wrote.

        Such a target has the same name whoever wrote it, so its bytes decide.
        """
        if "" not in there or there[""] in (journal.new.get(""), journal.old.get("")):
            return []
        found = self.files.read(self.target)
        ours = filter(lambda p: "" in self._sizes(p), (self._old, f"{self.work}/{journal.staged}"))
        is_copy = any(self.files.read(path).startswith(found) for path in ours)
        return [] if is_copy else [self.target.rpartition("/")[2]]

"""A crash at every file operation of a swap, and at every one of its recovery."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pytest

from cqrspark import DataError
from cqrspark.lake import read_table, write_table
from cqrspark.lake.files.file_system import LocalFiles, below
from cqrspark.lake.files.journal import holds_rows
from cqrspark.lake.files.swap import Swap
from tests.lake.files.faulty_files import FaultyFiles, Killed, at_every_operation, restore, snapshot

WORK = ".out.cqrspark-work"


@dataclass
class Write:
    old: dict
    staged: dict
    removed: list
    added: list

    @property
    def state(self):
        return {below("out", name): data for name, data in self.old.items()}

    @property
    def versions(self):
        kept = {} if self.added == [""] else self.old
        kept = {name: data for name, data in kept.items() if name not in self.removed}
        return [rows_in(self.old), rows_in({**kept, **self.staged})]

    def run(self, files, folder):
        with Swap(files, f"{folder}/out").begin() as swap:
            for name, data in self.staged.items():
                files.create(below(swap.staged, name), data)
            swap.commit(self.removed, self.added)


def parts(*names):
    return {name: f"the rows of {name}".encode() for name in names}


DAYS = parts("day=1/a", "day=1/b", "day=2/c")
WRITES = {
    "first": Write({}, parts("c", "d", "_SUCCESS"), [], [""]),
    "overwrite": Write(parts("a", "b", "_SUCCESS"), parts("c", "d", "_SUCCESS"), [""], [""]),
    "partitions": Write(
        DAYS, parts("day=1/d", "day=3/e"), ["day=1/a", "day=1/b"], ["day=1/d", "day=3/e"]
    ),
    "append": Write(DAYS, parts("day=2/d", "day=3/e"), [], ["day=2/d", "day=3/e"]),
    "one file": Write({"": b"old,rows"}, {"": b"new,rows"}, [""], [""]),
}
RENAMES = [None, "late", "early"]


def rows_in(files):
    return {name: data for name, data in files.items() if data is not None and holds_rows(name)}


def table(folder):
    out = folder / "out"
    return {"": out.read_bytes()} if out.is_file() else rows_in(snapshot(out))


def appear(folder, what):
    """The target comes back: as a scheduler makes it, or with the rows of another program."""
    out = folder / "out"
    if what and not out.is_file():
        out.mkdir(exist_ok=True)
        if what != "empty" and not (out / what).exists():
            (out / what).parent.mkdir(exist_ok=True)
            (out / what).write_bytes(b"foreign")


def read(files, folder):
    Swap(files, f"{folder}/out").recover()
    assert not files.deleted


def start_writing(files, folder):
    with Swap(files, f"{folder}/out").begin():
        pass


def assert_recovers(folder, write, copying):
    read(FaultyFiles(copying=copying), folder)
    found = table(folder)
    assert found in write.versions
    start_writing(FaultyFiles(copying=copying), folder)
    assert table(folder) == found
    assert not (folder / WORK).exists()


def crashes(folder, write, **faults):
    return at_every_operation(folder, write.state, lambda f: write.run(f, folder), **faults)


@pytest.mark.parametrize("copying", RENAMES)
@pytest.mark.parametrize("name", WRITES)
def test_a_crash_anywhere_leaves_old_or_new_rows(tmp_path, record_property, name, copying):
    write, points, outcomes, seen = WRITES[name], 0, [], []
    for killed in (True, False):
        for _ in crashes(tmp_path, write, killed=killed, copying=copying):
            points, state = points + 1, snapshot(tmp_path)
            assert killed or table(tmp_path) in write.versions
            if state in seen:  # Recovery goes by the files alone, so it would do the same again.
                continue
            seen.append(state)
            for what in (None, "empty") if name == "one file" else ("_SUCCESS", "empty", None):
                restore(tmp_path, state)
                appear(tmp_path, what)
                assert_recovers(tmp_path, write, copying)
            outcomes += [write.versions.index(table(tmp_path))] * killed
    assert outcomes == sorted(outcomes) and set(outcomes) == {0, 1}  # one moment commits
    record_property("crash_points", points)


@pytest.mark.slow
@pytest.mark.parametrize("copying", RENAMES)
@pytest.mark.parametrize("name", WRITES)
def test_a_crash_of_the_recovery_too(tmp_path, record_property, name, copying):
    write, points = WRITES[name], 0
    for state in [snapshot(tmp_path) for _ in crashes(tmp_path, write, copying=copying)]:
        for what in (None, "empty"):
            restore(tmp_path, state)
            appear(tmp_path, what)
            for _ in at_every_operation(
                tmp_path, snapshot(tmp_path), lambda f: start_writing(f, tmp_path), copying=copying
            ):
                points += 1
                appear(tmp_path, what)
                assert_recovers(tmp_path, write, copying)
    assert points > 20
    record_property("crash_points", points)


def assert_whole_somewhere(folder, write):
    """The old rows, in the places that the message names."""
    places = [table(folder), rows_in(snapshot(folder / WORK / "old"))]
    assert all(any(p.get(name) == data for p in places) for name, data in write.versions[0].items())


@pytest.mark.parametrize("copying", RENAMES)
@pytest.mark.parametrize("name", ["overwrite", "partitions"])
def test_anothers_rows_are_neither_lost_nor_mixed_in(tmp_path, record_property, name, copying):
    write, stops, points = WRITES[name], 0, 0
    foreign = "day=1/z" if name == "partitions" else "z"
    for _ in crashes(tmp_path, write, copying=copying):
        points += 1
        was_whole = table(tmp_path) in write.versions
        appear(tmp_path, foreign)
        before = snapshot(tmp_path)
        try:
            start_writing(FaultyFiles(copying=copying), tmp_path)
        except DataError as error:
            stops += 1
            assert f"{WORK}/old" in str(error) and f"{WORK}/new" in str(error)
            assert snapshot(tmp_path) == before
            assert_whole_somewhere(tmp_path, write)
        else:
            assert was_whole
            assert table(tmp_path) in [{**v, foreign: b"foreign"} for v in write.versions]
    assert stops
    record_property("crash_points", points)


@pytest.mark.parametrize("copying", RENAMES)
@pytest.mark.parametrize("what", ["empty", "_SUCCESS"])
def test_the_target_may_appear_while_a_write_runs(tmp_path, copying, what):
    write = WRITES["overwrite"]
    for moment in list(crashes(tmp_path, write, copying=copying)):
        restore(tmp_path, write.state)
        files = FaultyFiles(
            copying=copying, before=lambda n, at=moment: n == at and appear(tmp_path, what)
        )
        with suppress(OSError):
            write.run(files, tmp_path)
        assert_recovers(tmp_path, write, copying)


def test_anothers_file_does_not_pass_for_half_a_copy(tmp_path):
    write = WRITES["one file"]
    next(k for k in crashes(tmp_path, write) if not (tmp_path / "out").exists())
    (tmp_path / "out").write_bytes(b"mine")
    with pytest.raises(DataError, match="has since been given the file out"):
        start_writing(FaultyFiles(), tmp_path)


def format_1_write(write, files, folder):
    """The operations of release 3ff03c6, up to the deletion of its work directory."""
    out, work = f"{folder}/out", f"{folder}/{WORK}"
    for name, data in write.staged.items():
        files.create(below(f"{work}/new", name), data)
    plan = {"removed": write.removed, "added": write.added}
    files.publish(f"{work}/journal.json", json.dumps(plan).encode())
    for name in write.removed:
        files.move(below(out, name), below(f"{work}/old", name))
    for name in write.added:
        files.move(below(f"{work}/new", name), below(out, name))
    files.delete(f"{work}/journal.json")
    files.delete(work)


@pytest.mark.parametrize("copying", RENAMES)
@pytest.mark.parametrize("name", WRITES)
def test_what_format_1_left_at_any_operation(tmp_path, record_property, name, copying):
    write, points = WRITES[name], 0
    for _ in at_every_operation(
        tmp_path, write.state, lambda f: format_1_write(write, f, tmp_path), copying=copying
    ):
        points, state = points + 1, snapshot(tmp_path)
        for what in (None, "empty"):
            restore(tmp_path, state)
            appear(tmp_path, what)
            before = snapshot(tmp_path)
            try:
                assert_recovers(tmp_path, write, copying)
            except DataError:
                # Its journal names no files, so half a directory cannot be told from a stranger's.
                assert copying and write.added == [""]
                assert snapshot(tmp_path) == before
    record_property("crash_points", points)


def test_old_rows_without_a_journal_are_kept(tmp_path):
    restore(tmp_path, {"out": None, f"{WORK}/old/a": b"rows", f"{WORK}/new/b": b"rows"})
    for attempt in (read, start_writing):
        with pytest.raises(DataError, match="journal is missing"):
            attempt(FaultyFiles(), tmp_path)


@pytest.mark.connect
@pytest.mark.parametrize("part", ["", "day=1"])
@pytest.mark.slow
def test_spark_reads_the_old_rows_after_a_kill_between_renames(spark, tmp_path, monkeypatch, part):
    out, rows = tmp_path / "out", spark.range(4).selectExpr("id", "1 day")
    write_table(rows, out, partition_by="day")

    def move(files, source, target, move=LocalFiles.move):
        if Path(target).name == "out":
            raise Killed
        move(files, source, target)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(LocalFiles, "move", move)
        write_table(rows.limit(1), out, mode="overwrite")
    out.mkdir()
    before = sorted(path.name for path in tmp_path.rglob("*.parquet"))
    assert read_table(spark, out / part).frame.count() == 4
    assert sorted(path.name for path in tmp_path.rglob("*.parquet")) == before


def test_a_write_during_which_another_program_removes_its_rows_fails(tmp_path):
    class Disturbed(LocalFiles):
        def move(self, source, target):
            super().move(source, target)
            if "/new-" in source:
                Path(target, "new.parquet").unlink()

    files, target = Disturbed(), str(tmp_path / "out")
    files.create(f"{target}/old.parquet", b"old")
    with pytest.raises(DataError, match="Another program"), Swap(files, target).begin() as swap:
        files.create(f"{swap.staged}/new.parquet", b"new")
        swap.commit([""], [""])
    assert dict(files.listing(target)) == {"old.parquet": 3}

"""Saving and loading a model's directory, so that a failed save leaves the earlier model.

    model.json           the model
    metadata/            the class name that pyspark.ml needs to load a Pipeline stage
    model-N-ID.json      a newer save; the highest N is the model
    versions/            earlier models, if the directory keeps any: see `model_versions.py`

A save commits by creating the numbered file, and then tidies it into `model.json`. A rename that
copies can leave a numbered file cut short, which is then no save at all. Spark Connect
cannot rename or delete, so there the numbered saves stay, each as a directory of one text file.
"""

import json
import os
import re
import time
import uuid
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from pyspark.sql import SparkSession

from cqrspark.errors import ModelError
from cqrspark.lake.files.file_system import Files, local_path
from cqrspark.lake.files.locating import locate
from cqrspark.lake.lineage import Lineage, ModelReplacedError
from cqrspark.lake.model_files import ModelFiles
from cqrspark.lake.model_versions import KeptVersions, with_old_kept
from cqrspark.redaction import redact
from cqrspark.saved import model_format
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.model_format import FILE_NAME
from cqrspark.warning import warn

# A load that fails waits so many seconds, since a save may be tidying the file away just then.
_RETRY_SECONDS = 0.2
# What shows that cqrspark wrote a file comes at its start, so only so many bytes are searched.
_HEAD_BYTES = 1000
_SAVE = re.compile(r"model(-(?P<number>\d{6})-\w+)?\.json")
_DRAFT = re.compile(r"(versions/\.|\.model).*\.cqrspark-")
_METADATA = "metadata"
_STAGE_START = b'{"class": "cqrspark.'


class ModelStore:
    """The directory of one saved model, or of one saved estimator.

    Attributes:
        directory: Its files by name.
        files: The directory's file system, or None where only Spark's readers and writers reach.
        path: The qualified path.
        shown: The path as the user gave it, without credentials.
    """

    def __init__(self, spark: SparkSession | None, path: str | os.PathLike[str]) -> None:
        self.files, self.path = locate(spark, path)
        self.directory = ModelFiles(spark, self.files, self.path)
        self.shown = redact(os.fspath(path))
        # Spark Connect cannot qualify a path, so its usual spellings are made equal here.
        self._directory = local_path(self.path.removeprefix("dbfs:")) or self.path

    def check_target(self, overwrite: bool) -> list[str]:
        """Return the names of the earlier saves, oldest first.

        Raises:
            ModelError: A save would harm files that are not ours, or would replace a model or an
                estimator without `overwrite`.
        """
        entries = self.directory.names()
        saves = self._finished(entries)
        # What a first save leaves when it fails is no obstacle.
        others = entries - set(_saves(entries))
        if not saves and others and (others != {_METADATA} or not self._holds_our_stage()):
            raise ModelError(
                f"{self.shown} holds other files and no model. Save to a new or empty directory."
            )
        if saves and not self._is_ours(entries):
            raise ModelError(
                f"{self.shown} holds a {FILE_NAME} that cqrspark did not write. Save elsewhere."
            )
        if not overwrite and (saves or self.saved_estimator()):
            raise ModelError(
                f"{self.shown} already holds {'a model' if saves else 'an estimator'}. "
                "Replace it with save(path, overwrite=True)."
            )
        return saves

    def save(
        self,
        model: ModelContents,
        stage: dict[str, Any],
        overwrite: bool,
        lineage: Lineage,
        keep: int | None = None,
    ) -> None:
        """Make this the directory's model.

        Args:
            model: What to save.
            stage: pyspark.ml's metadata for it.
            overwrite: Whether an earlier model may be replaced.
            lineage: Where the model came from. The save is recorded in it.
            keep: How many versions to keep, with this one. By default, as many as there are.

        Raises:
            ModelReplacedError: The model was made from one that has been replaced here since.
        """
        data = model_format.dumps(model)
        with self._lock():
            self._commit(data, stage, overwrite, lineage, keep)

    def roll_back(self, version: str | None) -> tuple[str | None, str]:
        """Make a kept version the model: by default, the one whose place the current one took.

        Returns:
            The id of the model that was current, or None if that is damaged, and the new one's.
        """
        self._newest()  # A mistyped path gets no lock's file.
        with self._lock():
            newest, kept = self._newest(), self._kept()
            current = model_format.header(newest)
            was = current and current.id
            # Without its record of that, the newest of the other versions came before it.
            others = [each for each in kept.ids() if each != was]
            before = current.replaces if current and was else next(reversed(others), None)
            if not version and before not in others:
                raise ModelError(
                    f"{self.shown} keeps no version from before its model. It keeps "
                    f"{', '.join(kept.ids(was)) or 'none'}. Name one with version, or fit again."
                )
            version = version or str(before)
            data = self._version(version, newest)
            if not (found := model_format.header(data)) or found.id != version:
                raise ModelError(f"The version {version} at {self.shown} is damaged. Name another.")
            self._commit(data, None, True, Lineage(), len(kept.ids(was)))
        return was, version

    def has_model(self) -> bool:
        """Whether a model has been saved here, sound or not."""
        return bool(self._finished(self.directory.names()))

    def versions(self) -> list[str]:
        """Return the ids of the models that the directory keeps, oldest first."""
        current = model_format.header(self._newest())
        return self._kept().ids(current and current.id)

    def load(
        self, trust_code: bool, lineage: Lineage | None = None, version: str | None = None
    ) -> ModelContents:
        """Load the directory's model, or a `version` that it keeps.

        `lineage` records which model was current, for a later save.
        """
        data = self._newest()
        if lineage:
            lineage.record(self._directory, _checksum_in(data))
        return model_format.loads(
            self._version(version, data) if version else data, self.shown, trust_code
        )

    def _lock(self) -> AbstractContextManager[None]:
        return self.files.lock(self.path) if self.files else nullcontext()

    def _commit(
        self,
        data: bytes,
        stage: dict[str, Any] | None,
        overwrite: bool,
        lineage: Lineage,
        keep: int | None,
    ) -> None:
        """Do the work of `save` for a model's file. The caller holds the lock."""
        checksum, replaceable = _checksum_in(data), lineage.replaceable(self._directory)
        entries = self.directory.names()
        earlier, kept = _saves(entries), KeptVersions(self.directory, entries)
        saves = self.check_target(overwrite)
        keeps_versions = (keep or 1) > 1 or bool(kept.ids())
        old = self.directory.read(saves[-1]) if saves and (replaceable or keeps_versions) else b""
        # Nothing is lost with a model that is damaged, or is the same as this one.
        if replaceable and _checksum_in(old) not in {*replaceable, checksum, None}:
            raise ModelReplacedError(self.shown)
        if keeps_versions:
            data, keep = with_old_kept(data, old, kept, keep)

        name = _next_name(earlier, gives_way=bool(replaceable))
        self.directory.write(name, data)
        if replaceable and not self.files:
            self._give_way(name, earlier)
        lineage.record(self._directory, checksum)
        # This follows the commit, since the metadata that it replaces may be all of an estimator.
        if stage:
            self.write_stage(stage)
        if self.files:
            self._tidy(self.files, earlier, f"{self.path}/{name}")
        if keeps_versions and (new := model_format.header(data)):
            kept.prune(keep or 1, str(new.id), new.replaces)
            # The latest of them stays, since another run may be reading it.
            for save in () if self.files else earlier[:-1]:
                self.directory.remove(save)

    def _newest(self) -> bytes:
        """The current model's file."""
        for last_try in (False, False, True):
            try:
                saves = self._finished(self.directory.names())
                if not saves:
                    break
                return self.directory.read(saves[-1])
            except Exception:  # A save may be tidying the file away at this moment.
                if last_try:
                    raise
                time.sleep(_RETRY_SECONDS)
        raise ModelError(
            f"There is no model at {self.shown}: it has no {FILE_NAME}. "
            "Give the directory that a model was saved to."
        )

    def _kept(self) -> KeptVersions:
        return KeptVersions(self.directory, self.directory.names())

    def _version(self, version: str, data: bytes) -> bytes:
        """The file of a kept version. `data` is the current model's."""
        kept = self._kept()
        current = (found := model_format.header(data)) and found.id
        if version not in kept.ids(current):
            raise ModelError(
                f"{self.shown} keeps no version {version!r:.80}. Choose from: "
                f"{', '.join(kept.ids(current))}. keep_models sets how many it keeps."
            )
        return data if version == current else kept.read(version)

    def write_stage(self, stage: dict[str, Any]) -> None:
        """Write pyspark.ml's metadata for a stage with this class, uid and paramMap."""
        from pyspark import __version__

        stamp = {"timestamp": int(time.time() * 1000), "sparkVersion": __version__}
        plain = {"class": stage["class"], "paramMap": {}, "defaultParamMap": {}, **stamp, **stage}
        data, folder = json.dumps(plain).encode(), f"{self.path}/{_METADATA}"
        if self.files is None:
            self.directory.write(_METADATA, data)
            return
        # Readers take the first part, so it stays until a later one is whole.
        earlier = sorted(self.files.walk(folder), reverse=True)
        numbers = [int(match[1]) for name in earlier if (match := re.match(r"part-(\d+)", name))]
        self.files.publish(f"{folder}/part-{max(numbers, default=-1) + 1:05d}", data)
        for name in earlier:
            self.files.delete(f"{folder}/{name}")

    def saved_estimator(self) -> dict[str, Any] | None:
        """Return pyspark.ml's metadata if it is an estimator's. A model's holds no settings."""
        stage = self._stage()
        return stage if "train_fraction" in stage.get("paramMap", ()) else None

    def _holds_our_stage(self) -> bool:
        is_ours = str(self._stage().get("class")).startswith("cqrspark.")
        cut_short = _STAGE_START.startswith(self.directory.read(_METADATA)[: len(_STAGE_START)])
        return is_ours or cut_short or bool(self.saved_estimator())

    def _stage(self) -> dict[str, Any]:
        try:
            stage = (
                json.loads(self.directory.read(_METADATA))
                if _METADATA in self.directory.names()
                else {}
            )
        except ValueError:
            return {}
        return stage if isinstance(stage, dict) else {}

    def _is_ours(self, entries: set[str]) -> bool:
        marks = {_METADATA: b'"cqrspark.', FILE_NAME: b'"sha256"'}
        return FILE_NAME not in entries or any(
            name in entries and mark in self.directory.read(name)[:_HEAD_BYTES]
            for name, mark in marks.items()
        )

    def _give_way(self, name: str, earlier: list[str]) -> None:
        """Without a lock, undo the save `name` if another one overlapped with it.

        Of two such saves, at least the later one sees the other. A save with a higher number
        started after this one had ended.
        """
        saves = _saves(self.directory.names())
        rivals = [s for s in saves if s not in (*earlier, name) and _number(s) <= _number(name)]
        if not rivals:
            return
        if saves[-1] == name:  # It cannot be deleted, so it becomes a copy of the other.
            self.directory.write(name, self.directory.read(rivals[-1]))
        raise ModelReplacedError(self.shown)

    def _tidy(self, files: Files, earlier: list[str], newest: str) -> None:
        drafts = [name for name in files.walk(self.path) if _DRAFT.match(name)]
        for name in (*earlier, *drafts):
            files.delete(f"{self.path}/{name}")
        files.replace(newest, f"{self.path}/{FILE_NAME}")

    def _finished(self, entries: set[str]) -> list[str]:
        """The saves, oldest first. Under Spark Connect each appears whole."""
        saves = _saves(entries)
        for name in [name for name in saves if self.files and name != FILE_NAME]:
            if not self.directory.read(name).endswith(b"\n}\n"):
                warn(f"{self.shown}/{name} is a save that was cut short, and is ignored.")
                saves.remove(name)
        return saves


def _saves(entries: Iterable[str]) -> list[str]:
    return sorted(filter(_SAVE.fullmatch, entries), key=lambda name: (name != FILE_NAME, name))


def _number(save: str) -> int:
    match = _SAVE.fullmatch(save)
    return int(match["number"] or 0) if match else 0


def _next_name(saves: list[str], gives_way: bool) -> str:
    """Name the next save. Of two without a lock that take one number, `gives_way` sorts first."""
    number = max(map(_number, saves), default=0) + 1
    return f"model-{number:06d}-{'0' if gives_way else 'f'}{_random_id()}.json"


def _random_id() -> str:
    return uuid.uuid4().hex[:7]


def _checksum_in(data: bytes) -> str | None:
    """The checksum that a saved model states, or None if the file is damaged."""
    try:
        return str(json.loads(data)["sha256"])
    except (ValueError, KeyError, TypeError, RecursionError):
        return None

"""pyspark.ml's `write()` and `read()` for our two stages.

pyspark's own writer deletes the old directory before it saves, and needs the JVM to do so.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter

from cqrspark.lake.model_store import ModelStore
from cqrspark.spark import compat, runtime

S = TypeVar("S", bound="SavedStage")
_trust_by_default = ContextVar("trust_by_default", default=False)


def is_trusted(trust_code: bool) -> bool:
    """Whether a load may run code: by its own argument, or inside `trusting_code`."""
    return trust_code or _trust_by_default.get()


class SavedStage(MLWritable, MLReadable):
    """Saving and loading for the estimator and the model, alone or inside a Pipeline.

    A subclass provides `_save_to` and `_load_from`.
    """

    uid: str

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save to a directory. If this fails, what was there stays loadable.

        Args:
            path: Any path that Spark can reach. A local one needs no SparkSession.
            overwrite: Whether an earlier save may be replaced.

        Raises:
            ModelError: The directory holds other files, or an earlier save without `overwrite`. Or
                this model was made from the one there, which another run has replaced since.
            DataError: The path cannot be reached, or another run is writing it.
        """
        writer = self.write()
        (writer.overwrite() if overwrite else writer).save(os.fspath(path))

    @classmethod
    def load(cls: type[S], path: str | os.PathLike[str], trust_code: bool = False) -> S:
        """Load what `save` wrote.

        Args:
            path: The directory that it was saved to.
            trust_code: Allow a custom learner, whose pickle can run any code.

        Raises:
            ModelError: The save is missing, damaged or too new, or it needs `trust_code`.
        """
        store = ModelStore(runtime.active_session(), path)
        return cls._load_from(store, is_trusted(trust_code))

    @staticmethod
    @contextmanager
    def trusting_code() -> Iterator[None]:
        """Trust code during a block. This is for `PipelineModel.load`, which has no such option."""
        token = _trust_by_default.set(True)
        try:
            yield
        finally:
            _trust_by_default.reset(token)

    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader:
        return _Reader(cls)

    def _metadata(self) -> dict[str, Any]:
        """What pyspark.ml needs to find this stage's class again."""
        return {"class": f"{type(self).__module__}.{type(self).__name__}", "uid": self.uid}

    def _save_to(self, store: ModelStore, stage: dict[str, Any], overwrite: bool) -> None:
        raise NotImplementedError

    @classmethod
    def _load_from(cls: type[S], store: ModelStore, trust_code: bool) -> S:
        raise NotImplementedError


class _Writer(MLWriter):
    def __init__(self, stage: SavedStage) -> None:
        super().__init__()
        self._stage = stage

    def save(self, path: str) -> None:
        store = ModelStore(compat.session_for(self), path)
        self._stage._save_to(store, self._stage._metadata(), self.shouldOverwrite)


class _Reader(MLReader):
    def __init__(self, kind: type[SavedStage]) -> None:
        super().__init__()
        self._kind = kind

    def load(self, path: str) -> SavedStage:
        store = ModelStore(compat.session_for(self), path)
        return self._kind._load_from(store, _trust_by_default.get())

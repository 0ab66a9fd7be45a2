"""Sending a model to the executors: by broadcast, or under Connect in a closure."""

import pickle
import uuid
from typing import Any

from pyspark.sql import SparkSession

from cqrspark.errors import SettingsError
from cqrspark.spark import runtime

# One Connect message holds 128 MiB, and the plan needs some of it.
MAX_CONNECT_BYTES = 120 * 2**20
_SMALLER_MODEL = (
    "Make the model smaller: in learner_params lower n_estimators or max_leaf_nodes (forest) or "
    "max_rounds (boosting), or use fewer groups or levels."
)


def shipped(spark: SparkSession, value: Any, remedy: str = _SMALLER_MODEL) -> Any:
    """A small handle for closures, whose `.value` is unpickled once in each Python worker.

    Under Connect, a value that is too large raises `SettingsError`, which ends with `remedy`.
    """
    if not runtime.is_connect(spark):
        return spark.sparkContext.broadcast(value)
    payload = pickle.dumps(value)
    if len(payload) > MAX_CONNECT_BYTES:
        raise SettingsError(
            f"The executors need {len(payload) / 2**20:.0f} MiB, and Spark Connect can ship "
            f"{MAX_CONNECT_BYTES / 2**20:.0f} MiB. {remedy}"
        )
    return _InClosure(payload)


def scope_of(spark: SparkSession) -> object:
    """What a handle is good for. Each batch of a stream has a new session of the same context."""
    return _InClosure if runtime.is_connect(spark) else spark.sparkContext


class _InClosure:
    _latest: tuple[str, Any] = ("", None)

    def __init__(self, payload: bytes) -> None:
        self._id, self._payload = uuid.uuid4().hex, payload

    @property
    def value(self) -> Any:
        latest = _InClosure._latest
        if latest[0] != self._id:
            latest = _InClosure._latest = self._id, pickle.loads(self._payload)
        return latest[1]

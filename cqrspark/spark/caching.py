"""The cache and checkpoints. Serverless compute refuses both, so nothing may rely on them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.data.quoting import column
from cqrspark.progress import log
from cqrspark.spark.expressions import opaque_test

Cache = Callable[[DataFrame], DataFrame]


@contextmanager
def cached(frame: DataFrame) -> Iterator[DataFrame]:
    """Cache `frame` inside the block. Where that is refused, each pass computes it again."""
    try:
        frame = frame.persist()
    except Exception as refusal:
        log.debug("Working without the cache: %s", refusal)
        yield _behind_barrier(frame)
        return
    try:
        yield frame
    finally:
        # A dead session must not hide the error that killed it.
        with suppress(Exception):
            frame.unpersist()


@contextmanager
def scope() -> Iterator[Cache]:
    """Yields a function that caches a frame, as `cached` does, until the block ends."""
    with ExitStack() as stack:
        yield lambda frame: stack.enter_context(cached(frame))


def _behind_barrier(frame: DataFrame) -> DataFrame:
    """The same rows, with the origin of their columns hidden from the planner as by a cache.

    The planner derives no facts through an unpivot, and moves no filter past an opaque one. See
    `expressions.opaque`.
    """
    own: list[Column | str] = [*map(column, frame.columns)]
    once = frame.withColumn("_one", F.lit(1)).unpivot(own, "_one", "_name", "_value")
    return once.where(opaque_test(F.col("_value") == 1)).drop("_name", "_value")


def is_cached(frame: DataFrame) -> bool:
    """Whether the frame is persisted at a level that uses the disk, as `cached` leaves it.

    It is False where Spark refuses to say.
    """
    try:
        return frame.storageLevel.useDisk
    except Exception:
        return False


def frozen(frame: DataFrame) -> DataFrame | None:
    """A copy that is never computed again, or None where checkpoints are refused."""
    try:
        return frame.localCheckpoint()
    except Exception as refusal:
        log.debug("No checkpoint: %s", refusal)
        return None

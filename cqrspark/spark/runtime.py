"""The session: classic or Connect, its settings, which may be refused, and its jobs."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from pyspark.sql import SparkSession

_conf_locks: dict[str, threading.RLock] = {}


def is_connect(spark: SparkSession) -> bool:
    """Whether the session is a client of Spark Connect."""
    return ".connect." in type(spark).__module__


def on_databricks() -> bool:
    """Whether this process runs on a Databricks runtime."""
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def active_session() -> SparkSession | None:
    """The active or default session, or None if there is none. It never starts one."""
    try:
        return SparkSession.active()
    except RuntimeError:
        return None


def conf(spark: SparkSession, name: str, default: str = "") -> str:
    """A Spark setting, or `default` where it is unset or may not be read."""
    try:
        return spark.conf.get(name) or default
    except Exception:
        return default


@contextmanager
def temporary_conf(spark: SparkSession, settings: dict[str, str]) -> Iterator[bool]:
    """Apply settings inside the block and then restore the user's. Yields False if refused.

    All threads share a session's settings, so a thread that wants one of these waits its turn.
    """
    with ExitStack() as stack:
        for name in sorted(settings):
            stack.enter_context(_conf_locks.setdefault(name, threading.RLock()))
        applied = 0
        with suppress(Exception):
            for name, value in settings.items():
                before = conf(spark, name)
                spark.conf.set(name, value)
                stack.callback(_restore, spark, name, before)
                applied += 1
        yield applied == len(settings)


def _restore(spark: SparkSession, name: str, before: str) -> None:
    if before:
        spark.conf.set(name, before)
    else:
        spark.conf.unset(name)


def is_local(spark: SparkSession) -> bool:
    """Whether Spark's tasks run on this machine."""
    return not is_connect(spark) and conf(spark, "spark.master").startswith("local")


@contextmanager
def tagged_jobs(spark: SparkSession, tag: str) -> Iterator[None]:
    """Mark the jobs that this thread starts, so that `cancel_jobs` can end them."""
    add, remove = (
        (spark.addTag, spark.removeTag)
        if is_connect(spark)
        else (spark.sparkContext.addJobTag, spark.sparkContext.removeJobTag)
    )
    add(tag)
    try:
        yield
    finally:
        with suppress(KeyError):  # An inner block may have had the same tag.
            remove(tag)


def cancel_jobs(spark: SparkSession, tag: str) -> None:
    """Cancel the running jobs that were started inside `tagged_jobs` with this tag."""
    if is_connect(spark):
        spark.interruptTag(tag)
    else:
        spark.sparkContext.cancelJobsWithTag(tag)

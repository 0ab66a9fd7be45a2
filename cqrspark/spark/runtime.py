"""The session: classic or Connect, its settings, which may be refused, and its jobs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pyspark.sql import SparkSession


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
    """Apply settings inside the block and then restore the user's. Yields False if refused."""
    earlier: dict[str, str] = {}
    try:
        with suppress(Exception):
            for name, value in settings.items():
                before = conf(spark, name)
                spark.conf.set(name, value)
                earlier[name] = before
        yield len(earlier) == len(settings)
    finally:
        for name, before in earlier.items():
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
        remove(tag)


def cancel_jobs(spark: SparkSession, tag: str) -> None:
    """Cancel the running jobs that were started inside `tagged_jobs` with this tag."""
    if is_connect(spark):
        spark.interruptTag(tag)
    else:
        spark.sparkContext.cancelJobsWithTag(tag)

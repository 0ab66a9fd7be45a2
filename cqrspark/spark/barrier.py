"""Making sure, before any work, that a barrier stage's tasks can all run, and with what memory."""

import sys
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from concurrent import futures
from importlib.util import find_spec
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark import BarrierTaskContext
from pyspark.sql import SparkSession

from cqrspark.errors import SettingsError, first_line
from cqrspark.spark import compat, runtime
from cqrspark.spark.job_descriptions import described
from cqrspark.spark.memory import memory_of_task

# With more tasks than this, a learner spends its time on exchanging sums.
_MAX_CPU_TASKS = 8
# This many tasks train by default where the slots cannot be counted, as under Connect.
_CONNECT_TASKS = 2
# While executors may still be starting, the slots are counted again after this many seconds.
_POLL_SECONDS = 0.5


class Slots(NamedTuple):
    """So many `tasks` can run at once, and each may take at least so many bytes of `memory`."""

    tasks: int
    memory: int


def reserve_slots(spark: SparkSession, wanted: int | None, timeout: int) -> Slots:
    """The training tasks, once it is certain that they can all run together.

    Args:
        wanted: The setting `num_workers`. Without it, the cluster's slots decide.
        timeout: How many seconds to wait for executors that are still starting.
    """
    if runtime.conf(spark, "spark.dynamicAllocation.enabled").lower() == "true":
        raise SettingsError(
            "train_on='workers' needs a barrier stage, which Spark refuses under dynamic "
            "allocation. Set spark.dynamicAllocation.enabled=false, or use train_on='driver'."
        )
    deadline = time.monotonic() + timeout
    if (slots := compat.task_slots(spark)) is None:
        return _probe(spark, wanted or _CONNECT_TASKS, timeout)
    can_grow = not runtime.conf(spark, "spark.master").startswith("local[")
    while slots < (wanted or 1):
        if time.monotonic() > deadline or not can_grow:
            raise _too_few_slots(wanted or 1, f"has {slots}")
        time.sleep(_POLL_SECONDS)
        slots = compat.task_slots(spark) or 0
    has_gpus = runtime.conf(spark, "spark.task.resource.gpu.amount")
    tasks = wanted or (slots if has_gpus else min(slots, _MAX_CPU_TASKS))
    try:
        return _probe(spark, tasks, timeout)
    except SettingsError:  # The slots exist, so training waits its turn with its memory unchecked.
        return Slots(tasks, sys.maxsize)


def task_hosts(context: BarrierTaskContext) -> list[str]:
    """Inside a barrier stage, the address by which Spark knows each task's executor."""
    return [task.address.rsplit(":", 1)[0].strip("[]") for task in context.getTaskInfos()]


def _too_few_slots(tasks: int, found: str) -> SettingsError:
    return SettingsError(
        f"train_on='workers' needs {tasks} task slots at once, and the cluster {found}. "
        "Lower num_workers, add executors, or use train_on='driver'."
    )


def _report_memory(_: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    context = BarrierTaskContext.get()
    hosts = task_hosts(context)
    # The package may have come as a zip, without its dependencies.
    is_known = find_spec("psutil") is not None
    free = memory_of_task(hosts.count(hosts[context.partitionId()])) if is_known else sys.maxsize
    yield pa.RecordBatch.from_pydict({"memory": [free]})


def _probe(spark: SparkSession, tasks: int, timeout: int) -> Slots:
    """Run a barrier stage of so many tasks that report their memory, or raise `SettingsError`.

    Connect cannot count slots, and Spark itself would wait ten minutes for them.
    """
    tag, outcome = f"cqrspark-{uuid.uuid4().hex}", futures.Future[Any]()

    def run() -> None:
        try:
            with runtime.tagged_jobs(spark, tag), described(spark, "fit: Finding the workers"):
                stage = spark.range(tasks, numPartitions=tasks)
                reports = stage.mapInArrow(_report_memory, "memory long", barrier=True)
                outcome.set_result(min(row.memory for row in reports.collect()))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    try:
        return Slots(tasks, outcome.result(timeout))
    except futures.TimeoutError:
        runtime.cancel_jobs(spark, tag)
        raise _too_few_slots(tasks, f"gave none within worker_timeout ({timeout} s)") from None
    except Exception as error:
        raise _too_few_slots(tasks, f"refused them ({first_line(error)})") from error

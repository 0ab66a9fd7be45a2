"""Making sure, before any work, that a barrier stage's tasks can all run at once."""

import threading
import time
import uuid
from concurrent import futures
from typing import Any

from pyspark.sql import SparkSession

from cqrspark.errors import SettingsError, first_line
from cqrspark.spark import compat, runtime

# With more tasks than this, a small network spends its time on the all-reduce.
_MAX_CPU_TASKS = 8
# This many tasks train by default where the slots cannot be counted, as under Connect.
_CONNECT_TASKS = 2
# While executors may still be starting, the slots are counted again after this many seconds.
_POLL_SECONDS = 0.5


def reserve_slots(spark: SparkSession, wanted: int | None, timeout: int) -> int:
    """The number of training tasks, once it is certain that they can all run together.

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
    return wanted or (slots if has_gpus else min(slots, _MAX_CPU_TASKS))


def _too_few_slots(tasks: int, found: str) -> SettingsError:
    return SettingsError(
        f"train_on='workers' needs {tasks} task slots at once, and the cluster {found}. "
        "Lower num_workers, add executors, or use train_on='driver'."
    )


def _probe(spark: SparkSession, tasks: int, timeout: int) -> int:
    """Return `tasks` once an empty barrier stage of that many has run, or raise `SettingsError`.

    Connect cannot count slots, and Spark itself would wait ten minutes for them.
    """
    tag, outcome = f"cqrspark-{uuid.uuid4().hex}", futures.Future[Any]()

    def run() -> None:
        try:
            with runtime.tagged_jobs(spark, tag):
                stage = spark.range(tasks, numPartitions=tasks)
                outcome.set_result(stage.mapInArrow(lambda b: b, "id long", barrier=True).collect())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    try:
        outcome.result(timeout)
    except futures.TimeoutError:
        runtime.cancel_jobs(spark, tag)
        raise _too_few_slots(tasks, f"gave none within worker_timeout ({timeout} s)") from None
    except Exception as error:
        raise _too_few_slots(tasks, f"refused them ({first_line(error)})") from error
    return tasks

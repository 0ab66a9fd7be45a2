"""Training the network data-parallel in a barrier stage. No training row reaches the driver."""

import hashlib
import json
import os
import pickle
import socket
import threading
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from concurrent import futures
from datetime import timedelta
from typing import Any, TypeVar

import pyarrow as pa
from pyspark import BarrierTaskContext
from pyspark.sql import SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from cqrspark.conformal.rule import Rule
from cqrspark.engine import runtime
from cqrspark.engine.driver_training import tally_of
from cqrspark.engine.encoding import MAX_CATEGORIES, Encoding, TextCounts
from cqrspark.engine.rows import LabelledRows, Tally
from cqrspark.engine.split import Part
from cqrspark.engine.training_table import training_set
from cqrspark.errors import SettingsError, WorkerError, first_line
from cqrspark.learners.band_model import BandModel
from cqrspark.learners.team import Team
from cqrspark.learners.training import train
from cqrspark.settings import Settings
from cqrspark.storable import to_plain

T = TypeVar("T")
_MAX_CPU_TASKS = 8  # beyond this a small network spends its time on the all-reduce
_CONNECT_TASKS = 2


def reserve(spark: SparkSession, settings: Settings) -> int:
    """The number of training tasks, once it is certain that they can all run together."""
    if runtime.conf(spark, "spark.dynamicAllocation.enabled").lower() == "true":
        raise SettingsError(
            "train_on='workers' needs a barrier stage, which Spark refuses under dynamic "
            "allocation. Set spark.dynamicAllocation.enabled=false, or use train_on='driver'."
        )
    wanted, deadline = settings.num_workers, time.monotonic() + settings.worker_timeout
    if (slots := runtime.task_slots(spark)) is None:
        return _probe(spark, wanted or _CONNECT_TASKS, settings.worker_timeout)
    can_grow = not runtime.conf(spark, "spark.master").startswith("local[")
    while slots < (wanted or 1):
        if time.monotonic() > deadline or not can_grow:
            raise _too_few_slots(wanted or 1, f"has {slots}")
        time.sleep(0.5)  # executors may still be starting
        slots = runtime.task_slots(spark) or 0
    has_gpus = runtime.conf(spark, "spark.task.resource.gpu.amount")
    return wanted or (slots if has_gpus else min(slots, _MAX_CPU_TASKS))


def _too_few_slots(tasks: int, found: str) -> SettingsError:
    return SettingsError(
        f"train_on='workers' needs {tasks} task slots at once, and the cluster {found}. "
        "Lower num_workers, add executors, or use train_on='driver'."
    )


def _probe(spark: SparkSession, tasks: int, timeout: int) -> int:
    """Connect cannot count slots, and Spark would wait ten minutes for them: try an empty stage."""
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


def text_counts(part: Part, rows: LabelledRows) -> dict[str, TextCounts]:
    """`TextCounts.of` each text feature, computed by Spark."""
    texts = [feature for feature in rows.features if feature.kind == "text"]
    if not texts:
        return {}
    values = part.frame.select(F.posexplode(F.array(*rows.inputs(texts))).alias("text", "value"))
    text, filled = Window.partitionBy("text"), F.col("value").isNotNull()
    counted = (values.groupBy("text", "value").agg(F.count("*").alias("n"))).select(
        "*",
        F.row_number().over(text.orderBy(F.desc("n"), "value")).alias("place"),
        F.count("value").over(text).alias("distinct"),
        F.sum(F.when(filled, F.col("n")).otherwise(0)).over(text).alias("filled"),
    )
    counts: dict[str, TextCounts] = {}
    for row in sorted(
        counted.where(F.col("place") <= MAX_CATEGORIES).collect(), key=lambda r: r[3]
    ):
        found = counts.setdefault(texts[row.text].name, TextCounts([], row.distinct, row.filled))
        found.commonest.append((row.value, row.n))
    return counts


def train_on_workers(
    part: Part, inputs: Sequence[str], encoding: Encoding, settings: Settings, tasks: int
) -> tuple[BandModel, Rule, dict[str, Any]]:
    # Rows with one key go to one task, which keeps them in one fold.
    keys = ["key"] if "key" in part.frame.columns else []
    shares = part.frame.select(*inputs, "label", *keys, "hash", "position")
    shares = shares.repartition(tasks, *(keys or ["hash", "position"]))
    schema = to_arrow_schema(shares.schema)

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        received = list(batches)
        table = pa.Table.from_batches(received, None if received else schema)
        result = _train_share(table, inputs, encoding, settings)
        yield pa.RecordBatch.from_pydict({"result": [pickle.dumps(result)]})

    try:
        finished = shares.mapInArrow(task, "result binary", barrier=True).collect()
    except Exception as error:
        raise WorkerError(
            f"Training on workers failed, or a worker was lost: {first_line(error)}. Run it again; "
            "if it recurs, give the executors more memory or use train_on='driver'."
        ) from error
    reports, tallies, tuned = zip(*(pickle.loads(row.result) for row in finished), strict=True)
    part.confirm(Tally(*map(sum, zip(*tallies, strict=True))))
    if len({report["weights"] for report in reports}) > 1:
        raise WorkerError("The workers ended with different weights. Use train_on='driver'.")
    model, rule, epochs = next(filter(None, tuned))
    return model, rule, {"epochs": epochs, "workers": sorted(reports, key=lambda r: r["rank"])}


def _train_share(
    table: pa.Table, inputs: Sequence[str], encoding: Encoding, settings: Settings
) -> tuple[dict[str, Any], Tally, tuple[BandModel, Rule, int] | None]:
    context = BarrierTaskContext.get()
    table = table.sort_by([("position", "ascending"), ("hash", "ascending")])
    data = training_set(table, inputs, encoding, settings.seed, context.cpus())
    team = _BarrierTeam(context, settings.worker_timeout)
    try:
        learner = settings.make_learner()
        trained = train(data, learner, settings.coverage, settings.tune, settings.rule, team)
        sizes = team.gather(len(data))
    finally:
        team.close()
    weights = hashlib.sha256(json.dumps(to_plain(trained.fit.predictor)).encode()).hexdigest()
    report = {"rank": team.rank, "rows": len(data), "weights": weights[:16]}
    report.update(gpu=team.gpu, device=team.device)
    # The largest share is a random sample of the rows, and tunes for all.
    leads = team.rank == sizes.index(max(sizes))
    tuned = (*trained.tuned(settings.rule), trained.fit.notes["epochs"]) if leads else None
    return report, tally_of(table), tuned


def device_for(gpu: str | None, visible: str | None, cuda_devices: int) -> str:
    """The torch device of the GPU address that Spark assigned, given CUDA_VISIBLE_DEVICES."""
    if gpu is None or not cuda_devices:
        return "cpu"
    listed = [name.strip() for name in (visible or "").split(",")]
    return f"cuda:{listed.index(gpu) if gpu in listed else int(gpu)}"


class _BarrierTeam(Team):
    def __init__(self, context: BarrierTaskContext, timeout: int) -> None:
        import torch
        from torch import distributed

        self._distributed, self.rank = distributed, context.partitionId()
        assigned = context.resources().get("gpu")
        self.gpu = assigned.addresses[0] if assigned else None
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        self.device = device_for(self.gpu, visible, torch.cuda.device_count())
        if self.device != "cpu":
            torch.cuda.set_device(self.device)

        # The first task listens only on the address by which Spark knows its executor.
        hosts = [task.address.rsplit(":", 1)[0].strip("[]") for task in context.getTaskInfos()]
        family = socket.AF_INET6 if ":" in hosts[0] else socket.AF_INET
        listener = None if self.rank else socket.create_server((hosts[0], 0), family=family)
        port = int(context.allGather(str(listener.getsockname()[1] if listener else 0))[0])
        limit = timedelta(seconds=timeout)
        listen = {"master_listen_fd": listener.detach()} if listener else {}
        store = distributed.TCPStore(hosts[0], port, len(hosts), not self.rank, limit, **listen)
        backend = "gloo" if self.device == "cpu" else "nccl"
        distributed.init_process_group(
            backend, store=store, rank=self.rank, world_size=len(hosts), timeout=limit
        )

    def total(self, tensor: Any) -> None:
        self._distributed.all_reduce(tensor)

    def gather(self, value: T) -> list[T]:
        values = [value] * self._distributed.get_world_size()
        self._distributed.all_gather_object(values, value)
        return values

    def close(self) -> None:
        self._distributed.destroy_process_group()

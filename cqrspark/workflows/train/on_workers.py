"""Training the network data-parallel in a barrier stage. No training row reaches the driver."""

import hashlib
import json
import pickle
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import BarrierTaskContext

from cqrspark.errors import WorkerError, first_line
from cqrspark.fitting.training_table import Prepared, extras_in
from cqrspark.learners.network.barrier import TorchCommunicator
from cqrspark.spark import compat, shipping
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.storable import to_plain
from cqrspark.workflows.train.findings import Learned, sampled_fingerprints


def train_on_workers(
    part: Part, prepared: Prepared, remembered: float, tasks: int
) -> tuple[Learned, np.ndarray]:
    """What was learned, and the fingerprints of a share `remembered` of the rows."""
    handle = shipping.shipped(part.frame.sparkSession, prepared)
    # Rows with one key go to one task, which keeps them in one fold.
    keys = ["key"] if "key" in part.frame.columns else []
    extras = extras_in(part.frame)
    shares = part.frame.select(*prepared.inputs, "label", *extras, "hash", "position")
    shares = shares.repartition(tasks, *(keys or ["hash", "position"]))
    schema = compat.collect_arrow(shares.limit(0)).schema  # for a task that gets no rows

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        received = list(batches)
        table = pa.Table.from_batches(received, None if received else schema)
        result = _train_share(table, handle.value, remembered)
        yield pa.RecordBatch.from_pydict({"result": [pickle.dumps(result)]})

    try:
        finished = shares.mapInArrow(task, "result binary", barrier=True).collect()
    except Exception as error:
        raise WorkerError(
            f"Training on workers failed, or a worker was lost: {first_line(error)}. Run it again; "
            "if it recurs, give the executors more memory or use train_on='driver'."
        ) from error
    results = (pickle.loads(row.result) for row in finished)
    reports, tallies, prints, tuned = zip(*results, strict=True)
    part.confirm(RowChecksum.total(tallies))
    if len({report["weights"] for report in reports}) > 1:
        raise WorkerError("The workers ended with different weights. Use train_on='driver'.")
    learned = next(filter(None, tuned))
    notes = {name: value for name, value in learned.notes.items() if name != "device"}
    notes["workers"] = sorted(reports, key=lambda report: report["rank"])
    return learned._replace(notes=notes), np.concatenate(prints)


def _train_share(
    table: pa.Table, prepared: Prepared, remembered: float
) -> tuple[dict[str, Any], RowChecksum, np.ndarray, Learned | None]:
    context = BarrierTaskContext.get()
    table = table.sort_by([("position", "ascending"), ("hash", "ascending")])
    data = prepared.training_set(table, context.cpus())
    communicator = TorchCommunicator(context, prepared.settings.worker_timeout)
    try:
        trained = prepared.train(data, communicator)
        sizes = communicator.gather(len(data))
    finally:
        communicator.close()
    weights = hashlib.sha256(json.dumps(to_plain(trained.learned.predictor)).encode()).hexdigest()
    report = {"rank": communicator.rank, "rows": len(data), "weights": weights[:16]}
    report.update(gpu=communicator.gpu, device=communicator.device)
    # The largest share is a random sample of the rows, and tunes for all.
    leads = communicator.rank == sizes.index(max(sizes))
    tuned = Learned.of(trained, prepared) if leads else None
    return (
        report,
        RowChecksum.of_arrow(table),
        sampled_fingerprints(data, prepared, remembered),
        tuned,
    )

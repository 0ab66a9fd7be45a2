"""A pandas frame as the input of the product's training steps, for claims about training alone."""

import numpy as np
import pyarrow as pa

from cqrspark.data.kind import Feature
from cqrspark.data.kinds import KINDS
from cqrspark.data.schema import Schema
from cqrspark.data.time.column import TimeColumn
from cqrspark.data.time.timeline import Timeline
from cqrspark.settings import Settings
from cqrspark.spark.aggregates import run
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.workflows.splits.folds import Folds, folds_of
from cqrspark.workflows.train.folds import train_folds
from cqrspark.workflows.train.on_driver import DriverTrainer
from cqrspark.workflows.train.preprocessing import Preprocessing


def features_of(rows):
    kinds = {"O": "text", "M": "timestamp"}
    names = rows.columns.drop("label")
    return tuple(Feature(name, kinds.get(rows[name].dtype.kind, "number")) for name in names)


def arrow_columns(rows, features):
    return {f.name: KINDS[f.kind].from_pandas(rows[f.name], "UTC") for f in features}


def plain_table(rows):
    """The rows under their plain names, as Spark hands them to training, and their schema."""
    features = features_of(rows)
    columns = {f"x{i}": each for i, each in enumerate(arrow_columns(rows, features).values())}
    return pa.table({**columns, "label": rows["label"].to_numpy(float)}), Schema(features, "UTC")


def plain_history(rows):
    """The same for a history by `t`, with its blocks, and then its timeline."""
    (table, schema), is_calendar = plain_table(rows), rows["t"].dtype.kind == "M"
    times = table[schema.column_of("t")].to_numpy()
    timeline = Timeline.of(*np.unique(times, return_counts=True), len(rows), is_calendar)
    table = table.append_column("block", pa.array(timeline.blocks_of(times)))
    time = TimeColumn("t", "timestamp_ntz" if is_calendar else "number", None, "UTC")
    schema = Schema(schema.features, "UTC", time, has_blocks=True)
    return table.append_column("clock", pa.array(times)), schema, timeline


def trained(rows, **settings):
    """The `TrainedFolds` of a split whose training part is all of these rows."""
    part = Part(None, RowChecksum(len(rows), 0))
    trainer = DriverTrainer(part, *Preprocessing.fit(*plain_table(rows), Settings(**settings)))
    return run(train_folds(trainer, Folds(folds_of(None), None, part, {})))

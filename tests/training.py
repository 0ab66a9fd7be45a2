"""A pandas frame as the input of the product's training steps, for claims about training alone."""

import numpy as np
import pyarrow as pa

from cqrspark.conformal.metrics import interval_scores
from cqrspark.data.batch import Batch
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import KINDS
from cqrspark.data.schema import Schema
from cqrspark.data.time.column import TimeColumn
from cqrspark.data.time.timeline import Timeline
from cqrspark.settings import Settings
from cqrspark.spark.aggregates import run
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.workflows.splits.folds import Folds, folds_of
from cqrspark.workflows.train.findings import log_reading
from cqrspark.workflows.train.loop import train_folds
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
    log_reading(trainer.preprocessing)
    return run(train_folds(trainer, Folds(folds_of(None), None, part, {})))


def judged(model, calibration, fresh):
    """The fresh rows with the 90% intervals that a trained model's bands lead to."""

    def band(rows):
        return model.final.forecast(Batch(arrow_columns(rows, features_of(rows)))).band

    rule, corrections = model.rule.calibrate(
        band(calibration), calibration["label"].to_numpy(float), [0.9]
    )
    prediction, (lower,), (upper,), _ = rule.intervals(band(fresh), corrections)
    score = interval_scores(lower, upper, fresh["label"].to_numpy(float), 0.9)
    return fresh.assign(
        prediction=prediction, lower_90=lower, upper_90=upper, width=upper - lower, score=score
    )


def train_and_judge(rows, fresh=3000, **settings):
    """The last rows are the fresh ones, and four fifths of the others train."""
    cut = (len(rows) - fresh) * 4 // 5
    model = trained(rows[:cut], **settings)
    return model, judged(model, rows[cut:-fresh], rows[-fresh:])

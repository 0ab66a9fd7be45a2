"""Running a comparison's trials as Spark tasks, each on a copy of one sample of the table."""

import json
from collections.abc import Iterable, Iterator, Mapping

import pandas as pd
import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import DataFrame

from cqrspark.errors import DataError
from cqrspark.learners.interface import check_training_rows
from cqrspark.progress import log, step
from cqrspark.settings import Settings
from cqrspark.spark import caching, shipping
from cqrspark.study.trial import Trial
from cqrspark.workflows.rows.history import read_history
from cqrspark.workflows.splits.cutting import cut_rows
from cqrspark.workflows.splits.split import row_cap
from cqrspark.workflows.train.on_driver import collect_part

# `worst_quintile` needs a test row in each fifth by width.
_MIN_TEST_ROWS = 5


async def run_trials(
    frame: DataFrame, settings: Settings, trials: Mapping[tuple[str, float, int], Trial], cap: int
) -> pd.DataFrame:
    """Run each trial as a Spark task, and return a row for each trial, method and level.

    Args:
        trials: The trials by the learner's name, the training fraction and the split.
        cap: The most rows to compare on. A larger table is sampled.
    """
    spark, rows = frame.sparkSession, await read_history(frame, settings)

    async def most_rows() -> int:
        return min(cap, await row_cap(rows, settings))

    with step("Sampling the rows"), caching.scope() as cache:
        parts = await cut_rows(rows, 1.0, 0.0, most_rows(), settings.seed, cache)
        table = await collect_part(parts.training, rows.schema)
    if left := parts.calibration.rows + parts.dropped:
        log.info("Comparing on %s rows; %s are unlabelled or over the cap", len(table), left)
    if not len(table):
        raise DataError(
            "There are no rows to compare on. Check that the label is filled; with key_cols, "
            "raise max_rows until it holds several whole keys."
        )
    for trial in trials.values():
        training, calibration, test = trial.parts(table)
        remedy = "Use more rows, or lower train_fractions."
        independent = trial.independent(table, calibration)
        settings.rule.check_rows(
            len(calibration), settings.coverage[-1], settings.confidence, remedy, independent
        )
        check_training_rows(len(training))
        if len(test) < _MIN_TEST_ROWS:
            raise DataError(
                f"{_MIN_TEST_ROWS} test rows are needed, and there are {len(test)}. "
                "Use more rows, or raise test_fraction."
            )

    handle = shipping.shipped(spark, table, "Lower max_rows.")
    schema, listed = rows.schema, list(trials.items())

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        context = TaskContext.get()
        for number in (number for batch in batches for number in batch["id"].to_pylist()):
            (learner, *_), trial = listed[number]
            results = trial.run(handle.value, schema, context.cpus() if context else 1)
            lines = [json.dumps({"learner": learner, **result}) for result in results]
            yield pa.RecordBatch.from_pydict({"result": lines})

    with step(f"Running {len(listed)} trials"):
        numbers = spark.range(len(listed), numPartitions=len(listed))
        finished = numbers.mapInArrow(task, "result string").collect()
    return pd.DataFrame([json.loads(row.result) for row in finished])

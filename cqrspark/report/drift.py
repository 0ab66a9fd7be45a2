"""A DataFrame's drift, in one pass. Each task counts its rows into the profile's cells."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame

from cqrspark.contents.model_contents import BandSource
from cqrspark.drift.findings import findings, no_findings
from cqrspark.features.columns import Columns
from cqrspark.learners.entities.tables import tables_in
from cqrspark.spark import compat, shipping


def drift(frame: DataFrame, source: BandSource) -> pd.DataFrame:
    return drift_of_inputs(frame, Columns(frame).features(source.encoding), source)


def drift_of_inputs(frame: DataFrame, inputs: Sequence[Column], source: BandSource) -> pd.DataFrame:
    """`inputs` are the features in their Arrow forms. The result is empty without a profile."""
    if not (source.profile and source.learner):
        return no_findings()
    parts = source.profile, source.encoding, tables_in(source.learner.predictor)
    handle, size = shipping.shipped(frame.sparkSession, parts), int(source.profile.ends[-1])

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        profile, encoding, entities = handle.value
        counts = np.zeros(size, np.int64)
        for batch in batches:
            counts += profile.count(encoding, entities, batch.columns)
        cells = np.flatnonzero(counts)
        yield pa.RecordBatch.from_pydict({"cell": cells, "rows": counts[cells]})

    named = frame.select(*(value.alias(f"x{i}") for i, value in enumerate(inputs)))
    summed = named.mapInArrow(task, "cell long, rows long").groupBy("cell").sum("rows")
    cells, rows = (each.to_numpy() for each in compat.collect_arrow(summed).columns)
    counts = np.bincount(cells.astype(np.int64), rows, size).astype(np.int64)
    return findings(source.encoding, source.profile, counts)

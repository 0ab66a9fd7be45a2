"""Training on the driver, on the capped training rows, which come there once through Arrow."""

import os
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cqrspark.data.schema import Schema
from cqrspark.learners.interface import TrainingSet
from cqrspark.settings import Settings
from cqrspark.spark.aggregates import collect
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.transforms.entities.transform import Entities, SumsByBlock
from cqrspark.transforms.series.config import SeriesConfig
from cqrspark.workflows.splits.folds import Fold, folds_of
from cqrspark.workflows.splits.split import Split
from cqrspark.workflows.train.latest_rows import check_latest_rows
from cqrspark.workflows.train.model import FrozenHyperparameters, train_model
from cqrspark.workflows.train.preprocessing import Preprocessing, training_columns, training_schema
from cqrspark.workflows.train.trainer import FoldModel, kept_fingerprints

# LightGBM gains nothing from more threads than this.
_MOST_THREADS = 16


@dataclass(frozen=True)
class DriverTrainer:
    """A `Trainer` that holds the encoded rows as `data`."""

    part: Part
    preprocessing: Preprocessing
    data: TrainingSet

    @classmethod
    async def of(
        cls, split: Split, settings: Settings, series: SeriesConfig | None
    ) -> "DriverTrainer":
        """Collect the training part, and fit the preprocessing on it."""
        part, schema = split.parts.training, training_schema(split.schema, settings)
        table = await collect_part(part, schema)
        rows_per_sample = 1 + split.parts.surplus.rows / part.rows
        how = folds_of(split.timeline, split.is_judged), driver_threads(), rows_per_sample, series
        return cls(part, *Preprocessing.fit(table, schema, settings, *how))

    async def entity_sums(self, entities: Entities) -> SumsByBlock:
        return entities.sums_of(self.data)

    async def train(
        self,
        fold: Fold,
        preprocessing: Preprocessing,
        frozen: FrozenHyperparameters | None,
        remembered: float,
    ) -> FoldModel:
        data = self.data
        if not fold.is_final:
            data = fold.training_rows(data)
        data = fold.sample(data)
        model = FoldModel.of(train_model(data, preprocessing, fold, frozen), preprocessing, fold)
        if not model.findings:
            return model
        latest_rows = check_latest_rows(data, self.preprocessing, model.bands)
        return model._replace(
            findings=model.findings._replace(latest_rows=latest_rows),
            fingerprints=kept_fingerprints(data, preprocessing.encoding, remembered),
        )


async def collect_part(part: Part, schema: Schema) -> pa.Table:
    """A part's `training_columns`, with its rows in an order that no partitioning changes."""
    table = await collect(part.frame.select(*training_columns(schema), "hash", "position"))
    part.confirm(RowChecksum.of_arrow(table))
    return table.take(np.lexsort([table["hash"].to_numpy(), table["position"].to_numpy()]))


def driver_threads() -> int:
    """As many as OMP_NUM_THREADS says, or else as the driver has cores."""
    if os.environ.get("OMP_NUM_THREADS", "").isdigit():
        return max(1, int(os.environ["OMP_NUM_THREADS"]))
    from joblib import cpu_count  # Unlike os.cpu_count, it knows a container's limit.

    return min(cpu_count(), _MOST_THREADS)

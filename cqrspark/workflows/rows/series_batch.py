"""A batch for a model of series: its labels, the rows that calibrate, and what scores them."""

from dataclasses import replace
from typing import NamedTuple

from pyspark.sql import functions as F

from cqrspark.data.schema import Schema
from cqrspark.errors import DataError
from cqrspark.progress import log
from cqrspark.saved.contents import ModelContents
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.deferred import together
from cqrspark.transforms.series.in_spark import in_cells, labels_of, readings
from cqrspark.transforms.series.state import SeriesState
from cqrspark.transforms.series.update import SeriesUpdate
from cqrspark.warning import warn


class SeriesBatch(NamedTuple):
    """What a recalibration needs to know of its batch.

    Attributes:
        fresh: The rows whose labels are new to the model, or that replace its latest batch.
        before: The model as it would be without them. It scores them, and its corrections are those
            that adaptation goes on from.
        update: What they do to the series, or None if there are no such rows.
    """

    fresh: Part
    before: ModelContents
    update: SeriesUpdate | None = None

    @classmethod
    async def of(
        cls, given: Part, schema: Schema, model: ModelContents, adapts: bool
    ) -> "SeriesBatch":
        """Sum up the `given` rows in Spark, and hold them against the model's series."""
        state, earlier = model.source.series, model.before_batch
        assert isinstance(state, SeriesState)
        reader, most = state.config.reader, state.config.capacity(len(state.ids))
        read = readings(given.frame, schema, reader, F.col("hash"))
        labels, seen = await together(labels_of(read, reader, most), RowChecksum.of(given.frame))
        given.confirm(seen)
        nothing = cls(Part(given.frame.limit(0), RowChecksum(0, 0)), model)
        if labels is None:
            if given.rows:
                raise DataError(
                    f"No row has a time in {model.settings.time_col!r} that reads as the history's "
                    "did, and series need one. Mend the column."
                )
            return nothing

        update = SeriesUpdate.of(state, labels, earlier.span if earlier else None)
        # The same rows may come once more without adapt, to forget the batches before them.
        forgets = update.resends_latest and not adapts and model.calibration.memory
        if not (update.changes or forgets):
            _warn_of_known(given.rows)
            return nothing
        reader.power.warn_of_negative(update.fresh.labels)
        if update.replaced:
            log.info("%s labels replace earlier ones of their series", f"{update.replaced:,}")
        if earlier and update.resends_latest:
            log.info("This batch takes the place of the latest one")
            model = replace(model, calibration=earlier.calibration, decisions=earlier.decisions)

        fresh = given
        if len(update.fresh.slots) < len(labels.slots) or labels.counts.max() == most:
            fresh = await Part.of(in_cells(given.frame, schema, reader, update.fresh))
            _warn_of_known(given.rows - fresh.rows)
        source = replace(model.source, series=update.before(state))
        return cls(fresh, replace(model, source=source), update)


def _warn_of_known(rows: int) -> None:
    if rows:
        warn(
            f"{rows:,} of these rows are left out: their series have that label already, or have "
            "moved on too far since."
        )

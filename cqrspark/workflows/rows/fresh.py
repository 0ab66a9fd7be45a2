"""Which of a batch's rows are new to a model. The others' scores would be too small."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.schema import Schema
from cqrspark.diagnostics.overlap.in_spark import find_training_rows
from cqrspark.errors import DataError
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.forecaster import Forecaster
from cqrspark.saved.format_2_series.in_spark import not_counted
from cqrspark.saved.format_2_series.table import SeriesTable
from cqrspark.spark.checksum import Part
from cqrspark.spark.deferred import together
from cqrspark.spark.expressions import finite
from cqrspark.transforms.series.in_spark import in_cells
from cqrspark.transforms.series.state import SeriesState
from cqrspark.warning import warn
from cqrspark.workflows.rows.recent import batch_rows

# This share of training rows costs a 90% interval half a point at most.
_HARMLESS_OVERLAP = 0.05


async def fresh_part(part: Part, schema: Schema, model: ModelContents) -> Part:
    """The rows that neither trained the model nor went into its series. A warning names others.

    It does not serve today's series, for which `series_batch.py` decides.
    """
    if isinstance(series := model.source.series, SeriesTable):
        fresh = await Part.of(not_counted(part.frame, schema, series))
        if known := part.rows - fresh.rows:
            warn(
                f"{known:,} of these rows are left out: their series have had a label at that "
                "time, or have moved on too far since."
            )
        return fresh
    if model.timing and schema.time:
        part = await _after_history(part, model.timing.until)
    return await _unrecognized(part, schema, model.source) if part.rows else part


async def _after_history(part: Part, until: float) -> Part:
    """The model knows those days, even where a row has changed since or was not there yet."""
    later = await Part.of(part.frame.where((F.col("time") > until) | ~finite(F.col("time"))))
    if not (earlier := part.rows - later.rows):
        return part
    warn(
        f"{earlier:,} of these rows are from the history that trained the model, and are left "
        "out. Recalibrate on rows that came after it."
    )
    return later


async def _unrecognized(part: Part, schema: Schema, source: Forecaster) -> Part:
    if source.training_rows is None:
        if source.learner:
            warn(
                "This model was fitted by a release that could not recognize its training rows. "
                "Make sure that none are among these, or fit it again."
            )
        return part
    (share, is_certain), others = await find_training_rows(
        part.frame, schema, source.encoding, source.training_rows
    )
    if not share:
        return part
    found = f"About {share:.0%} of these rows" if share >= 0.01 else "A few of these rows"
    if not is_certain:
        if share >= _HARMLESS_OVERLAP:
            warn(
                f"{found} may have trained the model, which cannot be sure since many of its rows "
                "have identical twins. If they did, its intervals will be too narrow: filter them "
                "out."
            )
        return part
    if source.training_rows.is_complete:
        warn(f"{found} trained the model, and are left out.")
        return await Part.of(others)
    if share < _HARMLESS_OVERLAP:
        warn(f"{found} trained the model. Filter them out: they lower its coverage.")
        return part
    raise DataError(
        f"{found} trained the model, and would make its intervals too narrow. Recalibrate on rows "
        "that came after the fit, or fit again."
    )


async def seen_share(frame: DataFrame, model: ModelContents, keys: tuple[str, ...] | None) -> float:
    """The share of a table that the series have had, or 1 if it is the model's latest batch."""
    series = model.source.series
    if not (series or model.latest_batch):
        return 0.0
    rows = batch_rows(frame, model, keys)
    if isinstance(series, SeriesState):
        held = in_cells(rows.usable, rows.schema, series.config.reader, series.labels)
        (part, _), seen = await together(rows.counted(), Part.of(held))
        return seen.rows / max(part.rows, 1)
    if isinstance(series, SeriesTable):
        others = not_counted(rows.usable, rows.schema, series)
        (part, _), fresh = await together(rows.counted(), Part.of(others))
        return 1 - fresh.rows / max(part.rows, 1)
    part, _ = await rows.counted()
    return float(part.checksum == model.latest_batch)

"""Which of a batch's rows are new to a model. The others' scores would be too small."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.diagnostics.overlap.in_spark import find_training_rows
from cqrspark.errors import DataError
from cqrspark.saved.contents import Forecaster, ModelContents
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.expressions import finite
from cqrspark.transforms.series.following import not_counted
from cqrspark.warning import warn
from cqrspark.workflows.rows.labelled import LabelledRows
from cqrspark.workflows.rows.recent import batch_rows
from cqrspark.workflows.splits.split import whole

_HARMLESS_OVERLAP = 0.05  # it costs a 90% interval half a point at most


def fresh_part(part: Part, rows: LabelledRows, model: ModelContents) -> Part:
    if series := model.source.series:
        fresh = not_counted(part, rows, series)
        if known := part.tally.rows - fresh.tally.rows:
            warn(
                f"{known:,} of these rows are left out: their series have had a label at that "
                "time, or have moved on too far since."
            )
        return fresh
    if model.timing and "time" in part.frame.columns:
        part = _after_history(part, model.facts["backtest"]["until"])
    return _unrecognized(part, rows, model.source) if part.tally.rows else part


def _after_history(part: Part, until: float) -> Part:
    """The model knows those days, even where a row has changed since or was not there yet."""
    frame = part.frame.where((F.col("time") > until) | ~finite(F.col("time")))
    later = Part(frame, RowChecksum.of(frame))
    if not (earlier := part.tally.rows - later.tally.rows):
        return part
    warn(
        f"{earlier:,} of these rows are from the history that trained the model, and are left "
        "out. Recalibrate on rows that came after it."
    )
    return later


def _unrecognized(part: Part, rows: LabelledRows, source: Forecaster) -> Part:
    if source.training_rows is None:
        if source.learner:
            warn(
                "This model was fitted by a release that could not recognize its training rows. "
                "Make sure that none are among these, or fit it again."
            )
        return part
    (share, is_certain), others = find_training_rows(
        part.frame, rows.inputs(source.encoding.features), source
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
        return Part(others, RowChecksum.of(others))
    if share < _HARMLESS_OVERLAP:
        warn(f"{found} trained the model. Filter them out: they lower its coverage.")
        return part
    raise DataError(
        f"{found} trained the model, and would make its intervals too narrow. Recalibrate on rows "
        "that came after the fit, or fit again."
    )


def seen_share(frame: DataFrame, model: ModelContents, keys: tuple[str, ...] | None) -> float:
    """The share that the series have had, or 1 if these are the rows of the latest batch."""
    series, latest = model.source.series, model.facts.get("latest_batch")
    if not (series or latest):
        return 0.0
    rows = batch_rows(frame, model, keys)
    part = whole(rows).calibration
    if series:
        return 1 - not_counted(part, rows, series).tally.rows / max(part.tally.rows, 1)
    return float([*part.tally] == latest)

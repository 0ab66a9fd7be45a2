"""How much of a labelled table a model has taken in, apart from its learner's training."""

from pyspark.sql import DataFrame

from cqrspark.fitting.batch_rows import batch_rows
from cqrspark.fitting.split import whole
from cqrspark.saved.contents import ModelContents
from cqrspark.transforms.series.following import not_counted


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

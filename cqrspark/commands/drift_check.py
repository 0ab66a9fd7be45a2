"""The check of tonight's features that comes before a command writes their intervals."""

from pyspark.sql import DataFrame

from cqrspark.diagnostics.drift.findings import sentences
from cqrspark.model import ConformalQuantileModel
from cqrspark.progress import step

NOT_WRITTEN = "The gate failed, so nothing was written."
# A larger table is sampled, since drift that matters shows in far fewer rows.
_SAMPLE_ROWS = 200_000


def drift_lines(model: ConformalQuantileModel, frame: DataFrame) -> list[str]:
    """Return the summary's lines on flagged features and a remedy, or none if none is flagged."""
    with step("Checking for drift"):
        total = frame.count()
        sample = frame.sample(_SAMPLE_ROWS / total, seed=0) if total > _SAMPLE_ROWS else frame
        lines = sentences(model.drift(sample))
    remedy = (
        "These rows' intervals may not cover. Mend the input, or if the change is real, fit again."
    )
    return [*lines, remedy] if lines else []

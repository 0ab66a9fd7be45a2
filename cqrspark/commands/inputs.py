"""What the commands share: reading the job's input, and loading and saving its model."""

from pyspark.sql import SparkSession

from cqrspark.commands.job import Job
from cqrspark.errors import SettingsError
from cqrspark.lake.csv.column_use import ColumnUse
from cqrspark.lake.csv.reader import CsvReader
from cqrspark.lake.files.file_system import overlap
from cqrspark.lake.files.locating import qualified
from cqrspark.lake.reading import Source, read_source
from cqrspark.model import ConformalQuantileModel
from cqrspark.progress import step
from cqrspark.settings import Settings
from cqrspark.warning import warn

# These say how to use a model, and may differ from those that it was fitted with.
_USE_SETTINGS = ("output_prefix", "key_cols", "time_col", "label_col")


def read_input(
    spark: SparkSession,
    job: Job,
    model: ConformalQuantileModel | None = None,
    to_score: bool = False,
    csv: CsvReader | None = None,
) -> Source:
    """Read the job's input, or the rows that `run` is to score.

    Args:
        spark: The session.
        job: It names the table, its format, its options and the condition on its rows.
        model: It says which columns of a CSV file are read, and as what. By default the job's
            estimator does.
        to_score: Use `score_where` in place of `where`, and `score_input` if that is set.
        csv: A reader that may have parsed the same file already.
    """
    return read_as(spark, job, ColumnUse.of(model or job.estimator), to_score, csv)


def read_as(
    spark: SparkSession,
    job: Job,
    use: ColumnUse,
    to_score: bool = False,
    csv: CsvReader | None = None,
) -> Source:
    """Do the work of `read_input`, for a given use of the columns."""
    io = job.io
    other = to_score and io.score_input
    name, where = other or job.needs("input"), io.score_where if to_score else io.where
    use = use.also_reading(job.settings.time_col, *(io.partition_by or ()))
    if isinstance(io.threshold, str):
        use = use.with_kinds({io.threshold: "number"})
    # A snapshot that was picked for training means nothing to another table.
    options = {
        k: v for k, v in (io.input_options or {}).items() if not other or k.lower() != "versionasof"
    }
    with step(f"Reading {'the rows to score from ' * to_score}{name}"):
        format = None if other else io.input_format
        return read_source(spark, name, format, where, options, use, csv or CsvReader())


def load_model(job: Job) -> ConformalQuantileModel:
    """Load the job's model, with the job's `output_prefix` and `label_col` if it gives them.

    A setting that only a new fit could change gives a warning.
    """
    model = ConformalQuantileModel.load(job.needs("model"), job.io.trust_code, job.io.version)
    asked = job.settings
    for name in job.values(Settings):
        if name not in _USE_SETTINGS and getattr(asked, name) != getattr(model.settings, name):
            warn(f"{name} is fixed when a model is fitted, and is not changed here. Fit again.")
    if "output_prefix" in job.given:
        model = model.with_output_prefix(asked.output_prefix)
    return model.with_label_col(asked.label_col) if "label_col" in job.given else model


def save_model(job: Job, model: ConformalQuantileModel, path: str) -> str:
    """Save the model over any earlier one, and return the summary's line that says so."""
    model.save(path, overwrite=True, keep_models=job.io.keep_models)
    return f"Model {model.id} saved to {path}"


def check_apart(
    spark: SparkSession, tables: list[str | None], folders: list[str | None], what: str = "table"
) -> None:
    """Raise a `SettingsError` if one of the `folders` is, or lies inside, one of the `tables`.

    A model or a report inside a table would break the table, or be replaced with it. `what` is the
    message's word for a table, and a None in either list is skipped.
    """
    for folder in filter(None, folders):
        for table in filter(None, tables):
            inner, outer = qualified(spark, folder), qualified(spark, table.removeprefix("table:"))
            if overlap(inner, outer) and len(inner) >= len(outer):
                raise SettingsError(
                    f"{folder} lies in the {what} {table}. Give it its own directory."
                )

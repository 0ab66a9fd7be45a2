"""`cqrspark describe` and `cqrspark rollback`, which need only a model's directory."""

from contextlib import AbstractContextManager, nullcontext

from pyspark.sql import SparkSession

from cqrspark.commands.inputs import load_model
from cqrspark.commands.job import Job
from cqrspark.commands.session import spark_for
from cqrspark.lake.files.file_system import local_path
from cqrspark.lake.local_session import has_own_spark
from cqrspark.lake.model_store import ModelStore


def describe(job: Job) -> tuple[str, int]:
    """Describe the saved model, and list the versions if its directory keeps several."""
    with _spark_if_needed(job) as spark:
        model, versions = load_model(job), ModelStore(spark, job.needs("model")).versions()
    lines = [f"  {each}{' (shown above)' * (each == model.id)}" for each in versions]
    listed = ["Versions, oldest first:", *lines] if len(versions) > 1 else []
    return "\n".join([str(model), *listed]), 0


def rollback(job: Job) -> tuple[str, int]:
    """Make an earlier version the current model. The one that was current is still kept."""
    with _spark_if_needed(job) as spark:
        store = ModelStore(spark, job.needs("model"))
        was, now = store.roll_back(job.io.version)
    if was == now:
        return f"Model {now} is the current one at {store.shown} already", 0
    return f"Model {now} is now current at {store.shown}, in place of {was or 'a damaged one'}", 0


def _spark_if_needed(job: Job) -> AbstractContextManager[SparkSession | None]:
    """For a local path, no local Spark is started."""
    needs_spark = has_own_spark() or local_path(job.needs("model")) is None
    return spark_for(job) if needs_spark else nullcontext()

"""`cqrspark fit` and `cqrspark run`."""

from dataclasses import replace

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from cqrspark import tracking
from cqrspark.commands import score
from cqrspark.commands.drift_check import drift_lines
from cqrspark.commands.inputs import check_apart, read_input, save_model
from cqrspark.commands.job import Job
from cqrspark.commands.monitor import GATE_FAILED, report_lines
from cqrspark.commands.session import spark_for
from cqrspark.data.columns import Columns
from cqrspark.errors import SettingsError, first_line, require
from cqrspark.lake.csv.reader import CsvReader
from cqrspark.lake.files.documents import document_folder
from cqrspark.lake.model_store import ModelStore
from cqrspark.lake.reading import Source
from cqrspark.lake.writing.write import check_write
from cqrspark.model import ConformalQuantileModel
from cqrspark.progress import log
from cqrspark.report.report import Report
from cqrspark.settings import TEST_FRACTION, GateSettings

_HELD_BACK = "The gate failed, so no model or output was published."


def fit(job: Job) -> tuple[str, int]:
    """Fit a model and publish it. With `gate`, one that fails on held-out rows is not published."""
    job.needs("input")
    job.needs("model")
    _check_extras(job)
    test_fraction = _test_fraction(job, TEST_FRACTION if job.io.gate or job.io.report else 0)
    with spark_for(job) as spark:
        _check_folders(spark, job, [job.io.input])
        model, report = _fit(job, read_input(spark, job), test_fraction)
        lines = [str(model), *_held_out_lines(job, report)]
        if _held_back(job, report):
            return "\n".join([*lines, _HELD_BACK]), GATE_FAILED
        return "\n".join([*lines, *_publish_model(job, model, report)]), 0


def run(job: Job) -> tuple[str, int]:
    """Fit a model, evaluate it on held-out rows, publish it, and write the scored rows.

    With `gate`, nothing is published or written if coverage is too low, or if separate rows to
    score have drifted.
    """
    io, name = job.io, job.io.score_input or job.needs("input")
    if io.mode != "merge":
        job.needs("output")
    _check_extras(job)
    job.settings.check_threshold(io.threshold)
    test_fraction = _test_fraction(job, TEST_FRACTION)
    with spark_for(job) as spark:
        _check_folders(spark, job, [io.input, io.score_input, io.output])
        csv = CsvReader()
        source = read_input(spark, job, csv=None if io.score_input else csv)
        is_apart = io.score_input or io.score_where
        to_score = read_input(spark, job, to_score=True, csv=csv) if is_apart else source
        if not io.score_input:
            csv.forget()  # Training needs the memory.
        # Whatever can be refused is refused before the training.
        plan = score.plan_output(spark, job, to_score, job.settings, name)
        if io.score_input and plan.mode != "merge":
            replace(plan, source=source).check_target()
        rows = score.rows_to_score(plan, job.settings)
        Columns(rows).check_free(added := job.settings.added_cols(io.threshold))
        if isinstance(io.threshold, str):
            Columns(rows).number(io.threshold, "threshold")
        check_write(plan, rows.withColumns(dict.fromkeys(added, F.lit(None))))

        model, report = _fit(job, source, test_fraction)
        counts = model.facts["rows"]
        lines = [
            f"Trained on {counts['training']:,} rows and calibrated on {counts['calibration']:,}"
        ]
        if job.settings.backtests:
            lines[0] += " of them. Coverage is estimated by a backtest, and is not exact"
        lines += _held_out_lines(job, report)
        if _held_back(job, report):
            return "\n".join([*lines, _HELD_BACK]), GATE_FAILED
        # The file is typed again, now that the model knows its columns' kinds.
        if io.score_input and to_score.location.format == "csv":
            plan = replace(plan, source=read_input(spark, job, model, to_score=True, csv=csv))
        moved = drift_lines(model, score.rows_to_score(plan, model.settings)) if is_apart else []
        if moved and io.gate:
            return "\n".join([*lines, *moved, _HELD_BACK]), GATE_FAILED
        lines += _publish_model(job, model, report)
        # Coverage on rows that trained the model would flatter it.
        lines.append(score.write_scores(job, plan, model, with_coverage=False))
        return "\n".join([*lines, *moved]), 0


def _test_fraction(job: Job, default: float) -> float:
    fraction = default if job.io.test_fraction is None else job.io.test_fraction
    if not fraction and (job.io.gate or job.io.report):
        raise SettingsError("gate and report need held-out rows. Set test_fraction above 0.")
    return fraction


def _check_folders(spark: SparkSession, job: Job, tables: list[str | None]) -> None:
    check_apart(spark, tables, [job.io.model, job.io.report])
    if job.io.report:
        document_folder(spark, job.io.report)
    if job.io.model:
        check_apart(spark, [job.io.model], [job.io.report], "model's directory")
        ModelStore(spark, job.io.model).check_target(overwrite=True)


def _check_extras(job: Job) -> None:
    job.settings.check_trainable()
    if job.io.mlflow_experiment:
        open_experiment(job.io.mlflow_experiment)


def open_experiment(name: str) -> None:
    """Make this the active MLflow experiment, or raise a `SettingsError` before any work."""
    require("mlflow", extra="mlflow")
    import mlflow

    try:
        mlflow.set_experiment(name)
    except Exception as error:  # Each kind of store has errors of its own.
        raise SettingsError(
            f"MLflow cannot open the experiment {name!r}: {first_line(error)}. "
            "Check mlflow_experiment and MLFLOW_TRACKING_URI."
        ) from None


def _fit(
    job: Job, source: Source, test_fraction: float
) -> tuple[ConformalQuantileModel, Report | None]:
    model, report = job.estimator.fit_and_evaluate(
        source, test_fraction, **job.values(GateSettings)
    )
    if report and job.settings.backtests and not _held_back(job, report):
        log.info("Fitting again with the held-out rows: the latest rows say most of the next ones")
        model = job.estimator.fit_and_evaluate(source, test_fraction=0)[0]
    return model, report


def _held_out_lines(job: Job, report: Report | None) -> list[str]:
    if not report:
        return []
    is_refitted = job.settings.backtests and not _held_back(job, report)
    title = "On the latest rows, by a fit without them:" if is_refitted else "On held-out rows:"
    return [title, *report_lines(job, report)]


def _held_back(job: Job, report: Report | None) -> bool:
    """Whether the gate is on, and the model has not passed it."""
    return job.io.gate and not (report and report.passed)


def _publish_model(job: Job, model: ConformalQuantileModel, report: Report | None) -> list[str]:
    # MLflow comes first: if it fails, the stored model is still the one that wrote the output.
    io, logged = job.io, []
    if io.mlflow_experiment:
        uri = tracking.log_model(model, report, registered_model=io.registered_model)
        logged += [f"Registered as {io.registered_model}"] if io.registered_model else []
        logged.append(f"Logged to MLflow as {uri}")
    return [save_model(job, model, io.model), *logged] if io.model else logged

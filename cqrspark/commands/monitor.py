"""`cqrspark evaluate` and `recalibrate`."""

from contextlib import suppress

from cqrspark.commands.inputs import check_apart, load_model, read_input, save_model
from cqrspark.commands.job import Job
from cqrspark.commands.session import spark_for
from cqrspark.errors import ModelError
from cqrspark.lake.lineage import ModelReplacedError
from cqrspark.lake.model_store import ModelStore
from cqrspark.redaction import redact
from cqrspark.report.plots import slice_names
from cqrspark.report.report import Report
from cqrspark.settings import AdaptSettings, GateSettings
from cqrspark.warning import warn

# A command exits with this when coverage is too low, or when drift stops it.
GATE_FAILED = 3
# A recalibration starts again if another run replaces its model, and gives up after so many tries.
_RECALIBRATION_TRIES = 3


def evaluate(job: Job) -> tuple[str, int]:
    """Measure the model's coverage on the input, and give `GATE_FAILED` if it is too low."""
    job.needs("model")
    with spark_for(job) as spark:
        check_apart(spark, [job.needs("input")], [job.io.report])
        model = load_model(job)
        report = model.evaluate(
            read_input(spark, job, model).frame,
            time_col=job.settings.time_col,
            **job.values(GateSettings),
        )
        return "\n".join(report_lines(job, report)), 0 if report.passed else GATE_FAILED


def report_lines(job: Job, report: Report) -> list[str]:
    """Return the summary's lines on a report, and save the report if the job asks for that."""
    lines = [f"  {line}" for line in repr(report).splitlines()]
    if len(findings := report.findings):
        worst = f"{slice_names(findings)[0]} ({findings['coverage'].iloc[0]:.1%})"
        lines.append(f"  Slices that fall short: {len(findings):,}, most of all {worst}")
    if job.io.report:
        report.save(job.io.report)
        lines.append(f"Report written to {job.io.report.rstrip('/')}/report.html")
    return lines


def recalibrate(job: Job) -> tuple[str, int]:
    """Recalibrate the model on the input, and save the result to the output directory."""
    job.needs("model")
    output = job.needs("output")
    with spark_for(job) as spark:
        check_apart(spark, [job.needs("input")], [output])
        ModelStore(spark, output).check_target(overwrite=True)
        for attempt in range(_RECALIBRATION_TRIES):
            if attempt:
                warn(f"Another run has saved a model to {redact(output)}. Starting again from it.")
            earlier = load_model(job)
            source = read_input(spark, job, earlier)
            model = earlier.recalibrate(source, **job.values(AdaptSettings))
            with suppress(ModelReplacedError):
                return f"{model}\n{save_model(job, model, output)}", 0
        raise ModelError(
            f"Other runs replaced the model at {output} during each of {_RECALIBRATION_TRIES} "
            "recalibrations, so none was saved. Run again when they have ended."
        )

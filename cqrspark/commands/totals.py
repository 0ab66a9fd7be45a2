"""`cqrspark totals`."""

from dataclasses import replace

from cqrspark.commands.drift_check import NOT_WRITTEN, drift_lines
from cqrspark.commands.inputs import check_apart, load_model, read_input
from cqrspark.commands.job import Job
from cqrspark.commands.monitor import GATE_FAILED
from cqrspark.commands.score import plan_output
from cqrspark.commands.session import spark_for
from cqrspark.errors import SettingsError
from cqrspark.lake.writing.write import check_and_write
from cqrspark.progress import step


def totals(job: Job) -> tuple[str, int]:
    """Write an interval for each bundle's total. With `gate`, drift stops the write."""
    for name in ("model", "input", "output"):
        job.needs(name)
    if job.io.mode == "merge" or job.io.keys_only:
        raise SettingsError("totals writes a table of bundles, so it takes no merge or keys_only.")
    with spark_for(job) as spark:
        check_apart(spark, [job.io.output], [job.io.model])
        model = load_model(job)
        source = read_input(spark, job, model)
        bundles = model.totals(source.frame)
        # The rows are new, so there are no cells to give back as they were typed.
        source = replace(source, spellings=None)
        plan = plan_output(spark, job, source, model.settings, job.needs("input"))
        lines = drift_lines(model, source.frame)
        if lines and job.io.gate:
            return "\n".join([*lines, NOT_WRITTEN]), GATE_FAILED
        with step(f"Writing totals into {plan.target.shown}"):
            check_and_write(replace(plan, model_id=model.id), bundles)
        return "\n".join([f"Totals written to {plan.target.shown}", *lines]), 0

"""`cqrspark score`, and the writing half of `cqrspark run`."""

from dataclasses import replace

from pyspark.sql import DataFrame, SparkSession

from cqrspark.commands.drift_check import NOT_WRITTEN, drift_lines
from cqrspark.commands.inputs import check_apart, load_model, read_input
from cqrspark.commands.job import Job
from cqrspark.commands.monitor import GATE_FAILED
from cqrspark.commands.score_summary import Summary
from cqrspark.commands.session import spark_for
from cqrspark.conformal.columns import PROBABILITY, STATUS
from cqrspark.data.columns import Columns
from cqrspark.data.quoting import quoted
from cqrspark.data.text.parsed import unreadable_sentence
from cqrspark.errors import SettingsError, first_line
from cqrspark.lake.reading import Source, read_table
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.lake.writing.write import check_write, plan_write, write_checked
from cqrspark.model import ConformalQuantileModel
from cqrspark.progress import step
from cqrspark.settings import Settings
from cqrspark.warning import warn


def score(job: Job) -> tuple[str, int]:
    """Write the input with its intervals. With `gate`, nothing is written if it has drifted."""
    for name in ("model", "input") if job.io.mode == "merge" else ("model", "input", "output"):
        job.needs(name)
    with spark_for(job) as spark:
        check_apart(spark, [job.io.output], [job.io.model])
        model = load_model(job)
        model.settings.check_threshold(job.io.threshold)
        source = read_input(spark, job, model)
        plan = plan_output(spark, job, source, model.settings, job.needs("input"))
        lines = drift_lines(model, rows_to_score(plan, model.settings))
        if lines and job.io.gate:
            return "\n".join([*lines, NOT_WRITTEN]), GATE_FAILED
        return "\n".join([write_scores(job, plan, model, with_coverage=True), *lines]), 0


def plan_output(
    spark: SparkSession, job: Job, source: Source, settings: Settings, input_name: str
) -> WritePlan:
    """Plan the job's write, and check what can be checked without the rows.

    `settings` are the model's, whose `key_cols` serve if the job gives none. `input_name` is the
    target of a merge that names no output.
    """
    io, keys = job.io, job.settings.key_cols or settings.key_cols
    if io.keys_only and not keys:
        raise SettingsError("keys_only writes the keys and the new columns. Set key_cols.")
    merging = io.mode == "merge"
    return plan_write(
        spark,
        io.output or input_name if merging else job.needs("output"),
        io.output_format or (io.input_format if merging and io.input_format != "csv" else None),
        mode=io.mode,
        source=source,
        partition_by=io.partition_by,
        replace_where=io.replace_where,
        key_cols=keys,
        allow_empty=io.allow_empty,
        options=io.output_options,
    )


def rows_to_score(plan: WritePlan, settings: Settings) -> DataFrame:
    """Return the plan's input rows, with the hidden columns that hold a CSV file's typed cells.

    For a merge, the columns that an earlier merge wrote are dropped, so that they are refreshed.
    """
    assert plan.source
    frame = (plan.source.spellings or plan.source).frame
    probability = [settings.output_prefix + PROBABILITY] if settings.distribution else []
    is_ours = plan.mode == "merge" and settings.output_prefix + STATUS.name() in Columns(frame)
    return frame.drop(*settings.output_cols, *probability) if is_ours else frame


def write_scores(
    job: Job, plan: WritePlan, model: ConformalQuantileModel, with_coverage: bool
) -> str:
    """Score the plan's input, write it, and return the summary of what was written.

    With `with_coverage`, the summary also gives the coverage of any rows that have labels.
    """
    frame, source = rows_to_score(plan, model.settings), plan.source
    assert source
    scored = model.transform(frame)
    if job.io.threshold is not None:
        scored = model.probability_above(scored, job.io.threshold)
    if counts := model.unreadable(frame):
        warn(unreadable_sentence(counts))
    shown, kept = plan.target.shown, ["*"]
    if plan.mode == "merge" or job.io.keys_only:
        names = plan.key_cols if plan.mode == "merge" else (*plan.key_cols, *plan.partition_by)
        keys = dict.fromkeys(Columns(frame).field(name, "key_cols").name for name in names)
        hidden = source.spellings.hidden.values() if source.spellings else ()
        kept = [*map(quoted, [*keys, *model.settings.added_cols(job.io.threshold), *hidden])]
    summary, plan = Summary(model.settings, shown, with_coverage), replace(plan, model_id=model.id)
    check_write(plan, scored.select(*kept))
    # This is asked now: after a merge, Delta refuses the source's version if it is over seven days
    # old.
    is_hard_to_find = plan.target.format == "csv" or frame.isEmpty()
    is_hard_to_find |= plan.mode == "append" and plan.target_has_data
    if is_hard_to_find:
        rows, (scored, text) = frame.count(), summary.observe(scored)
    with step(f"Scoring into {shown}"):
        write_checked(plan, scored.select(*kept))
    if is_hard_to_find:
        return text(rows)
    try:
        where = source.where if plan.mode == "merge" else plan.replace_where
        name = job.io.output or job.io.score_input or job.needs("input")
        written = read_table(frame.sparkSession, name, format=plan.target.format, where=where)
        return summary.of_output(written.frame)
    except Exception as error:  # To report a failure now would invite a second write.
        warn(f"The rows are written, but could not be summed up: {first_line(error)}")
        return f"Rows written to {shown}"

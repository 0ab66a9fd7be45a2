"""`cqrspark compare`."""

from cqrspark.commands.inputs import check_apart, read_input
from cqrspark.commands.job import Job
from cqrspark.commands.session import spark_for
from cqrspark.settings import Settings
from cqrspark.study import design


def compare(job: Job) -> tuple[str, int]:
    """Run the comparison on the input, and write its tables and plots to the output folder."""
    name, output = job.needs("input"), job.needs("output")
    settings = job.values(Settings, design.StudySettings)
    if job.io.test_fraction is not None:
        settings["test_fraction"] = job.io.test_fraction
    with spark_for(job) as spark:
        check_apart(spark, [name], [output])
        comparison = design.compare(read_input(spark, job).frame, **settings)
        comparison.save(output)
    return f"{comparison!r}\nTables and plots written to {output}", 0

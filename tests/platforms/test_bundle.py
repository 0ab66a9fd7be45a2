"""The nightly job's bundle, by the rules that Databricks documents for a run's status."""

import yaml

from cqrspark.cli import parser
from cqrspark.commands.job import Job
from tests.servers import ROOT

BUNDLE = yaml.safe_load((ROOT / "conf/databricks/databricks.yml").read_text())
JOB = BUNDLE["resources"]["jobs"]["nightly"]


def test_a_failed_night_fails_the_run_and_tells_somebody():
    # With one task, the run's status is that task's.
    assert len(JOB["tasks"]) == 1
    assert JOB["email_notifications"]["on_failure"] == ["${var.alert_email}"]
    assert "default" not in BUNDLE["variables"]["alert_email"]


def test_the_task_is_the_nightly_command_with_our_settings_file():
    arguments = parser().parse_args(JOB["tasks"][0]["python_wheel_task"]["parameters"])
    assert (arguments.command, arguments.as_of) == ("nightly", "{{job.parameters.as_of}}")
    file = arguments.file.replace("${workspace.file_path}", str(ROOT))
    assert Job.load("nightly", [file], [], {}).io.history

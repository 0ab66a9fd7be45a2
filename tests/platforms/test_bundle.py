"""The nightly job's tasks, by the rules that Databricks documents for a run's status."""

import pytest
import yaml

from tests.servers import ROOT

BUNDLE = yaml.safe_load((ROOT / "conf/databricks/databricks.yml").read_text())
TASKS = {task["task_key"]: task for task in BUNDLE["resources"]["jobs"]["nightly"]["tasks"]}


def needs(name):
    return [each["task_key"] for each in TASKS[name].get("depends_on", [])]


def succeeds(name, failing):
    runs = TASKS[name].get("run_if") == "ALL_DONE" or all(succeeds(n, failing) for n in needs(name))
    return runs and name != failing


@pytest.mark.parametrize("failing", [None, "evaluate", "recalibrate", "score"])
def test_any_failed_task_fails_the_run(failing):
    leaves = TASKS.keys() - {needed for name in TASKS for needed in needs(name)}
    assert all(succeeds(leaf, failing) for leaf in leaves) == (failing is None)
    assert succeeds("score", failing) == (failing in (None, "evaluate"))

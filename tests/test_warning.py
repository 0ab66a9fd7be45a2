"""Every warning reaches the log, and none prints twice."""

import re
import warnings

import pytest

from cqrspark.warning import collected, warn
from tests.test_package import PACKAGE, python


def test_only_one_module_warns():
    warning = re.compile(r"\b(log\.warning|warnings\.warn)\(")
    assert [f.name for f in PACKAGE.rglob("*.py") if warning.search(f.read_text())] == [
        "warning.py"
    ]


def test_a_raised_warning_is_logged_too_and_another_is_not_raised(caplog):
    with pytest.warns(UserWarning, match="Mind the gap"):
        warn("Mind the gap.", raised=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warn("Mind the step.")
    assert caplog.messages == ["Mind the gap.", "Mind the step."]


def test_a_fit_keeps_and_logs_a_repeated_warning_once(caplog):
    with collected() as outer:
        warn("One.")
        with collected():
            warn("One.")
            warn("Two.")
    assert outer == caplog.messages == ["One.", "Two."]


def test_a_raised_warning_prints_once_however_the_log_is_set_up():
    setups = ["pass", "logging.basicConfig()", "logging.captureWarnings(True)"]
    steps = (f"{setup}; warn('Gap {i}.', raised=True)" for i, setup in enumerate(setups))
    printed = python("\n".join(["import logging", "from cqrspark.warning import warn", *steps]))
    assert [printed.stderr.count(f"Gap {i}.") for i in range(3)] == [1, 1, 1]

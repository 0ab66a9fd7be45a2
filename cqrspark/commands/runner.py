"""Running one command: its settings, its console, and its errors as exit codes."""

import re
import sys
import traceback
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

from cqrspark.commands.console import console
from cqrspark.errors import CqrSparkError, WorkerError, first_line, require
from cqrspark.redaction import redact

_MODULES = {
    "run": "fit",
    "evaluate": "monitor",
    "recalibrate": "monitor",
    "describe": "versions",
    "rollback": "versions",
}
# `cqrspark.nightly` has the name of its command.
_FUNCTIONS = {"nightly": "command"}
# These match mistakes in the input that only a running task can find.
_RAISED_IN_TASK = re.compile(r"cqrspark\.errors\.(?:Data|Settings)Error: (.*)")
_UNREADABLE = re.compile(r"\[(?:MALFORMED_\w+|FAILED_READ_FILE[\w.]*|CANNOT_READ_FILE_FOOTER)\].*")


def run_command(
    command: str,
    files: Sequence[str],
    assignments: Sequence[str],
    flags: Mapping[str, Any],
    verbose: bool,
) -> int:
    """Run a command, and print its summary or its error. The other arguments are `Job.load`'s.

    Returns:
        The exit code. It is 0 for success, 2 for a mistake in the settings or the input, 3 for a
        failed gate, and 1 for anything else.
    """
    try:
        require("pyspark", extra="spark")
        from cqrspark.commands.job import Job

        with console():
            job = Job.load(command, files, assignments, flags, verbose)
            module = import_module(f"cqrspark.commands.{_MODULES.get(command, command)}")
            summary, code = getattr(module, _FUNCTIONS.get(command, command))(job)
        print(redact(summary))
    except CqrSparkError as error:
        return _fail(str(error), 2)
    except WorkerError as error:
        return _fail(str(error), 1)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 1)
    except Exception as error:
        if found := _RAISED_IN_TASK.search(str(error)):
            return _fail(found[1], 2)
        if found := _UNREADABLE.search(str(error)):
            return _fail(f"The input cannot be read, and nothing was written: {found[0]:.600}", 2)
        print(redact(traceback.format_exc()), file=sys.stderr)
        return _fail(first_line(error), 1)
    return code


def _fail(message: str, code: int) -> int:
    print(f"cqrspark: {redact(message)}", file=sys.stderr)
    return code

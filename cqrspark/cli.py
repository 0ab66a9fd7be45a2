"""The command line. It only parses: the work is in `commands/`."""

import argparse
import sys
from collections.abc import Sequence

from cqrspark.version import __version__

# Each flag is the setting of the same name, except that label is label_col and as-of is as_of.
_FLAGS = {
    "input": ("PATH", "a file, a directory or a catalog table"),
    "label": ("COLUMN", "the numeric column to cover"),
    "model": ("DIR", "the model's directory"),
    "output": ("PATH", "the table to write; for recalibrate and compare, a directory"),
    "mode": ("MODE", "error (the default), append, overwrite or, except for totals, merge"),
    "where": ("SQL", "read only the rows that meet this condition"),
    "report": ("DIR", "write report.html and report.json here; a fit holds out rows for it"),
    "as-of": ("TIME", "the first time to score; by default the start of today"),
    "history": ("PATH", "the table that gains rows each night"),
}
COMMANDS = {
    "nightly": (
        "judge, recalibrate or refit, and score; exit with 3 if something needs attention",
        "input label model output where as-of history report",
    ),
    "fit": ("train, calibrate and save a model", "input label model where report"),
    "score": ("add interval columns to a table", "model input output mode where"),
    "run": (
        "fit, evaluate on held-out rows, score and write",
        "input label model output mode where report",
    ),
    "totals": ("write an interval for each bundle's total", "model input output mode where"),
    "evaluate": ("measure coverage; exit with 3 if it is too low", "model input report where"),
    "recalibrate": ("new corrections from recent labelled rows", "model input output where"),
    "compare": ("compare methods, learners and training fractions", "input label output where"),
    "describe": ("show what a model is, and which versions are kept", "model"),
    "rollback": ("make the version before, or --set version=ID, the current model", "model"),
}


def parser() -> argparse.ArgumentParser:
    """Build the argument parser, with a subcommand for each command."""
    top = argparse.ArgumentParser(
        "cqrspark", description="Guaranteed prediction intervals on every row of a table."
    )
    top.add_argument("--version", action="version", version=f"cqrspark {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, flags) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in ("run", "nightly"):
            command.add_argument("file", nargs="?", metavar="FILE", help="the same as --config")
        for flag in flags.split():
            command.add_argument(f"--{flag}", metavar=_FLAGS[flag][0], help=_FLAGS[flag][1])
        if name == "recalibrate":
            text = "remember earlier batches, and make up for their misses"
            command.add_argument("--adapt", action="store_true", default=None, help=text)
        if name not in ("fit", "run", "compare", "rollback"):
            text = "allow a model with a custom learner, which runs pickled code"
            command.add_argument("--trust-code", action="store_true", default=None, help=text)
        command.add_argument("--config", metavar="FILE", help="a YAML file of settings")
        text = "any setting, such as coverage=0.8; may be repeated"
        command.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=text)
        command.add_argument("--verbose", action="store_true", help="show Spark's own log too")
    return top


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command that `arguments` name. By default they are the process's own.

    A failure exits with the command's code. A success only returns, because a Databricks wheel task
    fails on any SystemExit.
    """
    parsed = vars(parser().parse_args(arguments))
    from cqrspark.commands.runner import run_command

    command, assignments, verbose = (parsed.pop(name) for name in ("command", "set", "verbose"))
    files = [file for name in ("file", "config") if (file := parsed.pop(name, None))]
    parsed["label_col"] = parsed.pop("label", None)
    flags = {name: value for name, value in parsed.items() if value is not None}
    if code := run_command(command, files, assignments, flags, verbose):
        sys.exit(code)

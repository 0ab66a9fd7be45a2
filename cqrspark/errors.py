"""The errors that users can mend. Each message names the cause and the remedy."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from importlib.util import find_spec

# To stay readable, a message quotes at most so many characters of a cause, and lists so many names.
_MAX_CAUSE_LENGTH, _MAX_LISTED_NAMES = 500, 30
# A name that is less alike than this, on difflib's scale from 0 to 1, is not taken for a typo.
_MIN_SIMILARITY = 0.5


class CqrSparkError(Exception):
    """A mistake in the settings or the input. The commands exit with 2."""


class SettingsError(CqrSparkError, ValueError):
    """A setting is unknown, malformed or at odds with another."""


class DataError(CqrSparkError, ValueError):
    """A table cannot be read, used or written as asked."""


class TooFewRowsError(DataError):
    """The rows are too few to give a correction at the asked coverage."""


class SourceChangedError(DataError):
    """Two passes over one input saw different rows."""

    def __init__(self) -> None:
        super().__init__(
            "The input gave different rows on two passes: it is being written to, or it is "
            "computed with rand(), limit() or the like. Write it to a table and use that table."
        )


class ModelError(CqrSparkError, ValueError):
    """A saved model is missing, damaged or too new."""


class MissingDependencyError(CqrSparkError, ImportError):
    """An optional package or Java is not installed."""


class WorkerError(RuntimeError):
    """Training on workers broke down. That is not the user's mistake: commands exit with 1."""


def first_line(error: BaseException) -> str:
    """Return the line of a Spark error that says what went wrong, without its stack."""
    java_error = getattr(error, "java_exception", None)
    lines = (java_error.toString() if java_error else str(error)).strip().splitlines() or [""]
    from_python = [line for line in lines if re.match(r"\s*[\w.]+Error: ", line)]
    return (from_python or lines[:1])[-1].strip().rstrip(".")[:_MAX_CAUSE_LENGTH]


def require(module: str, extra: str) -> None:
    """Raise `MissingDependencyError` unless `module` is installed. The pip `extra` brings it."""
    if find_spec(module) is None:
        raise MissingDependencyError(
            f"{module} is not installed: run pip install '.[{extra}]' in the cqrspark checkout."
        )


def require_lightgbm() -> None:
    """Raise `MissingDependencyError` unless LightGBM loads. Its wheels do not bring OpenMP."""
    try:
        import_module("lightgbm")
    except OSError as error:
        raise MissingDependencyError(
            f"LightGBM does not load: {first_line(error)}. It needs OpenMP: on macOS run "
            "brew install libomp, and on Debian install libgomp1."
        ) from None


def suggestion(name: object, valid: Iterable[str]) -> str:
    """Return a sentence that names the nearest valid name, or some valid names if none is near."""
    by_lower = {option.lower(): option for option in valid}
    nearest = get_close_matches(str(name).lower(), by_lower, n=1, cutoff=_MIN_SIMILARITY)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    names = list(by_lower.values())
    more = ", ..." if len(names) > _MAX_LISTED_NAMES else ""
    return f"Choose from: {', '.join(names[:_MAX_LISTED_NAMES])}{more}."

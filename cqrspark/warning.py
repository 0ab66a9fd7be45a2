"""Warnings. Each one reaches the log, prints once, and is kept by the fit that gave it."""

import io
import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from cqrspark.progress import log

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_replacing_showwarning = threading.RLock()


def warn(message: str, raised: bool = False) -> None:
    """Log a warning, and add it to the list of any `collected` block around the call.

    Args:
        message: Whole sentences that name the cause and a remedy.
        raised: Also issue a `UserWarning`. That is only for the warnings that a release has issued
            so: any other would stop a program that turns warnings into errors.
    """
    if (kept := _collected.get()) is not None:
        if message in kept:  # Several steps of one fit may find the same thing.
            return
        kept.append(message)
    log.warning("%s", message)
    if raised:
        _issue(UserWarning(message))


@contextmanager
def collected() -> Iterator[list[str]]:
    """Yield a list of this thread's warnings, without repeats. Nested blocks share one list."""
    outer = _collected.get()
    token = _collected.set(kept := [] if outer is None else outer)
    try:
        yield kept
    finally:
        _collected.reset(token)


def _issue(warning: UserWarning) -> None:
    """Issue a warning that filters and recorders see, and that prints only if the log does not."""
    with _replacing_showwarning:
        show = warnings.showwarning
        # `logging.captureWarnings` would put it in the log a second time.
        is_shown = _log_prints() or getattr(show, "__module__", "") == "logging"

        def show_once(message: Any, category: Any, filename: str, lineno: int, *rest: Any) -> None:
            rest = (io.StringIO(), None) if message is warning and is_shown else rest
            show(message, category, filename, lineno, *rest)

        warnings.showwarning = show_once  # type: ignore[assignment]
        try:
            # The level points at the caller of the function that warns.
            warnings.warn(warning, stacklevel=4)
        finally:
            warnings.showwarning = show


def _log_prints() -> bool:
    """Whether a logged warning reaches the screen. With no handler at all, Python prints it."""
    handlers: list[logging.Handler] = []
    logger: logging.Logger | None = log
    while logger:
        handlers += logger.handlers
        logger = logger.parent if logger.propagate else None
    printing = (
        handler
        for handler in handlers
        if handler.level <= logging.WARNING
        and not isinstance(handler, logging.FileHandler | logging.NullHandler)
    )
    return log.isEnabledFor(logging.WARNING) and (not handlers or any(printing))

"""Progress for the commands: a live line on a terminal, and plain timed lines in a log."""

import itertools
import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from cqrspark.progress import log
from cqrspark.redaction import redact

_CLEAR_LINE = "\r\x1b[K"


class _Plain(logging.Handler):
    """Prints each record as a line with its time."""

    def emit(self, record: logging.LogRecord) -> None:
        print(time.strftime("%Y-%m-%d %H:%M:%S"), self.text(record), file=sys.stderr, flush=True)

    @staticmethod
    def text(record: logging.LogRecord) -> str:
        """Return the record's message without secrets, marked if it is a warning."""
        return ("Warning: " if record.levelno > logging.INFO else "") + redact(record.getMessage())


class _Live(_Plain):
    """Prints records on a terminal, below which a spinner shows the step that is running."""

    def __init__(self) -> None:
        super().__init__()
        # It keeps its own copy of the terminal, since stderr is set aside while Spark starts.
        self._terminal = os.fdopen(os.dup(sys.stderr.fileno()), "w", errors="replace")
        self._steps: list[tuple[str, float]] = []
        self._closed_event, self._writing = threading.Event(), threading.Lock()
        self._spinner = threading.Thread(target=self._spin, daemon=True)
        self._spinner.start()

    def emit(self, record: logging.LogRecord) -> None:
        with self._writing:
            if hasattr(record, "step_started"):
                self._steps.append((redact(record.step_started), time.monotonic()))
                return
            if hasattr(record, "step_ended"):
                self._steps.pop()
            print(_CLEAR_LINE + self.text(record), file=self._terminal, flush=True)

    def _spin(self) -> None:
        for mark in itertools.cycle("|/-\\"):
            if self._closed_event.wait(0.2):
                return
            with self._writing:
                for title, start in self._steps[-1:]:
                    width = max(os.get_terminal_size(self._terminal.fileno()).columns - 10, 30)
                    line = f"{_CLEAR_LINE}{mark} {title[:width]} {time.monotonic() - start:.0f} s"
                    print(line, end="", file=self._terminal, flush=True)

    def close(self) -> None:
        if not self._closed_event.is_set():
            self._closed_event.set()
            self._spinner.join()
            print(_CLEAR_LINE, end="", file=self._terminal)
            self._terminal.close()
        super().close()


@contextmanager
def console() -> Iterator[None]:
    """Show the package's log on stderr during a block, and hide Python's warnings."""
    handler = _Live() if sys.stderr.isatty() else _Plain()
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False

    try:
        with warnings.catch_warnings():
            # Ours are in the log already, and a library's mean nothing to a command's user.
            warnings.showwarning = lambda *_, **__: None
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
        handler.close()

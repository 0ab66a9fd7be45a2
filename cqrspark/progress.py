"""The package's logger, and the timed steps that it and any listeners are told of."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("cqrspark")


class StepListener:
    """Is told of the steps of one thread. A subclass overrides what it needs."""

    def started(self, title: str) -> None:
        """A step has begun, perhaps inside another."""

    def ended(self, summary: str | None) -> None:
        """The innermost step is over. If it failed, there is no `summary` line."""

    def reached(self, share: float | None) -> None:
        """About this share of a fit is done, from 0 to 1. None says that no fit is running."""


_listeners: ContextVar[tuple[StepListener, ...]] = ContextVar("listeners", default=())


@contextmanager
def listening(listener: StepListener) -> Iterator[None]:
    """Tell a listener of the steps inside a block."""
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


def has_listener(kind: type[StepListener]) -> bool:
    """Whether the caller runs inside `listening` for a listener of this class."""
    return any(isinstance(each, kind) for each in _listeners.get())


@contextmanager
def of_fit() -> Iterator[None]:
    """Mark a block as one fit, inside which `reached` goes from 0 to 1."""
    reached(0.0)
    try:
        yield
    finally:
        reached(None)


def reached(share: float | None) -> None:
    """See `StepListener.reached`."""
    for listener in _listeners.get():
        listener.reached(share)


@contextmanager
def step(title: str) -> Iterator[None]:
    """Log the start of a block, and how many seconds it took. Both records have `is_step`."""
    log.info("%s ...", title, extra={"is_step": True})
    start, summary, listeners = time.monotonic(), None, _listeners.get()
    for listener in listeners:
        listener.started(title)
    try:
        yield
        summary = f"{title}: {time.monotonic() - start:.1f} s"
        log.info("%s", summary, extra={"is_step": True})
    finally:
        for listener in listeners:
            listener.ended(summary)

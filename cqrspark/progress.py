"""The package's logger, and the timed steps that it and any followers are told of."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("cqrspark")


class Follower:
    """Is told of the steps of one thread. A subclass overrides what it needs."""

    def started(self, title: str) -> None:
        """A step has begun, perhaps inside another."""

    def ended(self, summary: str | None) -> None:
        """The innermost step is over. If it failed, there is no `summary` line."""

    def reached(self, share: float | None) -> None:
        """About this share of a fit is done, from 0 to 1. None says that no fit is running."""


_followers: ContextVar[tuple[Follower, ...]] = ContextVar("followers", default=())


@contextmanager
def followed_by(follower: Follower) -> Iterator[None]:
    """Tell a follower of the steps inside a block."""
    token = _followers.set((*_followers.get(), follower))
    try:
        yield
    finally:
        _followers.reset(token)


def is_followed_by(kind: type[Follower]) -> bool:
    """Whether the caller runs inside `followed_by` for a follower of this class."""
    return any(isinstance(each, kind) for each in _followers.get())


@contextmanager
def of_fit() -> Iterator[None]:
    """Mark a block as one fit, inside which `reached` goes from 0 to 1."""
    reached(0.0)
    try:
        yield
    finally:
        reached(None)


def reached(share: float | None) -> None:
    """See `Follower.reached`."""
    for follower in _followers.get():
        follower.reached(share)


@contextmanager
def step(title: str) -> Iterator[None]:
    """Log the start of a block, and how many seconds it took. Both records have `is_step`."""
    log.info("%s ...", title, extra={"is_step": True})
    start, summary, followers = time.monotonic(), None, _followers.get()
    for follower in followers:
        follower.started(title)
    try:
        yield
        summary = f"{title}: {time.monotonic() - start:.1f} s"
        log.info("%s", summary, extra={"is_step": True})
    finally:
        for follower in followers:
            follower.ended(summary)

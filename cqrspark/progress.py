"""The package's logger, and timed steps on it. Only the commands attach a handler."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("cqrspark")


@contextmanager
def step(title: str) -> Iterator[None]:
    """Log the start of a block, and how many seconds it took.

    The records carry `step_started` and `step_ended`, by which `commands.console` follows them.
    """
    log.info("%s ...", title, extra={"step_started": title})
    start = time.monotonic()
    try:
        yield
    except BaseException:
        log.debug("%s failed", title, extra={"step_ended": title})
        raise
    log.info("%s: %.1f s", title, time.monotonic() - start, extra={"step_ended": title})

"""Steps that wait for Spark side by side, so that one query serves them all.

A function that needs numbers from Spark is `async`, and awaits `aggregates.collect` or
`aggregates.aggregate`. `together` advances several such functions until each of them waits, and
`aggregates.run` then answers them all with one query. There is no thread and no event loop:

    weights_are_sound, counts = run(together(check_weights(rows), count_times(rows)))

This module does not import pyspark.
"""

from collections.abc import Awaitable, Generator
from typing import Any, Generic, NamedTuple, TypeVar

T = TypeVar("T")


class Request:
    """Something that is asked of Spark. Whoever runs the steps sets its `answer`."""

    answer: Any = None

    def __await__(self) -> Generator[list["Request"], None, Any]:
        yield [self]
        return self.answer


class Deferred(Generic[T]):
    """An awaitable that any number of steps may await. Its work is done once."""

    def __init__(self, work: Awaitable[T]) -> None:
        self._steps = work.__await__()
        self._waiting: list[Request] = []
        self._results: list[T] = []
        self._error: Exception | None = None

    def __await__(self) -> Generator[list[Request], None, T]:
        while waiting := self.advance():
            yield waiting
        return self._results[0]

    def advance(self) -> list[Request]:
        """Go on as far as the answers allow, and return the open requests: none at the end."""
        if self._error:  # Each step that awaits failed work gets that work's error.
            raise self._error
        while not self._results and all(each.answer is not None for each in self._waiting):
            try:
                self._waiting = next(self._steps)
            except StopIteration as end:
                self._waiting, self._results = [], [end.value]
            except Exception as error:
                self._error = error
                raise
        return [each for each in self._waiting if each.answer is None]

    def close(self) -> None:
        """Give the work up, so that it leaves its `with` blocks and frees their caches."""
        self._steps.close()


async def together(*steps: Awaitable[Any] | None) -> list[Any]:
    """The results of steps that share their queries, with None for a step that is None.

    After each query they go on in the order given, so an earlier step's error comes first.
    """
    running = [None if step is None else Deferred(step) for step in steps]
    try:
        while waiting := [request for each in running if each for request in each.advance()]:
            await _AllOf(waiting)
        return [each and await each for each in running]
    finally:
        for each in filter(None, running):
            each.close()


class _AllOf(NamedTuple):
    requests: list[Request]

    def __await__(self) -> Generator[list[Request], None, None]:
        yield self.requests

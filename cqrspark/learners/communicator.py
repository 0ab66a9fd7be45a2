"""How the processes that train one model together exchange values."""

from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
# So many of a process's labels say all that a scale needs, and every process can hold them all.
_MOST_SHARED_VALUES = 1_000_000
# While the first process works alone, the others hear from it once in so many seconds.
_HEARTBEAT_SECONDS = 0.2


class Communicator:
    """The communicator of a single process, as on the driver.

    Two subclasses span the tasks of a barrier stage: `sockets.py` has boosting's, and
    `network/barrier.py` torch's. Every process has to make the same calls in the same order.

    Attributes:
        rank: This process's number, from 0.
        size: The number of processes.
        device: The torch device that it has to train on, or None if it may choose.
        gpu: The address of the GPU that it uses, if any.
    """

    rank, size = 0, 1
    device: str | None = None
    gpu: str | None = None

    def total(self, tensor: Any) -> None:
        """Replace a torch tensor, in place, with its sum over all the processes."""

    def exchange(self, outgoing: Sequence[memoryview], incoming: Sequence[memoryview]) -> None:
        """Send process i the bytes of `outgoing[i]`, and fill `incoming[i]` with those it sends."""
        incoming[self.rank][:] = outgoing[self.rank]

    def gather(self, value: T) -> list[T]:
        """Every process's value, in rank order."""
        return [value]

    def close(self) -> None:
        """End the connections to the other processes."""

    def concatenate(self, values: np.ndarray) -> np.ndarray:
        """All the processes' values in rank order. Of very many, each gives every so many."""
        if self.size == 1:
            return values
        return np.concatenate(self.gather(values[:: len(values) // _MOST_SHARED_VALUES + 1]))

    def on_first(self, work: Callable[[], T]) -> T:
        """The result of `work`, which only the first process runs.

        It may take longer than the others would wait for a silent process. So it runs in a thread,
        and they are told again and again that it goes on.
        """
        if self.size == 1:
            return work()
        pool = futures.ThreadPoolExecutor(1)
        running = pool.submit(work if self.rank == 0 else lambda: None)
        pool.shutdown(wait=False)
        while not self.gather(bool(futures.wait([running], _HEARTBEAT_SECONDS).done))[0]:
            pass
        result: Any = self.gather(running.result())[0]
        return result

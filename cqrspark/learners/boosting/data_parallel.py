"""LightGBM's data-parallel learner, with a `Communicator` as its network.

Each process builds histograms of its own rows. For every split, they add up the histograms, a part
of the columns each, and then tell each other their best splits. So all grow the same trees.

LightGBM's own sockets listen on every interface, on a port that has to be agreed beforehand, and
can wait for ever on a lost process. Its C interface takes two functions in their place.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cqrspark.learners.communicator import Communicator

_ADDRESS, _INT, _INTS = ctypes.c_void_p, ctypes.c_int, ctypes.POINTER(ctypes.c_int)
# These are the function types of LightGBM's meta.h.
_Reduce = ctypes.CFUNCTYPE(None, _ADDRESS, _ADDRESS, _INT, _INT)
_ReduceScatter = ctypes.CFUNCTYPE(
    None, _ADDRESS, _INT, _INT, _INTS, _INTS, _INT, _ADDRESS, _INT, ctypes.POINTER(_Reduce)
)
_AllGather = ctypes.CFUNCTYPE(None, _ADDRESS, _INT, _INTS, _INTS, _INT, _ADDRESS, _INT)
# One type serves buffers of every length, since ctypes is slow to make a new one.
_Buffer = ctypes.c_char * (2**31 - 1)


@contextmanager
def data_parallel(communicator: Communicator) -> Iterator[dict[str, Any]]:
    """Inside the block, a booster of this thread that has the yielded parameters trains with all.

    Every process has to bin its rows alike, and to have at least one.
    """
    if communicator.size == 1:
        yield {}
        return
    from lightgbm.basic import _LIB

    collectives = _Collectives(communicator)
    # The two have to stay referenced for as long as LightGBM may call them.
    functions = _ReduceScatter(collectives.reduce_scatter), _AllGather(collectives.all_gather)
    _LIB.LGBM_NetworkInitWithFunctions(communicator.size, communicator.rank, *functions)
    try:
        yield {"tree_learner": "data", "num_machines": communicator.size}
    finally:
        _LIB.LGBM_NetworkFree()
        if collectives.failure:
            raise collectives.failure


class _Collectives:
    """The two operations. Their arguments are C's: addresses, and each process's range of bytes.

    Attributes:
        failure: An exception cannot pass through LightGBM, so it is kept until the block ends.
            Meanwhile this process answers itself, and its trees are of no use.
    """

    def __init__(self, communicator: Communicator) -> None:
        self._communicator = communicator
        self.failure: BaseException | None = None

    def reduce_scatter(self, *arguments: Any) -> None:
        """Give this process the sum of all the processes' bytes in its own range."""
        source, _, item, starts, lengths, size, target, _, reduce = arguments
        own, outgoing = lengths[self._communicator.rank], _ranges(source, starts, lengths, size)
        received = bytearray(own * size)
        parts = [memoryview(received)[i * own : (i + 1) * own] for i in range(size)]
        self._exchange(outgoing, parts)
        if own:
            address, add = ctypes.addressof(ctypes.c_char.from_buffer(received)), reduce[0]
            ctypes.memmove(target, address, own)
            for i in range(1, size):
                add(address + i * own, target, item, own)

    def all_gather(self, *arguments: Any) -> None:
        """Put each process's bytes into its range of the target, in all the processes."""
        source, length, starts, lengths, size, target, _ = arguments
        own = memoryview(ctypes.string_at(source, length))
        self._exchange([own] * size, _ranges(target, starts, lengths, size))

    def _exchange(self, outgoing: list[memoryview], incoming: list[memoryview]) -> None:
        try:
            if not self.failure:
                self._communicator.exchange(outgoing, incoming)
                return
        except BaseException as error:
            self.failure = error
        own = outgoing[self._communicator.rank]
        for part in (part for part in incoming if len(part) == len(own)):
            part[:] = own


def _ranges(address: int, starts: Any, lengths: Any, size: int) -> list[memoryview]:
    whole = memoryview(_Buffer.from_address(address)).cast("B")
    return [whole[starts[i] : starts[i] + lengths[i]] for i in range(size)]

"""The tasks of a barrier stage, each joined to every other by a TCP connection."""

import pickle
import secrets
import select
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from cqrspark.errors import WorkerError
from cqrspark.learners.communicator import Communicator

T = TypeVar("T")
# A caller has so many seconds to say who it is. It gives the listener's token, and then its rank.
_GREETING_SECONDS, _TOKEN_BYTES, _NUMBER_BYTES = 5, 16, 8
# A tree takes hundreds of exchanges, and to be woken takes longer than most of them. So a task
# keeps looking for so many seconds before it sleeps.
_BUSY_SECONDS = 0.002


class SocketCommunicator(Communicator):
    """Connects this task to the others. Every task has to build one, and to `close` it.

    A task listens only until the others have called, only on its own address, and on a port that
    the system gives it, which therefore cannot be in use.

    Args:
        hosts: The address of each task's executor, by rank.
        all_gather: Spark's own exchange of a short text among the tasks.
        timeout: How many seconds to wait for a silent task.
    """

    def __init__(
        self, rank: int, hosts: Sequence[str], all_gather: Callable[[str], list[str]], timeout: int
    ) -> None:
        self.rank, self.size, self._hosts, self._timeout = rank, len(hosts), hosts, timeout
        self._peers: dict[int, socket.socket] = {}
        self._failure: WorkerError | None = None
        token = secrets.token_bytes(_TOKEN_BYTES)
        family = socket.AF_INET6 if ":" in hosts[rank] else socket.AF_INET
        try:
            with socket.create_server((hosts[rank], 0), family=family) as listener:
                offers = all_gather(f"{listener.getsockname()[1]} {token.hex()}")
                for peer, (port, theirs) in enumerate(map(str.split, offers[:rank])):
                    self._peers[peer] = socket.create_connection((hosts[peer], int(port)), timeout)
                    self._peers[peer].sendall(bytes.fromhex(theirs) + _packed(rank))
                self._accept(listener, token)
        except OSError as error:
            self.close()
            raise WorkerError(
                f"The task on {hosts[rank]} could not connect to the others ({error}). The "
                "executors have to reach each other on any TCP port"
            ) from error
        for connection in self._peers.values():
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)

    def _accept(self, listener: socket.socket, token: bytes) -> None:
        """Wait for the tasks of higher rank. A caller without the token is turned away."""
        deadline = time.monotonic() + self._timeout
        while len(self._peers) < self.size - 1:
            listener.settimeout(max(deadline - time.monotonic(), 1e-3))
            connection, greeting = listener.accept()[0], b""
            connection.settimeout(_GREETING_SECONDS)
            with suppress(OSError), connection.makefile("rb", buffering=0) as stream:
                while part := stream.read(_TOKEN_BYTES + _NUMBER_BYTES - len(greeting)):
                    greeting += part
            if secrets.compare_digest(greeting[:_TOKEN_BYTES], token):
                self._peers[_unpacked(greeting[_TOKEN_BYTES:])] = connection
            else:
                connection.close()

    def exchange(self, outgoing: Sequence[memoryview], incoming: Sequence[memoryview]) -> None:
        """See `Communicator.exchange`. Once a task is lost, every call raises `WorkerError`."""
        if self._failure:
            raise self._failure
        super().exchange(outgoing, incoming)
        unsent = {link: outgoing[i] for i, link in self._peers.items() if len(outgoing[i])}
        unread = {link: incoming[i] for i, link in self._peers.items() if len(incoming[i])}
        # All send at once, so none may block on a full buffer while the other waits to be read.
        patient_from = time.monotonic() + _BUSY_SECONDS
        while True:
            self._move(unsent, socket.socket.send)
            self._move(unread, socket.socket.recv_into)
            if not (unsent or unread):
                return
            if time.monotonic() > patient_from and not any(
                select.select([*unread], [*unsent], [], self._timeout)
            ):
                link = next(iter(unread or unsent))
                raise self._lost(link, f"was silent for worker_timeout ({self._timeout} s)")

    def _move(self, left: dict[socket.socket, memoryview], move: Callable[..., int]) -> None:
        """Send or receive as much as goes without waiting, and take that off what is `left`."""
        for link, part in [*left.items()]:
            try:
                moved = move(link, part)
            except BlockingIOError:
                continue
            except OSError:
                moved = 0
            if not moved:
                raise self._lost(link, "closed its connection")
            if moved < len(part):
                left[link] = part[moved:]
            else:
                del left[link]

    def _lost(self, link: socket.socket, how: str) -> WorkerError:
        peer = next(peer for peer, each in self._peers.items() if each is link)
        self._failure = WorkerError(f"Task {peer} on {self._hosts[peer]} {how}")
        return self._failure

    def gather(self, value: T) -> list[T]:
        own = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        sizes = self._from_all(_packed(len(own)), [_NUMBER_BYTES] * self.size)
        return [pickle.loads(each) for each in self._from_all(own, [*map(_unpacked, sizes)])]

    def _from_all(self, own: bytes, sizes: list[int]) -> list[memoryview]:
        received = [memoryview(bytearray(size)) for size in sizes]
        self.exchange([memoryview(own)] * self.size, received)
        return received

    def close(self) -> None:
        for connection in self._peers.values():
            connection.close()


def _packed(number: int) -> bytes:
    return number.to_bytes(_NUMBER_BYTES, "big")


def _unpacked(packed: bytes | memoryview) -> int:
    return int.from_bytes(packed, "big")

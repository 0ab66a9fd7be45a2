"""The tasks of a barrier stage as one torch process group."""

import os
import socket
import time
from datetime import timedelta
from importlib.util import find_spec
from typing import Any, TypeVar

from pyspark import BarrierTaskContext

from cqrspark.learners.communicator import Communicator
from cqrspark.spark.barrier import task_hosts

T = TypeVar("T")
# Before a group ends, gloo's threads get this many seconds to free their tensors. See `close`.
_CLOSING_SECONDS = 0.2


def device_for(gpu: str | None, visible: str | None, cuda_devices: int) -> str:
    """The torch device for this task, such as "cuda:0", or "cpu" if it has no usable GPU.

    Args:
        gpu: The address of the GPU that Spark assigned, if any.
        visible: The value of CUDA_VISIBLE_DEVICES, which renumbers the GPUs.
        cuda_devices: How many GPUs torch sees.
    """
    if gpu is None or not cuda_devices:
        return "cpu"
    listed = [name.strip() for name in (visible or "").split(",")]
    return f"cuda:{listed.index(gpu) if gpu in listed else int(gpu)}"


def interface_settings(host: str) -> dict[str, str]:
    """The environment variables that make gloo and NCCL use the network interface of `host`.

    Those that the user has set are left out. Left alone, gloo goes by the machine's name, which
    often means loopback or another network than Spark's.
    """
    # The package may have come as a zip, without its dependencies.
    if find_spec("psutil") is None:
        return {}
    import psutil

    own = {found[4][0] for found in socket.getaddrinfo(host, None)}
    for interface, addresses in psutil.net_if_addrs().items():
        if own & {each.address for each in addresses}:
            # Without "=", NCCL takes the name as a prefix.
            names = {"GLOO_SOCKET_IFNAME": interface, "NCCL_SOCKET_IFNAME": f"={interface}"}
            return {name: value for name, value in names.items() if name not in os.environ}
    return {}


class TorchCommunicator(Communicator):
    """Joins this task to the process group. Every task has to build one, and to `close` it.

    Args:
        timeout: How many seconds to wait for a silent task.
    """

    def __init__(self, context: BarrierTaskContext, timeout: int) -> None:
        import torch
        from torch import distributed

        self._distributed, self.rank = distributed, context.partitionId()
        assigned = context.resources().get("gpu")
        self.gpu = assigned.addresses[0] if assigned else None
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        self.device = device_for(self.gpu, visible, torch.cuda.device_count())
        if self.device != "cpu":
            torch.cuda.set_device(self.device)

        # The first task listens only on the address by which Spark knows its executor.
        hosts = task_hosts(context)
        self.size = len(hosts)
        family = socket.AF_INET6 if ":" in hosts[0] else socket.AF_INET
        listener = None if self.rank else socket.create_server((hosts[0], 0), family=family)
        port = int(context.allGather(str(listener.getsockname()[1] if listener else 0))[0])
        limit = timedelta(seconds=timeout)
        listen: dict[str, Any] = {"master_listen_fd": listener.detach()} if listener else {}
        # From this version libuv is the default, and it fails on a listening socket.
        if torch.__version__ >= "2.4":
            listen["use_libuv"] = False
        store = distributed.TCPStore(hosts[0], port, len(hosts), not self.rank, limit, **listen)
        backend = "gloo" if self.device == "cpu" else "nccl"
        # The worker is reused by other jobs, so `close` takes these settings back.
        self._named = interface_settings(hosts[self.rank])
        os.environ.update(self._named)
        distributed.init_process_group(
            backend, store=store, rank=self.rank, world_size=len(hosts), timeout=limit
        )

    def total(self, tensor: Any) -> None:
        self._distributed.all_reduce(tensor)

    def gather(self, value: T) -> list[T]:
        values = [value] * self.size
        self._distributed.all_gather_object(values, value)
        return values

    def close(self) -> None:
        """Leave the process group, and take back the environment variables that were set."""
        for name in self._named:
            del os.environ[name]
        # torch 2.6 ends a group holding the GIL, and waits for ever if a thread of gloo's still
        # needs that to free its last tensors. So they get their turn, and the group ends later.
        self._group = self._distributed.group.WORLD
        time.sleep(_CLOSING_SECONDS)
        self._distributed.destroy_process_group()

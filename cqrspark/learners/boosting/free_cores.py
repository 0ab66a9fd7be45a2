"""How many threads LightGBM should take now.

Its threads meet at every split of a tree. If one shares its core with another process, all wait
for it each time, and training takes several times as long as with one thread fewer.
"""

import time
from typing import NamedTuple

# The use of the cores is measured over at least the first and at most the second of these seconds.
_SHORTEST, _LONGEST = 0.1, 60.0
# A core still counts as free if others use this share of it, which allows for noise.
_NOISE = 0.25


class _Reading(NamedTuple):
    """The machine's counters at one moment.

    Attributes:
        at: The monotonic clock, in seconds.
        spare: The core-seconds so far that were idle, or were this process's own.
    """

    at: float
    spare: float

    @classmethod
    def now(cls) -> "_Reading":
        import psutil

        cores, process = psutil.cpu_times(percpu=True), psutil.Process()
        allowed = process.cpu_affinity() if hasattr(process, "cpu_affinity") else range(len(cores))
        # A container may list its cores under other numbers.
        own = [cores[i] for i in allowed] if max(allowed) < len(cores) else cores
        # A host that takes time from a virtual machine takes it from one thread as from many.
        idle = sum(c.idle + getattr(c, "iowait", 0) + getattr(c, "steal", 0) for c in own)
        if not any(map(sum, own)):  # gVisor reports only zeros, so every core counts as free.
            return cls(time.monotonic(), len(own) * time.monotonic())
        return cls(time.monotonic(), idle + time.process_time())


class FreeCores:
    """Measures how many cores other processes leave free, and remembers its last reading."""

    def __init__(self) -> None:
        self._latest, self._free = _Reading(-_LONGEST, 0.0), 1

    def up_to(self, most: int) -> int:
        """How many threads to take, from 1 to `most`, by the cores free since the last reading.

        Without a recent reading, it sleeps for a moment to take one.
        """
        if most == 1:
            return 1
        if time.monotonic() - self._latest.at > _LONGEST:
            self._latest = _Reading.now()
            time.sleep(_SHORTEST)
        if time.monotonic() - self._latest.at >= _SHORTEST:
            before, self._latest = self._latest, _Reading.now()
            spare = (self._latest.spare - before.spare) / (self._latest.at - before.at)
            self._free = max(int(spare + _NOISE), 1)
        return min(most, self._free)


free_cores = FreeCores()

"""Medians of alternating runs, so that a drift in the machine's speed favours nobody."""

import statistics
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Result(NamedTuple):
    what: str
    figure: str
    measured: str


def medians(
    work: Mapping[str, Callable[[], object]], runs: int, spark: Any = None
) -> dict[str, float]:
    seconds: dict[str, list[float]] = {name: [] for name in work}
    for round_number in range(runs):
        # The JVM recompiles after a job of another kind, so nothing always follows the same one.
        for name in reversed(seconds) if round_number % 2 else seconds:
            if spark:  # so that no run pays for the garbage of the one before
                spark._jvm.System.gc()
                time.sleep(1)
            start = time.perf_counter()
            work[name]()
            seconds[name].append(time.perf_counter() - start)
    for name, times in seconds.items():
        print(name, *(f"{each:.3g}" for each in times), file=sys.stderr)
    return {name: statistics.median(times) for name, times in seconds.items()}


def ratio(what: str, seconds: Mapping[str, float], first: str, second: str) -> Result:
    measured = f"{first} {seconds[first]:.3g} s, {second} {seconds[second]:.3g} s"
    return Result(what, f"{seconds[first] / seconds[second]:.2f}", measured)

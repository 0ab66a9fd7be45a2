"""The ratios in docs/benchmarks.md. Run it on an otherwise idle Linux machine.

python -m benchmarks.speed --data FOLDER_WITH_timed [--quick]
"""

import argparse
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import psutil

from benchmarks import speed_kernels, speed_release, speed_scale, speed_scoring, speed_selection
from benchmarks.speed_tables import CASES
from benchmarks.speed_warm import warm_fit
from benchmarks.timing import Result
from cqrspark.lake import get_spark

PARTS = (*CASES, "kernels", "selection", "weights", "worker", "tuning", "rows", "series")
PARTS += ("warm", "wide", "demo")
# The collection between runs would shrink the heap, and each run would pay to grow it again.
_CONF = {"spark.log.level": "OFF", "spark.driver.extraJavaOptions": "-XX:MaxHeapFreeRatio=100"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="holds timed/flights.parquet")
    parser.add_argument("--only", nargs="+", choices=PARTS)
    parser.add_argument("--quick", action="store_true", help="only scoring, of a million rows")
    parser.add_argument("--peers", nargs="*", choices=speed_scoring.PEERS)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=Path("out/speed"))
    given = parser.parse_args()
    folder, runs = given.folder.resolve(), 1 if given.quick else given.runs
    rows = speed_scoring.ROWS // (5 if given.quick else 1)
    peers = list(speed_scoring.PEERS) if given.peers is None else given.peers

    def scoring(name: str) -> Iterator[Result]:
        case = CASES[name](get_spark(conf=_CONF), folder, rows, given.data.resolve())
        return speed_scoring.scoring(name, case, folder, runs, peers)

    parts = {
        **{name: partial(scoring, name) for name in CASES},
        "kernels": lambda: speed_kernels.kernels(runs),
        "selection": lambda: speed_selection.selection(get_spark(conf=_CONF), runs),
        "weights": lambda: speed_selection.weighted_selection(get_spark(conf=_CONF), runs),
        "worker": lambda: speed_scale.worker_start(folder, given.data.resolve(), runs),
        "tuning": lambda: speed_scoring.worker_tuning(folder, runs),
        "rows": lambda: speed_scale.tenfold(folder, "rows", runs),
        "series": lambda: speed_scale.tenfold(folder, "series", runs),
        "warm": lambda: (
            result
            for name in ("homes", "flights")
            for result in warm_fit(get_spark(conf=_CONF), given.data.resolve(), name, runs)
        ),
        "wide": lambda: speed_release.wide_fit(folder, runs),
        "demo": lambda: speed_release.demo(folder, runs),
    }
    print("| what | figure | medians |\n| --- | --- | --- |")
    for name in given.only or (CASES if given.quick else PARTS):
        psutil.cpu_times_percent()
        for result in parts[name]():
            print(f"| {' | '.join(result)} |", flush=True)
        stolen = psutil.cpu_times_percent().steal
        print(f"{name}: other tenants of the host took {stolen:.0f}% of the time", file=sys.stderr)


if __name__ == "__main__":
    main()

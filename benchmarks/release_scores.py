"""The default learner's interval score on the paper's and the raw tables, over version 0.2's.

    python -m benchmarks.release_scores FOLDER_WITH_paper_AND_raw

Each version runs the same trials in a process of its own, on one thread and without Spark.
"""

import argparse
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.real_tables import PAPER, RAW
from benchmarks.speed_release import RELEASE, python_with, versions_in
from benchmarks.tables import markdown

# Both versions can run this. A small table is noisy and cheap, so it gets more splits.
_TRIALS = """
import json, pathlib, sys, time
import lightgbm, numpy
from benchmarks.real_tables import RealTable
from cqrspark.settings import Settings
from cqrspark.study.trial import Trial
found = {}
for name in sys.argv[2:]:
    real, start = RealTable.read(pathlib.Path(sys.argv[1]), name), time.process_time()
    splits = range(6 if len(real.table) < 5000 else 2)
    given = real.table, getattr(real, "schema", real.features)
    scores = [Trial(Settings(), i, ["cqr"]).run(*given)[0]["interval_score"] for i in splits]
    found[name] = [numpy.mean(scores), (time.process_time() - start) / len(splits)]
print(json.dumps(found))
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--folder", type=Path, default=Path("out/speed"))
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)

    def trials(code: Path) -> pd.DataFrame:
        found = python_with(code, code, "-c", _TRIALS, given.data.resolve(), *PAPER, *RAW)
        return pd.DataFrame(json.loads(found), ["score", "seconds"]).T

    with ThreadPoolExecutor() as pool:
        today, release = pool.map(trials, versions_in(given.folder.resolve()).values())
    ratios = (today / release).rename_axis(f"over {RELEASE}")
    print(markdown(ratios), np.exp(np.log(ratios).mean()).round(3).to_dict(), sep="\n\n")


if __name__ == "__main__":
    main()

"""Training on five million simulated trips: on the driver, and on one and two workers.

    python -m benchmarks.large_table FILE

FILE defines `trips(rows, seed)`, which gives a frame with the label `y` and each row's true mean of
log(y), and `NOISE`, the normal deviation around that. Each fit has a fresh cluster.
"""

import argparse
import runpy
import time
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import psutil

from benchmarks.processes import cluster, in_new_process, peak_gb, python_workers
from benchmarks.tables import markdown
from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor
from cqrspark.conformal.metrics import interval_scores

ROWS, FRESH_ROWS = 5_000_000, 200_000
RUNS = {
    "driver": (ROWS, {}),
    "two workers": (ROWS, {"train_on": "workers", "num_workers": 2}),
    "one worker": (ROWS, {"train_on": "workers", "num_workers": 1}),
    "a tenth": (ROWS // 10, {"train_on": "workers", "num_workers": 2}),
}


def _fit(table: Path, model: Path, settings: dict[str, Any]) -> dict[str, float]:
    spark, python = cluster(), psutil.Process()
    rows, start = spark.read.parquet(str(table)), time.perf_counter()
    fitted = ConformalQuantileRegressor(label_col="y", **settings).fit(rows)
    found = {"fit, s": time.perf_counter() - start, "driver's Python, GB": peak_gb(python)}
    found["driver's JVM, GB"] = peak_gb(next(c for c in python.children() if c.name() == "java"))
    found["a worker, GB"] = max(map(peak_gb, python_workers()))
    fitted.save(model, overwrite=True)
    spark.stop()
    return found


def _judge(path: Path, source: dict[str, Any]) -> dict[str, float]:
    model, (fresh, mean) = ConformalQuantileModel.load(path), source["trips"](FRESH_ROWS, 2)
    model.predict_pandas(fresh[:10])  # The kernels compile.
    start = time.process_time()
    lower, upper = model.predict_pandas(fresh)[["lower_90", "upper_90"]].to_numpy().T
    seconds, label = time.process_time() - start, fresh["y"].to_numpy()
    reach = NormalDist(0, source["NOISE"]).inv_cdf(0.95)
    best = interval_scores(np.exp(mean - reach), np.exp(mean + reach), label, 0.9).mean()
    return {
        "score over the oracle's": interval_scores(lower, upper, label, 0.9).mean() / best,
        "coverage": np.mean((lower <= label) & (label <= upper)),
        "trees": model.facts["learner"]["trees"],
        "scoring, µs a row": 1e6 * seconds / FRESH_ROWS,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--only", nargs="+", choices=RUNS, default=[*RUNS])
    parser.add_argument("--folder", type=Path, default=Path("out/large_table"))
    given, found = parser.parse_args(), {}
    source, folder = runpy.run_path(given.file), given.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    for name in given.only:
        rows, settings = RUNS[name]
        if not (table := folder / f"{rows}.parquet").exists():
            source["trips"](rows, 1)[0].to_parquet(table, row_group_size=250_000)
        found[name] = in_new_process(_fit, table, folder / name, settings)
        found[name] |= _judge(folder / name, source)
        print(name, found[name], flush=True)
    print(markdown(pd.DataFrame(found).rename_axis("")))


if __name__ == "__main__":
    main()

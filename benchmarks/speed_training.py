"""The default learner's training time, over that of three default LightGBM quantile models.

    python -m benchmarks.speed_training --data FOLDER_WITH_paper_AND_raw

Both get the same rows and one thread, without Spark. Ours includes preparing the columns.
"""

import argparse
from pathlib import Path

from benchmarks.real_tables import RealTable
from benchmarks.timing import Result, medians, ratio
from cqrspark.settings import Settings
from cqrspark.workflows.train.model import train_model
from cqrspark.workflows.train.preprocessing import Preprocessing

TABLES = ("bio", "blog", "raw salaries")  # those above 40,000 rows


def training(data: Path, name: str, runs: int) -> Result:
    import lightgbm

    real = RealTable.read(data, name)
    frame = real.for_peers()

    def ours() -> None:
        preprocessing, rows = Preprocessing.fit(real.table, real.schema, Settings(), threads=1)
        train_model(rows, preprocessing.counting(rows)).tuned(preprocessing.rule)

    def three_models() -> None:
        for alpha in (0.05, 0.5, 0.95):
            model = lightgbm.LGBMRegressor(objective="quantile", alpha=alpha, n_jobs=1, verbose=-1)
            model.fit(frame, real.label)

    seconds = medians({"cqrspark": ours, "LightGBM": three_models}, runs)
    return ratio(f"{name}, {len(frame):,} rows", seconds, "cqrspark", "LightGBM")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="holds paper/ and raw/")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    for name in TABLES:
        print(f"| {' | '.join(training(arguments.data, name, arguments.runs))} |", flush=True)


if __name__ == "__main__":
    main()

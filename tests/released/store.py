"""Stores one of everything that a release can store, with the intervals that it gave.

Run it once for each format, with the released commit installed:

    python -m tests.released.store tests/released/format_N

A format stores only what is new since the one before it.
"""

import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import mlflow
import numpy as np
import pandas as pd
from pyspark.ml import Pipeline
from pyspark.ml.feature import VectorAssembler
from sklearn.linear_model import QuantileRegressor

from cqrspark import ConformalQuantileRegressor
from cqrspark.lake import get_spark, write_table
from cqrspark.lake.files.file_system import LocalFiles
from cqrspark.saved.model_format import FORMAT_VERSION
from cqrspark.tracking import log_model
from tests.released import models_2
from tests.released.own_learner import LeastSquares

FEATURES = ["size", "staff", "city", "day", "opened", "pair"]
SMALL = {
    "boosting": {"max_rounds": 10, "num_leaves": 4},
    "forest": {"n_estimators": 3, "max_leaf_nodes": 16},
    "network": {"hidden_units": 4, "max_epochs": 5},
}
MODELS = {
    **{name: {"learner": name, "learner_params": small} for name, small in SMALL.items()},
    "linear": {"learner": "linear", "method": "cqr-r", "bounds": (0, None)},
    "auto": {"learner": "auto", "learner_params": SMALL, "tune": "width"},
    "groups": {
        "learner": "linear",
        "group_cols": ["city", "staff"],
        "coverage": [0.5, 0.8],
        "symmetric": False,
    },
    "keys": {"learner": "linear", "key_cols": "shop", "confidence": 0.9, "output_prefix": "k_"},
    "timed": {"learner": "linear", "time_col": "opened", "method": "cqr-m", "coverage": 0.975},
    "quantile_cols": {"quantile_cols": ["lo", "med", "hi"], "method": "cqr-r"},
    "custom": {"learner": LeastSquares()},
    "scikit_learn": {"learner": QuantileRegressor(alpha=0), "tune": "none"},
}


def shops(rows, seed, shift=0.0):
    rng = np.random.default_rng(seed)
    size, city = rng.random(rows), rng.integers(0, 4, rows)
    centre = 5 + 10 * size + 3 * city
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "shop": rng.integers(0, 200, rows),
            "size": np.where(rng.random(rows) < 0.05, np.nan, size),
            "staff": rng.integers(1, 6, rows),
            "city": np.array(["Oslo", "Köln", "Lima", None], object)[city],
            "day": (np.datetime64("2024-01-01") + rng.integers(0, 9, rows)).astype(object),
            "opened": pd.to_datetime(rng.integers(1.6e9, 1.7e9, rows), unit="s", utc=True),
            "pair": list(rng.random((rows, 2))),
            "lo": np.where(np.arange(rows) == 7, np.nan, centre - 1),
            "med": centre,
            "hi": centre + 2,
            "label": centre + (0.2 + 2 * size) * rng.normal(size=rows) + shift,
        }
    )


def store_format_1(spark, folder, scratch):
    def table(path, *arguments):
        shops(*arguments).to_parquet(path, coerce_timestamps="us")
        return spark.read.parquet(str(path))

    history = table(scratch / "history.parquet", 600, 0)
    batch = table(folder / "batch.parquet", 100, 1, 1.0)
    rows = table(folder / "rows.parquet", 20, 2)
    models = {
        name: ConformalQuantileRegressor(feature_cols=FEATURES, **settings).fit(history)
        for name, settings in MODELS.items()
    }
    models["adapted"] = models["boosting"].recalibrate(batch, adapt=True, batch_id="monday")
    assembler = VectorAssembler(inputCols=["size", "staff"], outputCol="v", handleInvalid="keep")
    estimator = ConformalQuantileRegressor(feature_cols=["v", "city"], learner="linear")
    pipeline = Pipeline(stages=[assembler, estimator])
    pipeline.save(str(folder / "unfitted_pipeline"))
    models["pipeline"] = pipeline.fit(history)

    (folder / "intervals").mkdir()
    for name, model in models.items():
        model.save(str(folder / name))
        names = model.stages[-1].output_cols if name == "pipeline" else model.output_cols
        intervals = model.transform(rows).orderBy("id").select(names).toPandas()
        intervals.to_csv(folder / "intervals" / f"{name}.csv", index=False)
    ids = {name: model.id for name, model in models.items() if name != "pipeline"}
    pd.Series(ids).to_json(folder / "ids.json", indent=1)
    store_in_mlflow(models["groups"], folder, scratch)
    store_killed_writes(spark, folder, scratch)


def store_format_2(spark, folder, scratch):
    def table(name, part):
        path = (scratch if part == "history" else folder) / f"{name}_{part}.parquet"
        if not path.exists():
            models_2.TABLES[name](part).reset_index(names="id").to_parquet(path)
        return spark.read.parquet(str(path))

    models, recorded = {}, {}
    for name, case in models_2.CASES.items():
        history, batch, rows = (table(case.table, part) for part in ("history", "batch", "rows"))
        estimator = ConformalQuantileRegressor(**case.settings)
        if case.adapts:
            model = estimator.fit(history.where("step < 57"))
            for step in (57, 58, 59):
                model = model.recalibrate(history.where(f"step = {step}"), adapt=True)
        else:
            model = estimator.fit(history)
        model.save(str(folder / name))
        renewed = model.recalibrate(batch, adapt=case.adapts)
        models[name], recorded[name] = model, model.id
        for stage, each in {"stored": model, "recalibrated": renewed}.items():
            (folder / "outputs" / stage).mkdir(parents=True, exist_ok=True)
            for kind, found in models_2.outputs(each, rows).items():
                found.to_csv(folder / "outputs" / stage / f"{name}.{kind}.csv", index=False)
        if name == models_2.IN_PIPELINE:
            pipeline = Pipeline(stages=[estimator])
            pipeline.save(str(folder / "unfitted_pipeline"))
            pipeline.fit(history).save(str(folder / "pipeline"))
    (folder / "ids.json").write_text(json.dumps(recorded, indent=1) + "\n")
    store_in_mlflow(models[models_2.IN_MLFLOW], folder, scratch)


def store_in_mlflow(model, folder, scratch):
    os.chdir(scratch)
    mlflow.set_tracking_uri(f"sqlite:///{scratch}/mlflow.db")
    shutil.copytree(mlflow.artifacts.download_artifacts(log_model(model)), folder / "mlflow")
    description = folder / "mlflow/MLmodel"
    description.write_text(
        re.sub("artifact_path: .*", "artifact_path: model", description.read_text())
    )


def store_killed_writes(spark, folder, scratch):
    """The directory after each rename of a write that replaces the ids 0 to 3 by 10 to 13."""
    slices = {"partition_by": "day", "replace_where": "day = 1"}
    for kind, choices in {"whole": {}, "slice": slices}.items():
        old, new = (
            spark.range(n, n + 4, numPartitions=2).selectExpr("id", "1 day") for n in (0, 10)
        )
        write_table(old, scratch / kind / "out", mode="overwrite", **choices)
        move, moves = LocalFiles.move, []

        def copying(*arguments, kind=kind, move=move, moves=moves):
            moves.append(move(*arguments))
            shutil.copytree(scratch / kind, folder / "killed" / f"{kind}_{len(moves)}")

        with patch.object(LocalFiles, "move", copying):
            write_table(new, scratch / kind / "out", mode="overwrite", **choices)


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    target.mkdir()
    session = get_spark(conf={"spark.sql.session.timeZone": "UTC"})
    with tempfile.TemporaryDirectory() as temporary:
        {1: store_format_1, 2: store_format_2}[FORMAT_VERSION](session, target, Path(temporary))
    for leftover in [*target.rglob(".*.crc"), *target.rglob(".*.cqrspark-lock")]:
        leftover.unlink()

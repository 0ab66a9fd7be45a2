"""A fit of a pandas frame by the product's own steps, for the cases that need no Spark."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa

from cqrspark.data.kind import Feature
from cqrspark.fitting.training_table import prepare
from cqrspark.saved import model_format
from cqrspark.saved.contents import Forecaster, ModelContents
from cqrspark.settings import Settings
from cqrspark.workflows.score.pandas_frame import pandas_outputs
from cqrspark.workflows.train.findings import Learned, log_findings, log_reading
from tests.simulation.in_memory import Table, calibrated


def fit(rows, **given):
    """The first four fifths train. The model is then saved and loaded."""
    settings, cut = Settings(**given), len(rows) * 4 // 5
    names = sorted(
        rows.columns.drop(["label", settings.weight_col], "ignore"),
        key=lambda name: name != settings.point_col,
    )
    features = [Feature(n, "number" if rows[n].dtype.kind in "if" else "text") for n in names]
    forms = {"number": pa.float64(), "text": pa.string()}
    columns = {
        f"x{i}": pa.array(rows[f.name], from_pandas=True).cast(forms[f.kind])
        for i, f in enumerate(features)
    }
    label = rows["label"].to_numpy(float)
    columns |= {"weight": rows[settings.weight_col].to_numpy(float)} if settings.weight_col else {}
    table = pa.table({**columns, "label": label})
    prepared, data = prepare(table[:cut], features, "UTC", settings, threads=1)
    log_reading(features, prepared)
    prepared = prepared.counting(data)
    learned = Learned.of(prepared.train(data), prepared)
    log_findings(learned, settings.point_col)

    levels, needs_point = len(settings.coverage), bool(settings.point_col)
    source = Forecaster(
        prepared.encoding, learned.bands, levels, None, needs_point, learned.profile
    )
    forecast = source.forecast([table[name][cut:] for name in prepared.inputs])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = calibrated(Table(rows[cut:], settings, forecast), learned.rule)
    facts = {"learner": learned.notes, "importances": learned.importances}
    model = ModelContents(settings.to_plain(), facts, source, found.calibration, found.decisions)
    return model_format.loads(model_format.dumps(model), "a model", trust_code=False)


def scored(model, rows):
    """The rows with their outputs, their `width` and their interval `score`."""
    rows = pd.concat([rows, pandas_outputs(model, rows)], axis=1)
    return rows.assign(
        width=rows["upper_90"] - rows["lower_90"],
        score=interval_scores(rows["lower_90"], rows["upper_90"], rows["label"]),
    )


def interval_scores(lower, upper, label):
    return upper - lower + 20 * np.abs(label - np.clip(label, lower, upper))


def fit_and_score(rows, fresh=3000, **settings):
    """The last rows are the fresh ones."""
    model = fit(rows[:-fresh], **settings)
    return model, scored(model, rows[-fresh:])

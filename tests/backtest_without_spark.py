"""A backtest of a pandas frame by the product's own steps. The time is `t`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.forecast import Band
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import KINDS
from cqrspark.data.time.timeline import Timeline
from cqrspark.fitting.outlook import outlook_facts
from cqrspark.fitting.rehearsals import Rehearsals, on_rows, rehearse
from cqrspark.fitting.training_table import OF_SERIES, Backtest, prepare
from cqrspark.saved import model_format
from cqrspark.saved.contents import Forecaster, ModelContents
from cqrspark.settings import Settings
from cqrspark.transforms.series import following
from cqrspark.transforms.series.choosing import follower_of
from cqrspark.transforms.series.table import SeriesTable
from cqrspark.workflows.train.findings import Learned


@dataclass
class Fitted:
    model: ModelContents  # saved and loaded
    timeline: Timeline
    blocks: np.ndarray  # of the windows' rows
    band: Band  # theirs


def backtest(rows, **given):
    settings = Settings(time_col="t", **given)
    names = sorted(rows.columns.drop("label"), key=lambda name: name != settings.point_col)
    kinds = {"O": "text", "M": "timestamp"}
    features = [Feature(name, kinds.get(rows[name].dtype.kind, "number")) for name in names]
    columns = {
        f"x{i}": KINDS[f.kind].from_pandas(rows[f.name], "UTC") for i, f in enumerate(features)
    }
    times, is_calendar = columns[f"x{names.index('t')}"].to_numpy(), rows["t"].dtype.kind == "M"
    timeline = Timeline.of(*np.unique(times, return_counts=True), len(rows), is_calendar, settings)
    label, blocks = rows["label"].to_numpy(float), timeline.blocks_of(times)
    table = pa.table(
        {**columns, "label": label, "block": blocks, "clock": times, "hash": np.arange(len(rows))}
    )
    is_late, follower, series = blocks >= timeline.first, None, None
    if settings.series_cols:
        early = table.filter(pa.array(~is_late))
        how = (
            features,
            "UTC",
            is_calendar,
            timeline,
            settings,
            settings.learner != "linear",
            "folded",
        )
        job = following._Job(*follower_of(early, *how), timeline)
        table, series = _followed(table, names, times, job, settings)
        follower = job.follower

    prepared, data = prepare(table, features, "UTC", settings, 1, 1, Backtest(timeline, follower))
    earlier, prepared = rehearse(prepared.counting(data), on_rows(data))
    learned = Learned.of(prepared.train(data), prepared)
    encoding, levels = prepared.encoding, len(settings.coverage)
    models = Rehearsals(timeline.first, [Forecaster(encoding, e.bands, levels) for e in earlier])
    windows = table.filter(pa.array(is_late))
    band = models.forecast([windows[name] for name in (*prepared.columns, "block")]).band
    rule, corrections = learned.rule.calibrate(band, label[is_late], settings.coverage)
    calibration = Calibration(rule, corrections, np.array([len(windows)]), (), settings.coverage)
    source = Forecaster(
        encoding, learned.bands, levels, None, bool(settings.point_col), None, series
    )
    facts = {"learner": learned.notes, **outlook_facts(prepared.preparation.outlook, encoding)}
    model = ModelContents(settings.to_plain(), facts, source, calibration)
    model = model_format.loads(model_format.dumps(model), "a model", trust_code=True)
    return Fitted(model, timeline, blocks[is_late], band)


def _followed(table, names, times, job, settings):
    inputs = [table[f"x{names.index(name)}"] for name in job.follower.inputs]
    read = pd.DataFrame(following._read(job.follower, [*inputs, table["label"]]))
    read = read.assign(series=read["id"], time=times)
    ends, known = following._walk(pa.table(read.sort_values(["id", "time"])), job)
    joined = read.merge(known.to_pandas(), "left", ["series", "time"])
    joined["s0"] += following._effects(job.follower, inputs)["it"]
    for name in OF_SERIES:
        table = table.append_column(name, pa.array(joined[name]))
    ends = following.pickle.loads(ends["ends"][0].as_py())
    return table, SeriesTable.of(job.follower, ends, settings.coverage[-1])

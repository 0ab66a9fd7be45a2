"""The third step of a fit: a source of bands, trained on the driver or on workers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cqrspark.conformal.rule import Rule
from cqrspark.data.encoding import Encoding
from cqrspark.diagnostics.overlap.fingerprints import TrainingRows, sample_share
from cqrspark.fitting.outlook import outlook_facts
from cqrspark.fitting.parts import with_surplus_training
from cqrspark.fitting.rehearsals import Rehearsal, on_rows, rehearse
from cqrspark.fitting.sample_task import prepare_in_task
from cqrspark.fitting.training_table import Backtest, Prepared, prepare
from cqrspark.progress import log, step
from cqrspark.saved.contents import Forecaster
from cqrspark.settings import Settings
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.transforms.entities.in_spark import totals_in_spark
from cqrspark.workflows.rows.labelled import LabelledRows
from cqrspark.workflows.splits.split import Split
from cqrspark.workflows.train import on_driver as collecting
from cqrspark.workflows.train.findings import (
    Learned,
    log_findings,
    log_reading,
    sampled_fingerprints,
)
from cqrspark.workflows.train.latest_rows import check_latest_rows
from cqrspark.workflows.train.on_workers import train_on_workers


class TrainedSource(NamedTuple):
    source: Forecaster
    rule: Rule  # to calibrate it by
    facts: dict[str, Any]
    parts: Split  # without the calibration rows that went into entities
    rehearsals: tuple[Forecaster, ...] = ()  # a backtest's model at each origin


class _Trainer(NamedTuple):
    prepared: Prepared
    parts: Split
    rehearsal: Rehearsal
    learn: Callable[[Prepared], tuple[Learned, TrainingRows]]  # from all the rows


def train_source(
    parts: Split,
    rows: LabelledRows,
    settings: Settings,
    tasks: int,
    backtest: Backtest | None = None,
) -> TrainedSource:
    levels, (lowest_col, highest_col) = len(settings.coverage), settings.limit_cols
    source_of = partial(Forecaster, lowest_col=lowest_col, highest_col=highest_col)
    if settings.quantile_cols:
        given = source_of(Encoding(rows.features, rows.time_zone), None, levels)
        return TrainedSource(given, settings.rule, {"learner": {"name": "quantile_cols"}}, parts)
    if settings.keys_recur(feature.name for feature in rows.features):
        # No fold should then hide a key from the learner.
        keyless = replace(parts.training, frame=parts.training.frame.drop("key"))
        parts = replace(parts, training=keyless)
    with step(f"Training on {parts.training.tally.rows:,} rows"):
        given_rows = parts, rows, settings, backtest
        prepared, parts, rehearsal, learn = (
            _on_workers(*given_rows, tasks) if tasks else _on_driver(*given_rows)
        )
        earlier, prepared = rehearse(prepared, rehearsal) if backtest else ([], prepared)
        learned, remembered = learn(prepared)
    if parts.unused:
        log.info("%s earlier rows exceed max_train_rows and are not used", f"{parts.unused:,}")
    log_findings(learned, settings.point_col)
    custom = f"custom ({type(settings.learner).__name__})"
    name = settings.learner if isinstance(settings.learner, str) else custom
    facts = {"learner": {"name": name, **learned.notes}, "importances": learned.importances}
    facts |= {"latest_rows": learned.latest_rows} if learned.latest_rows else {}
    if outlook := prepared.preparation.outlook:
        facts["backtest"] = outlook_facts(outlook, prepared.encoding)
    needs_point = True if settings.point_col else None
    encoding, profile = prepared.encoding, learned.profile
    source = source_of(encoding, learned.bands, levels, remembered, needs_point, profile)
    rehearsals = (source_of(encoding, each.bands, levels) for each in earlier)
    return TrainedSource(source, learned.rule, facts, parts, tuple(rehearsals))


def _on_driver(
    parts: Split, rows: LabelledRows, settings: Settings, backtest: Backtest | None
) -> _Trainer:
    table, threads = collecting.collect(parts.training, rows), collecting.driver_threads()
    thinning = 1 + (parts.surplus.tally.rows / len(table) if parts.surplus else 0)
    how = settings, threads, thinning, backtest
    prepared, data = prepare(table, rows.features, rows.time_zone, *how)
    del table
    log_reading(rows.features, prepared)
    prepared, prints = prepared.counting(data), np.empty(0, np.uint64)
    share, has_entities = sample_share(len(data)), prepared.preparation.entities
    if has_entities and parts.surplus and (full := with_surplus_training(parts, settings)):
        share = sample_share(len(data) + parts.surplus.tally.rows)
        totals, prints = totals_in_spark(parts.surplus, prepared, share)
        prepared, parts = prepared.adding(totals), full

    def learn(prepared: Prepared) -> tuple[Learned, TrainingRows]:
        learned = Learned.of(prepared.train(data), prepared)
        latest = check_latest_rows(data, prepared, learned.bands)
        own = sampled_fingerprints(data, prepared, share)
        return learned._replace(latest_rows=latest), TrainingRows.of(np.append(prints, own), share)

    return _Trainer(prepared, parts, on_rows(data), learn)


def _on_workers(
    parts: Split, rows: LabelledRows, settings: Settings, backtest: Backtest | None, tasks: int
) -> _Trainer:
    part, share = parts.training, sample_share(parts.training.tally.rows)
    prepared = prepare_in_task(part, rows, settings, backtest)
    log_reading(rows.features, prepared)
    if prepared.preparation.entities:
        prepared = prepared.adding(totals_in_spark(part, prepared, remembered=0.0)[0])

    def rehearsal(prepared: Prepared, block: int) -> Learned:
        earlier = part.frame.where(f"block < {block}")
        return train_on_workers(Part(earlier, RowChecksum.of(earlier)), prepared, 0.0, tasks)[0]

    def learn(prepared: Prepared) -> tuple[Learned, TrainingRows]:
        learned, prints = train_on_workers(part, prepared, share, tasks)
        return learned, TrainingRows.of(prints, share)

    return _Trainer(prepared, parts, rehearsal, learn)

"""The third step of a fit: one loop that trains each fold, of a split and of a backtest alike."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cqrspark.conformal.forecast import Band, Forecast
from cqrspark.conformal.rule import Rule
from cqrspark.data.batch import Batch
from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import doubles
from cqrspark.data.schema import Schema
from cqrspark.diagnostics.overlap.fingerprints import TrainingRows, sample_share
from cqrspark.learners.bands import BandModel
from cqrspark.progress import reached, step
from cqrspark.saved.forecaster import Forecaster
from cqrspark.settings import Settings
from cqrspark.spark.barrier import Slots
from cqrspark.transforms.series.config import SeriesConfig
from cqrspark.workflows.splits.folds import Folds
from cqrspark.workflows.splits.split import Split
from cqrspark.workflows.train.findings import Findings, log_reading, time_findings, warn_of_findings
from cqrspark.workflows.train.on_driver import DriverTrainer
from cqrspark.workflows.train.on_workers import WorkerTrainer
from cqrspark.workflows.train.trainer import Trainer, sums_of_part

# About these shares of a fit come before its training, and are its training.
_BEFORE_TRAINING, _TRAINING = 0.3, 0.5


@dataclass(frozen=True)
class FoldForecaster:
    """A backtest's models at its origins. Each scores the rows of its own block.

    Attributes:
        by_block: The models, by the block that they score.
        added: The names of the series' columns, which the rows bring along.
        series: What has been decided about the series, if there are any.
    """

    by_block: Mapping[int, Forecaster]
    added: tuple[str, ...]
    series: SeriesConfig | None

    @property
    def _first(self) -> Forecaster:
        return next(iter(self.by_block.values()))

    @property
    def encoding(self) -> Encoding:
        """The encoding that they all share."""
        return self._first.encoding

    def forecast(self, batch: Batch) -> Forecast:
        """As `Forecaster.forecast`, for rows with their `block`."""
        first, blocks = self._first, doubles(batch.block)
        assert first.learner
        edges = np.full((3, first.levels, batch.rows), np.nan)
        # One curve serves all the blocks, so that a row's score does not depend on its batch.
        curve = first.learner.blank_curve(batch.rows)
        for block, model in self.by_block.items():
            if len(rows := np.flatnonzero(blocks == block)):
                own = batch.take(rows)
                edges[:, :, rows], _, part, _ = model.forecast(own, [own[n] for n in self.added])
                if curve and part:
                    curve.knots[:, rows] = part.knots
        band = Band(*edges)
        if self.series:
            band = self.series.target.never_flat(
                band, np.array([*map(batch.__getitem__, self.added)]).T
            )
        return Forecast(band, np.zeros(batch.rows, bool), curve, first.limits(batch))


class TrainedFolds(NamedTuple):
    """What training gives.

    Attributes:
        final: The model that the user gets.
        scoring: What scores the calibration rows. In a split that is `final` itself.
        rule: The rule that those scores are to be made by.
        facts: What `model.facts` is to say of the learner.
    """

    final: Forecaster
    scoring: Forecaster | FoldForecaster
    rule: Rule
    facts: dict[str, Any]


async def start_training(
    split: Split, settings: Settings, series: SeriesConfig | None, slots: Slots | None
) -> Trainer:
    """Fit the preprocessing on the training rows: on the driver, unless there are `slots`."""
    trainer: Trainer
    with step(f"Preparing {split.parts.training.rows:,} training rows"):
        if slots:
            trainer = await WorkerTrainer.of(split, settings, series, slots)
        else:
            trainer = await DriverTrainer.of(split, settings, series)
    log_reading(trainer.preprocessing)
    return trainer


async def train_folds(trainer: Trainer, folds: Folds) -> TrainedFolds:
    """Train a model for each fold. The others keep the hyperparameters of the first."""
    preprocessing, rows = trainer.preprocessing, trainer.part.rows
    settings, encoding = preprocessing.settings, preprocessing.encoding
    # The model keeps this share of its training rows' fingerprints, to know them again.
    remembered = sample_share(rows + (folds.for_entities.rows if folds.for_entities else 0))
    prints, models = np.empty(0, np.uint64), {}
    with step(f"Training on {rows:,} rows"):
        if entities := preprocessing.entities:
            preprocessing = preprocessing.with_sums(await trainer.entity_sums(entities))
            if part := folds.for_entities:
                sums, prints = await sums_of_part(part, preprocessing, entities, remembered)
                preprocessing = preprocessing.with_sums(sums)
        frozen = None
        for done, fold in enumerate(folds.each):
            reached(_BEFORE_TRAINING + _TRAINING * done / len(folds.each))
            models[fold] = await trainer.train(fold, preprocessing, frozen, remembered)
            frozen = frozen or models[fold].frozen
    reached(_BEFORE_TRAINING + _TRAINING)

    last = models[folds.each[-1]]
    assert last.findings
    warn_of_findings(last.findings, last.notes, settings.point_col)
    final = replace(
        _forecaster(encoding, last.bands, settings),
        training_rows=TrainingRows.of(np.append(prints, last.fingerprints), remembered),
        needs_point=True if settings.point_col else None,
        profile=last.findings.profile,
    )
    facts = _facts(settings, last.notes, last.findings)
    if folds.each[-1].scores:
        return TrainedFolds(final, final, last.rule, facts)
    by_block = {
        fold.end: _forecaster(encoding, model.bands, settings)
        for fold, model in models.items()
        if fold.scores and fold.end is not None
    }
    facts["backtest"] = {**time_findings(preprocessing), "origins": len(by_block)}
    scoring = FoldForecaster(by_block, preprocessing.schema.added, preprocessing.series)
    return TrainedFolds(final, scoring, last.rule, facts)


def given_quantiles(schema: Schema, settings: Settings) -> TrainedFolds:
    """What takes the place of training where the user brings `quantile_cols`."""
    given = _forecaster(Encoding(schema.features, schema.time_zone), None, settings)
    return TrainedFolds(given, given, settings.rule, {"learner": {"name": "quantile_cols"}})


def _forecaster(encoding: Encoding, bands: BandModel | None, settings: Settings) -> Forecaster:
    lowest, highest = settings.limit_cols
    return Forecaster(
        encoding, bands, len(settings.coverage), lowest_col=lowest, highest_col=highest
    )


def _facts(settings: Settings, notes: Mapping[str, Any], findings: Findings) -> dict[str, Any]:
    learner = settings.learner
    name = learner if isinstance(learner, str) else f"custom ({type(learner).__name__})"
    facts = {"learner": {"name": name, **notes}, "importances": findings.importances}
    return facts | ({"latest_rows": findings.latest_rows} if findings.latest_rows else {})

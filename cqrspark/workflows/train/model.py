"""From training rows to a `BandModel`: apply the preparation, train once, and tune."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cqrspark.conformal.distribution.ties import Ties
from cqrspark.conformal.rule import Rule
from cqrspark.errors import DataError
from cqrspark.learners.auto import CONTEST_NOTES, Auto
from cqrspark.learners.bands import BandModel, LabelScale, QuantileWindow
from cqrspark.learners.communicator import Communicator
from cqrspark.learners.interface import LearnerResult, TrainingSet
from cqrspark.learners.network.ensemble import Network
from cqrspark.learners.preparation.preparation import Preparation
from cqrspark.learners.preparation.view import LearnersView
from cqrspark.learners.tuning import Tuner, grid_for, with_curve
from cqrspark.transforms.label import LabelTransformed, restandardized, target_scale
from cqrspark.transforms.series.baseline import (
    NewSeries,
    SeriesBaseline,
    check_known_series,
    is_new,
)

MIN_TRAINING_ROWS = 10
# cqr-r and cqr-m never divide by less than this share of the label's mean absolute deviation.
_UNIT_FLOOR = 1e-3
_MAX_TUNING_ROWS = 50_000
_NAMED_LABELS = 5


def check_training_rows(rows: int) -> None:
    if rows < MIN_TRAINING_ROWS:
        raise DataError(
            f"{MIN_TRAINING_ROWS} training rows are needed, and the split leaves {rows}. Use more "
            "labelled rows or a higher train_fraction; with key_cols or time_col, the rows need "
            "more distinct keys or times."
        )


class CurveNeeds(NamedTuple):
    """What a model wants of each row's distribution, beyond its bands."""

    quantiles: Sequence[float]
    has_probabilities: bool


class FrozenHyperparameters(NamedTuple):
    """What a backtest's first model chose. The others keep to it, so that their scores compare."""

    tune: str
    windows: tuple[QuantileWindow, ...]
    rule: Rule
    notes: dict[str, Any]


@dataclass(frozen=True)
class UntunedModel:
    """A trained learner that can be tuned for any method."""

    learned: LearnerResult
    data: TrainingSet  # the rows that trained it, with their standardized label
    label_scale: LabelScale
    grid: np.ndarray
    coverage: Sequence[float]
    tune: str
    frozen: FrozenHyperparameters | None = None
    has_curve: bool = False

    def tuned(self, rule: Rule) -> tuple[BandModel, Rule]:
        """The bands for `rule`, and that rule with its floor in the label's unit."""
        if self.frozen:
            windows, rule = self.frozen.windows, self.frozen.rule
        else:
            out_of_fold = self.learned.out_of_fold
            tuner = _tuner(out_of_fold, self.data, self.label_scale, self.grid, rule, self.tune)
            windows = tuple(tuner.choose(level)[0] for level in self.coverage)
            rule = replace(rule, unit_floor=_floor(rule) * self.label_scale.scale)
        probabilities = self.grid if self.has_curve else None
        return BandModel(self.learned.predictor, self.label_scale, windows, probabilities), rule


def train(
    data: TrainingSet,
    learner: Any,
    coverage: Sequence[float],
    tune: str,
    rule: Rule,
    communicator: Communicator | None = None,
    keep_out_of_fold: bool = False,
    preparation: Preparation | None = None,
    frozen: FrozenHyperparameters | None = None,
    is_fold_model: bool = False,
    curve: CurveNeeds | None = None,
) -> UntunedModel:
    """With a `communicator`, `data` is this member's share of the rows, and the learner a `Network`."""
    from threadpoolctl import threadpool_limits

    def everyones(values: np.ndarray) -> np.ndarray:
        return np.concatenate(communicator.gather(values[:1_000_000])) if communicator else values

    preparation = preparation or Preparation()
    target = (preparation.outlook or preparation).target
    has_series = isinstance(target.baseline, SeriesBaseline)
    wild = everyones(data.label[~target.is_inlier(data.features, data.label)])
    data = target.inliers(data)
    labels = everyones(data.label)
    check_training_rows(len(labels))
    scale = LabelScale.learn(labels)
    if has_series:
        data = data.take(~is_new(data.features))
        check_known_series(len(everyones(data.label)))
    if data.weights is not None:
        every = everyones(data.weights)
        # A few very heavy rows must not be all that is learned (Ionides 2008).
        data = replace(data, weights=np.minimum(data.weights / every.mean(), np.sqrt(len(every))))
    spreads = curve and curve.has_probabilities
    targets = target.of(
        data.features, Ties.spread(data.label, labels, data.seed) if spreads else data.label
    )
    inner_scale = scale if target.is_label else target_scale(target, everyones(targets))
    view = LearnersView.of(preparation, len(data.categories), len(labels))
    given = replace(view.rows(data), label=inner_scale.standardize(targets))
    # The band has to do the work where its correction comes from other models, as in a backtest,
    # and where a new id's band is widened and its correction is not.
    if tune == "score" and (preparation.outlook or any(table.widens_much for table in view.tables)):
        tune = "none"
    tune = frozen.tune if frozen else tune
    data = replace(data, label=scale.standardize(data.label))
    grid = grid_for(coverage, tune)
    grid = grid if curve is None else with_curve(grid, curve.quantiles)
    out_of_fold = (grid.out_of_fold and not frozen) or keep_out_of_fold
    grid = grid._replace(out_of_fold=out_of_fold, is_fold_model=is_fold_model)

    def as_labels(quantiles: np.ndarray) -> np.ndarray:
        if target.is_label:
            return quantiles
        return restandardized(target, inner_scale, scale, data.features, quantiles)

    def objective(out_of_fold: np.ndarray) -> float:
        tuner = _tuner(as_labels(out_of_fold), data, scale, grid.probabilities, rule, tune)
        return scale.scale * float(np.mean([tuner.choose(level)[1] for level in coverage]))

    with threadpool_limits(data.threads, "blas"):
        if isinstance(learner, Auto) and frozen:
            fit = replace(learner, chosen=frozen.notes["chosen"]).train(given, grid, objective)
            fit.notes.update({name: frozen.notes[name] for name in CONTEST_NOTES})
        elif isinstance(learner, Auto):
            fit = learner.train(given, grid, objective)
        elif isinstance(learner, Network):
            fit = learner.train(given, grid, communicator)
        else:
            fit = learner.train(given, grid)
    predictor, notes = view.around(fit.predictor), {**fit.notes, **view.notes}
    if has_series:
        predictor = NewSeries.of(grid.probabilities, inner_scale, predictor)
    if not target.is_label:
        predictor = LabelTransformed(target, inner_scale, scale, predictor)
    if len(wild):
        notes["wild_labels"] = {
            "rows": len(wild),
            "some": np.unique(wild)[-_NAMED_LABELS:].tolist(),
        }
    fit = LearnerResult(predictor, as_labels(fit.out_of_fold), notes)
    has_curve = curve is not None
    return UntunedModel(fit, data, scale, grid.probabilities, coverage, tune, frozen, has_curve)


def _floor(rule: Rule) -> float:
    """Series differ too much in scale for one floor. Each of their bands has its own."""
    return _UNIT_FLOOR**5 if rule.by_width else _UNIT_FLOOR


def _tuner(
    out_of_fold: np.ndarray,
    data: TrainingSet,
    scale: LabelScale,
    grid: np.ndarray,
    rule: Rule,
    tune: str,
) -> Tuner:
    rows = np.flatnonzero(~np.isnan(out_of_fold[:, 0]))
    rows = data.drawn_rows(rows[:: len(rows) // _MAX_TUNING_ROWS + 1])
    lowest, highest = scale.standardize(np.array([rule.lowest, rule.highest]))
    origin = None if rule.origin is None else float(scale.standardize(np.array(rule.origin)))
    standard_rule = Rule(rule.method, rule.symmetric, _UNIT_FLOOR, lowest, highest, origin=origin)
    standard_rule = replace(standard_rule, by_width=rule.by_width)
    return Tuner(grid, scale.ordered(out_of_fold[rows]), data.label[rows], standard_rule, tune)

"""Training rows as an Arrow table of `LabelledRows`' columns, made ready for a learner."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cqrspark.conformal.rule import Rule
from cqrspark.conformal.snapping import TiedLabels
from cqrspark.data.encoding import Encoding, check_width
from cqrspark.data.kind import Feature, doubles
from cqrspark.data.kinds import width_of
from cqrspark.data.text.categories import TextCounts
from cqrspark.data.text.inference import read_as
from cqrspark.data.time.timeline import Timeline
from cqrspark.fitting.outlook import outlook, time_features_in
from cqrspark.learners.communicator import Communicator
from cqrspark.learners.interface import TrainingSet
from cqrspark.learners.preparation.preparation import Outlook, Preparation
from cqrspark.settings import Settings
from cqrspark.transforms.entities.choice import Candidate, may_be_ids
from cqrspark.transforms.entities.sums import IdSums
from cqrspark.transforms.label import Target
from cqrspark.transforms.outliers import MAX_SHARE
from cqrspark.transforms.series.baseline import SERIES_COLUMNS, SeriesBaseline
from cqrspark.transforms.series.follower import Follower
from cqrspark.workflows.train.model import (
    CurveNeeds,
    FrozenHyperparameters,
    UntunedModel,
    check_training_rows,
    train,
)

OF_SERIES = tuple(f"s{i}" for i in range(SERIES_COLUMNS))


def extras_in(frame: Any) -> list[str]:
    """The columns that training reads besides the features and the label."""
    of_backtest = ("block", "clock", *OF_SERIES) if "block" in frame.columns else ()
    return [name for name in ("key", "weight", *of_backtest) if name in frame.columns]


def matrix_of(encoding: Encoding, columns: Sequence[Any]) -> np.ndarray:
    """From a column for each feature, and then any that are `OF_SERIES`."""
    count = len(encoding.features)
    own, more = encoding.matrix(columns[:count]), [*map(doubles, columns[count:])]
    return np.vstack([own.T, *more]).T if more else own


class Backtest(NamedTuple):
    """What preparing has to know of one."""

    timeline: Timeline
    follower: Follower | None = None


@dataclass(frozen=True)
class Prepared:
    """How a table's columns are read, and what is done to its rows before the learner."""

    settings: Settings
    encoding: Encoding
    inputs: tuple[str, ...]  # the plain names of the encoding's features
    preparation: Preparation
    outlooks: Mapping[int, Outlook] = field(default_factory=dict)  # by the block that they score
    frozen: FrozenHyperparameters | None = None
    is_fold_model: bool = False

    def at(self, block: int, frozen: FrozenHyperparameters | None) -> "Prepared":
        """For a backtest's model of the rows before this block."""
        preparation = replace(self.preparation.before(block), outlook=self.outlooks[block])
        is_fold_model = block < max(self.outlooks)
        return replace(self, preparation=preparation, frozen=frozen, is_fold_model=is_fold_model)

    @property
    def columns(self) -> tuple[str, ...]:
        """As `matrix_of` takes them."""
        return (*self.inputs, *(OF_SERIES if self.settings.series_cols else ()))

    @property
    def rule(self) -> Rule:
        at_limits = TiedLabels.none() if any(self.settings.limit_cols) else None
        rule = replace(self.settings.rule, tied=self.preparation.tied or at_limits)
        if self.preparation.never_negative and self.settings.may_stop_at_zero:
            rule = replace(rule, lowest=0.0, never_negative=True)
        if self.settings.series_cols:
            return replace(rule, by_width=True)
        return rule if self.preparation.target.least is None else replace(rule, origin=0.0)

    def training_set(self, table: pa.Table, threads: int) -> TrainingSet:
        keys, blocks, weights, times = (
            table[name].to_numpy() if name in table.schema.names else None
            for name in ("key", "block", "weight", "clock")
        )
        features = matrix_of(self.encoding, [table[name] for name in self.columns])
        categories = np.pad(self.encoding.categories, (0, len(self.columns) - len(self.inputs)))
        label, seed = table["label"].to_numpy(), self.settings.seed
        return TrainingSet(features, label, categories, keys, seed, threads, blocks, weights, times)

    def counting(self, data: TrainingSet) -> "Prepared":
        """With these rows added to the entities' totals."""
        return replace(self, preparation=self.preparation.counting(data))

    def adding(self, totals: Mapping[int, tuple[IdSums, ...]]) -> "Prepared":
        return replace(self, preparation=self.preparation.adding(totals))

    def train(
        self,
        data: TrainingSet,
        communicator: Communicator | None = None,
        keep_out_of_fold: bool = False,
    ) -> UntunedModel:
        settings = self.settings
        how = settings.make_learner(), settings.coverage, settings.tune, self.rule
        role = self.preparation, self.frozen, self.is_fold_model
        curve = CurveNeeds(settings.quantiles or (), settings.distribution)
        return train(
            data,
            *how,
            communicator,
            keep_out_of_fold,
            *role,
            curve if settings.needs_curve else None,
        )


def prepare(
    table: pa.Table,
    features: Sequence[Feature],
    time_zone: str,
    settings: Settings,
    threads: int,
    thinning: float = 1.0,
    backtest: Backtest | None = None,
) -> tuple[Prepared, TrainingSet]:
    """From the columns x0, x1, .... Each row stands for `thinning` rows of the training part.

    The entities' totals are still empty. In a backtest, only the rows before the first origin have
    a say in the choices that all its models share.
    """
    from threadpoolctl import threadpool_limits

    follower = backtest and backtest.follower
    read = read_features(table, features, time_zone, settings, thinning, follower)
    encoding = Encoding(tuple(read.values()), time_zone)
    prepared = Prepared(settings, encoding, tuple(read), Preparation())
    data = prepared.training_set(table, threads)
    may_warp = getattr(settings.make_learner(), "warp", False)
    share = min(MAX_SHARE, (1 - settings.coverage[-1]) / 2)
    with threadpool_limits(threads, "blas"):
        own = np.arange(width_of(*encoding.features))
        early = rows_before(data, backtest.timeline.first) if backtest else data
        if follower:
            target = replace(follower.target, baseline=SeriesBaseline())
        else:
            target = Target.learn(early, own, bool(settings.point_col), may_warp, share)
        outlooks, clock_columns = {}, []
        if backtest:
            clocks = time_features_in(encoding, early, settings, backtest.timeline.is_calendar)
            blocks = range(backtest.timeline.first, backtest.timeline.blocks + 1)
            outlooks = {
                b: outlook(rows_before(data, b), target, clocks, own, share) for b in blocks
            }
            target, clock_columns = outlooks[blocks[0]].target, clocks.columns
        preparation = Preparation.of(target, early, may_warp)
        candidates = _candidates(encoding, early, settings, clock_columns)
        names = [each.name for each in preparation.chosen(early, candidates, thinning)]

        # Only an entity keeps its hash.
        unused = [f for f in encoding.features if f.identity and f.name not in names]
        hashes = [encoding.places[feature][-1] for feature in unused]
        columns = np.setdiff1d(np.arange(len(data.categories)), hashes)
        data = data.with_columns(columns)
        kept = tuple(replace(f, identity=None) if f in unused else f for f in encoding.features)
        encoding = replace(encoding, features=kept)
        if names:
            early = rows_before(data, backtest.timeline.first) if backtest else data
            entities = {f.name: _candidate(f, at) for f, at in encoding.places.items()}
            preparation = preparation.with_entities(early, [entities[name] for name in names])
    return replace(prepared, encoding=encoding, preparation=preparation, outlooks=outlooks), data


def rows_before(data: TrainingSet, block: int) -> TrainingSet:
    assert data.blocks is not None
    rows = data.take(data.blocks < block)
    check_training_rows(len(rows))
    return rows


def read_features(
    table: pa.Table,
    features: Sequence[Feature],
    time_zone: str,
    settings: Settings,
    thinning: float,
    follower: Follower | None = None,
) -> dict[str, Feature]:
    """By their plain names, and without the texts that are mere ids."""
    read: dict[str, Feature] = {}
    needed = {name.lower() for name in follower.inputs} if follower else set()
    for name, feature in ((f"x{i}", feature) for i, feature in enumerate(features)):
        drop_ids = not settings.feature_cols and feature.name.lower() not in needed
        if feature.kind != "text":
            read[name] = feature
        elif found := read_as(feature, TextCounts.of(table[name], thinning), time_zone, drop_ids):
            read[name] = found
    check_width(list(read.values()))
    return read


def _candidates(
    encoding: Encoding, data: TrainingSet, settings: Settings, clocks: Sequence[int]
) -> list[Candidate]:
    # Later rows never have a time that was seen before, and a series has its level already.
    named = settings.time_col, settings.point_col, *(settings.series_cols or ())
    never = {(name or "").lower() for name in named}
    return [
        _candidate(feature, places)
        for feature, places in encoding.places.items()
        if feature.name.lower() not in never
        and places[0] not in clocks
        and (
            feature.identity
            or (
                feature.kind in ("number", "number_text")
                and may_be_ids(data.features[:, places[0]])
            )
        )
    ]


def _candidate(feature: Feature, places: Sequence[int]) -> Candidate:
    if feature.identity:
        return Candidate(feature.name, places[-1], places[0])
    return Candidate(feature.name, places[0])

"""What a transform provides. It changes the rows before a learner, and is undone after it.

To add one, put a subclass of `Transform` in a new file of this folder. It is found here, and every
fold of every fit then tries it. `outliers.py` only drops rows, `time/transform.py` changes columns,
and `label.py` changes the label.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from cqrspark.data.encoding import Encoding
from cqrspark.data.kinds import width_of
from cqrspark.discovery import subclasses_in
from cqrspark.learners.bands import LabelScale
from cqrspark.learners.communicator import Communicator
from cqrspark.learners.interface import Predictor, QuantileGrid, TrainingSet
from cqrspark.settings import Settings
from cqrspark.transforms.series.baseline import OWN_COLUMNS
from cqrspark.transforms.series.config import SeriesConfig
from cqrspark.transforms.time.features import TimeFeatures

T = TypeVar("T", bound="Transform")


@dataclass(frozen=True)
class FoldRows:
    """What a transform is fitted on: a fold's training rows, or a sample of them.

    Attributes:
        data: The rows as the encoding gives them, with their labels in the user's unit.
        rows_per_sample: How many rows of the training part each of these rows stands for.
        time_features: In a backtest, the columns that may only tell the time.
        series: With `series_cols`, what has been decided about the series.
    """

    data: TrainingSet
    encoding: Encoding
    settings: Settings
    rows_per_sample: float = 1.0
    time_features: TimeFeatures | None = None
    series: SeriesConfig | None = None

    @property
    def feature_columns(self) -> np.ndarray:
        """The features' own columns of the matrix, without hashes and the series' columns."""
        return np.arange(width_of(*self.encoding.features))

    @property
    def columns_of_series(self) -> tuple[int, ...]:
        """The columns that name a series, and those by which its label is measured.

        A learner would learn each series' past noise by them.
        """
        assert self.series
        names = self.series.reader.names
        ids = (at[0] for feature, at in self.encoding.places.items() if feature.name in names)
        return (*ids, *range(-len(OWN_COLUMNS), 0))

    @cached_property
    def untrusted_columns(self) -> np.ndarray:
        """In a backtest, those of the `time_features` that these rows give no reason to trust."""
        assert self.time_features
        return self.time_features.hidden(self.data)


@dataclass(frozen=True)
class TransformedRows:
    """A fold's training rows on their way to the learner. On workers, one task's share of them.

    Attributes:
        data: The rows as the transforms so far have left them.
        original: The same rows with their own columns and label.
        labels: The labels of all the tasks' rows, apart from outliers.
        target_scale: How `data.label` was standardized, once `LabelTransform` has done so.
        keeps_nominal_band: Whether the band has to cover by itself, and so must not be tuned.
        notes: JSON values that `model.facts["learner"]` is to show.
    """

    data: TrainingSet
    original: TrainingSet
    labels: np.ndarray
    settings: Settings
    communicator: Communicator
    target_scale: LabelScale | None = None
    keeps_nominal_band: bool = False
    notes: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def label_scale(self) -> LabelScale:
        """How the user's label is standardized. The outermost predictor gives it in this unit."""
        return LabelScale.learn(self.labels)

    def take(self, rows: np.ndarray) -> "TransformedRows":
        """The rows that a mask marks."""
        original = self.original.take(rows)
        data = original if self.data is self.original else self.data.take(rows)
        return replace(self, data=data, original=original)


class Transform(ABC):
    """One step before the learner, with its inverse after it.

    A transform lives only as long as the fit, and has to pickle for training on workers. What the
    model stores is the predictor that `wrap` returns, which has to be a `storable` dataclass. It
    keeps the wrapped one in a field named `inner`, by which drift finds the entities' tables.

    Attributes:
        position: Transforms are fitted and applied in this order, and undone in the reverse.
            After `LabelTransform`, at 50, the label is `target_in(earlier)`, standardized by
            `target_scale`. One that changes the label or wraps the predictor has to come after it.
    """

    position: ClassVar[int] = 100

    @classmethod
    @abstractmethod
    def fit(cls, rows: FoldRows, earlier: "Transforms") -> "Transform | None":
        """Make its choices on the first fold's rows. None means that this table needs none.

        Args:
            earlier: The fitted transforms that come before it.
        """

    def update(self, rows: FoldRows, earlier: "Transforms") -> "Transform":
        """For a later fold of a backtest: the same choices, brought up to date with its rows."""
        return self

    @property
    def hashed_features(self) -> Collection[str]:
        """The text features whose hashes it reads. No other feature keeps that column."""
        return ()

    def forward(self, rows: TransformedRows) -> TransformedRows:
        """The training rows as the next transform, or the learner, is to get them."""
        return rows

    def inverse(self, quantiles: np.ndarray, rows: TransformedRows) -> np.ndarray:
        """Undo a change of the label, for the training rows' out-of-fold (rows, quantiles).

        It serves only the tuning. For new rows, `wrap` has to undo the change as well.

        Args:
            rows: As the learner got them.
        """
        return quantiles

    def wrap(self, inner: Predictor, rows: TransformedRows, grid: QuantileGrid) -> Predictor:
        """A predictor that does to new rows what `forward` did, and undoes it on their quantiles.

        Args:
            inner: The learner, inside the later transforms.
            rows: The training rows as the learner got them.
            grid: The probabilities whose quantiles are predicted.
        """
        return inner


class Transforms(tuple[Transform, ...]):
    """One fold's fitted transforms, in order."""

    def find(self, kind: type[T]) -> T | None:
        """The one of this class, if the table needed it."""
        return next((each for each in self if isinstance(each, kind)), None)


@cache
def transform_kinds() -> tuple[type[Transform], ...]:
    """Every transform in this folder, by position. Loading a model needs them imported too."""
    found = subclasses_in("cqrspark.transforms", Transform, "transform")
    return tuple(sorted(found, key=lambda kind: (kind.position, kind.__name__)))


def without_unused_hashes(
    encoding: Encoding, data: TrainingSet, used: Collection[str]
) -> tuple[Encoding, TrainingSet]:
    """The encoding and its rows, in which only the features named in `used` keep a hash."""
    unused = [f for f in encoding.features if f.identity and f.name not in used]
    hashes = [encoding.places[feature][-1] for feature in unused]
    kept = tuple(replace(f, identity=None) if f in unused else f for f in encoding.features)
    columns = np.setdiff1d(np.arange(len(data.categories)), hashes)
    return replace(encoding, features=kept), data.with_columns(columns)

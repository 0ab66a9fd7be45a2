"""From a batch of columns in their Arrow forms to the learners' matrix."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cqrspark.data.kind import Feature
from cqrspark.data.kinds import KINDS, width_of
from cqrspark.data.text.hashing import HashedOnce, identities
from cqrspark.errors import DataError
from cqrspark.storable import check, storable

# A model takes at most this many columns, counted after dates and vectors are expanded.
MAX_FEATURES = 5000


def check_width(features: Sequence[Feature]) -> None:
    """Raise `DataError` if there are no features, or if they make too many columns."""
    width = width_of(*features)
    if width > MAX_FEATURES:
        raise DataError(
            f"The features make {width:,} columns after encoding, and the limit is "
            f"{MAX_FEATURES:,}. Choose fewer with feature_cols or exclude_cols."
        )
    if not features:
        raise DataError(
            "No column is left to learn from. Add a feature, name one in feature_cols, or pass "
            "another model's predictions as quantile_cols."
        )


@storable("encoding")
@dataclass(frozen=True)
class Encoding:
    """How a model's features become the columns of the learner's matrix.

    Attributes:
        features: The features, in the order of their columns.
        time_zone: The zone of the wall clock on which dates and times are read.
    """

    features: tuple[Feature, ...]
    time_zone: str

    def __post_init__(self) -> None:
        check(all(f.kind in KINDS and f.length >= 0 for f in self.features), "feature")
        check(0 < width_of(*self.features) <= MAX_FEATURES, "features")

    @property
    def categories(self) -> np.ndarray:
        """For each column of the matrix, its number of category codes, or 0 for a number."""
        sizes = [size for f in self.features for size in KINDS[f.kind].categories(f)]
        return np.array(sizes + [0 for feature in self.features if feature.identity])

    @cached_property
    def places(self) -> dict[Feature, list[int]]:
        """Each feature's columns in the matrix. The hashes of texts come after all the others."""
        own = [feature for feature in self.features for _ in range(width_of(feature))]
        places: dict[Feature, list[int]] = {}
        for place, feature in enumerate([*own, *(f for f in self.features if f.identity)]):
            places.setdefault(feature, []).append(place)
        return places

    @property
    def names(self) -> list[str]:
        """The features' names."""
        return [feature.name for feature in self.features]

    def shared(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """The features' columns by name, with each text wrapped so that it is hashed only once."""
        own = ((feature, columns[feature.name]) for feature in self.features)
        return {
            feature.name: HashedOnce(column)
            if feature.kind == "text" and not isinstance(column, HashedOnce)
            else column
            for feature, column in own
        }

    def matrix(self, columns: Mapping[str, Any], added: Iterable[Any] = ()) -> np.ndarray:
        """The learner's matrix: column-major doubles of (rows, width), with NaN for missing.

        Args:
            columns: An Arrow array for each feature, by its name. Other names are ignored.
            added: Arrays of (rows,) that go after the features' own columns.
        """
        columns, added = self.shared(columns), list(added)
        start, hashes = 0, width_of(*self.features)
        width = hashes + sum(bool(feature.identity) for feature in self.features)
        matrix = np.empty((width + len(added), len(columns[self.features[0].name])))
        for place, values in enumerate(added, width):
            matrix[place] = values
        for feature in self.features:
            column = columns[feature.name]
            stop = start + width_of(feature)
            KINDS[feature.kind].encode(feature, column, matrix[start:stop])
            start = stop
            if feature.identity:
                matrix[hashes] = identities(column, feature.identity)
                hashes += 1
        return matrix.T

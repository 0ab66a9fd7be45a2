"""Some rows' columns by name, on their way from Spark or pandas to NumPy."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from cqrspark.data.kind import doubles

_ROLES = ("label", "weight", "group", "key", "time", "block")


@dataclass(frozen=True)
class Batch:
    """A column for each feature and each role, or None for a role that the rows do not have.

    On the driver the columns are Spark's, and describe a UDF's input. `spark.udf.batch_column`
    hands the UDF a batch with the same names, whose columns are Arrow arrays of (rows,).

    Attributes:
        features: By the features' names, in their Arrow forms. See `kind.Kind`.
        label: Doubles.
        weight: Doubles.
        group: Each row's group as text. See `keys.group_key`.
        key: A hash of what ties rows together.
        time: Seconds on the wall clock, or the user's own number.
        block: In a backtest, each row's block of time.
        others: Any further numbers, such as those that a transform adds to the features.
    """

    features: Mapping[str, Any] = field(default_factory=dict)
    label: Any = None
    weight: Any = None
    group: Any = None
    key: Any = None
    time: Any = None
    block: Any = None
    others: Mapping[str, Any] = field(default_factory=dict)

    def __getitem__(self, name: str) -> np.ndarray:
        """One of the `others` as doubles, with NaN for null."""
        return doubles(self.others[name])

    @property
    def rows(self) -> int:
        """The number of rows, once the columns are arrays."""
        return len(self.columns()[0])

    @property
    def labels(self) -> np.ndarray:
        """The label as doubles."""
        return doubles(self.label)

    @property
    def weights(self) -> np.ndarray | None:
        """The weights as doubles, or None if the rows have none."""
        return None if self.weight is None else doubles(self.weight)

    @property
    def other_values(self) -> list[np.ndarray]:
        """All the `others` as doubles, in their order."""
        return [self[name] for name in self.others]

    def columns(self) -> list[Any]:
        """Every column, in the order in which `with_columns` takes them."""
        return [*self.features.values(), *self._roles().values(), *self.others.values()]

    def with_columns(self, columns: Iterable[Any]) -> "Batch":
        """The same names for other columns, which come in the order of `columns()`."""
        remaining = iter(columns)
        features, roles, others = (
            {name: next(remaining) for name in names}
            for names in (self.features, self._roles(), self.others)
        )
        return Batch(features, **roles, others=others)

    def without_columns(self) -> "Batch":
        """The names alone. A UDF's closure can hold those, and cannot hold Spark's columns."""
        return self.with_columns(range(len(self.columns())))

    def take(self, rows: np.ndarray) -> "Batch":
        """The rows at these positions."""
        positions = pa.array(rows)
        return self.with_columns(column.take(positions) for column in self.columns())

    def _roles(self) -> dict[str, Any]:
        return {role: column for role in _ROLES if (column := getattr(self, role)) is not None}

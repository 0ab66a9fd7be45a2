"""The roles of a table's columns, resolved once from the settings.

A fit, a recalibration and an evaluation each reduce the user's table to columns with plain names:

    x0, x1, ...  the features in their Arrow forms    group    the group as text
    label        the label                            key      a hash of what ties rows together
    hash         a hash of the whole row              keyless  whether the row has no key
    weight       the row's weight                     bundle   a hash of `total_cols`, or null
    time         a number that orders rows in time    block    in a backtest, the block of time
    clock        the time on the wall clock, or null  window   in a backtest, the window to report

The `Schema` says which of them the table has. No code asks the table itself.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from cqrspark.data.batch import Batch
from cqrspark.data.kind import Feature
from cqrspark.data.time.column import TimeColumn


class SeriesKey(NamedTuple):
    """What names a series.

    Attributes:
        names: The features whose values together name it.
        identity: How their texts are matched. See `text.hashing.identities`.
        size: About how many series the history has.
        values: For each of the names, about how many values it has.
    """

    names: tuple[str, ...]
    identity: str
    size: int
    values: tuple[int, ...]


@dataclass(frozen=True)
class Schema:
    """Which columns a table of plain names has, besides `label` and `hash`.

    Attributes:
        features: Feature i is the column `xi`.
        time_zone: The zone of the wall clock on which dates and times are read.
        time: If there is one, the table has `time` and `clock`.
        series: What names a series, once the history has been checked.
        added: The columns that transforms have put after the features.
    """

    features: tuple[Feature, ...]
    time_zone: str
    time: TimeColumn | None = None
    series: SeriesKey | None = None
    has_groups: bool = False
    has_weights: bool = False
    has_keys: bool = False
    has_keyless: bool = False
    has_bundles: bool = False
    has_blocks: bool = False
    added: tuple[str, ...] = ()

    @cached_property
    def _feature_columns(self) -> dict[str, str]:
        return {feature.name.lower(): f"x{i}" for i, feature in enumerate(self.features)}

    def column_of(self, feature_name: str) -> str:
        """The plain name of a feature's column."""
        return self._feature_columns[feature_name.lower()]

    def batch(
        self, column: Callable[[str], Any], features: Iterable[str] | None, *roles: str
    ) -> Batch:
        """Some of the table's columns by name.

        Args:
            column: Gives a column by its plain name: `F.col`, or an Arrow table's `column`.
            features: The names of the features that are wanted, or None for all.
            roles: Fields of `Batch`, or "added". A role that the table does not have is left out.
        """
        names = (feature.name for feature in self.features) if features is None else features
        columns = {
            "label": "label",
            "weight": self.has_weights and "weight",
            "group": self.has_groups and "group",
            "key": self.has_keys and "key",
            "time": self.time and "clock",
            "block": self.has_blocks and "block",
        }
        given = {role: columns[role] for role in roles if role != "added"}
        return Batch(
            {name: column(self.column_of(name)) for name in names},
            **{role: column(name) for role, name in given.items() if isinstance(name, str)},
            others={name: column(name) for name in self.added if "added" in roles},
        )

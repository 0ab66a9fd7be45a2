"""Which columns a model reads, for a reader that has to guess their types from text."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

from cqrspark.data.keys import group_values
from cqrspark.data.kinds import KINDS
from cqrspark.data.time.formats import FORMATS
from cqrspark.saved.contents import ModelContents
from cqrspark.settings import Settings


class ColumnUser(Protocol):
    """An estimator or a model."""

    def _column_use(self) -> "ColumnUse": ...


@dataclass(frozen=True)
class ColumnUse:
    """What a model needs of a table's columns, which are all named in lower case.

    A column that nothing reads is a *passenger*.

    Attributes:
        kinds: The kind that some columns have to be, such as "number" or "text".
        categories: The values that the model knows in a column. None of them is taken for a null.
        read: The columns that are certainly read.
        excluded: The columns that are passengers unless they are in `read`. None stands for all.
        ordering: The time and the keys, which have to be unambiguous.
    """

    kinds: Mapping[str, str] = field(default_factory=dict)
    categories: Mapping[str, frozenset[str | None]] = field(default_factory=dict)
    read: frozenset[str] = frozenset()
    excluded: frozenset[str] | None = frozenset()
    ordering: frozenset[str] = frozenset()

    @classmethod
    def of(cls, reader: ColumnUser | None) -> "ColumnUse":
        """Ask an estimator or a model for its use. Without one, any column may be read."""
        return reader._column_use() if reader else cls()

    @classmethod
    def of_settings(cls, settings: Settings) -> "ColumnUse":
        """Return what a fit with these settings will read."""
        chosen = settings.quantile_cols or settings.feature_cols
        read = [
            settings.label_col,
            settings.time_col,
            settings.point_col,
            settings.weight_col,
            *(settings.total_cols or ()),
            *(settings.group_cols or ()),
            *(settings.series_cols or ()),
            *(chosen or ()),
            *settings.limit_cols,
        ]
        keys = settings.key_cols or ()
        excluded = [*(settings.exclude_cols or ()), *(keys if len(keys) == 1 else ())]
        numbers = filter(None, [settings.label_col, settings.point_col, settings.weight_col])
        return cls(
            kinds={name.lower(): "number" for name in numbers},
            ordering=frozenset(
                name.lower() for name in (settings.time_col, *keys, *settings.tied_cols) if name
            ),
            excluded=None if chosen else frozenset(map(str.lower, excluded)),
        ).also_reading(*read)

    @classmethod
    def of_model(cls, model: ModelContents) -> "ColumnUse":
        """Return what a fitted model reads, with the kinds and categories that it has learned."""
        features, use = model.source.encoding.features, cls.of_settings(model.settings)
        categories = {f.name.lower(): frozenset(f.vocabulary) for f in features if f.kind == "text"}
        groups = list(map(group_values, model.calibration.groups))
        for i, name in enumerate(map(str.lower, model.settings.group_cols or ())):
            categories[name] = categories.get(name, frozenset()) | {group[i] for group in groups}
        kinds = {
            feature.name.lower(): "text" if KINDS[feature.kind].is_read_from_text else feature.kind
            for feature in features
            if feature.kind not in FORMATS  # It takes numbers and text alike.
        } | dict(use.kinds)
        return cls(kinds, categories, use.read, None, use.ordering).also_reading(*kinds)

    def also_reading(self, *names: str | None) -> "ColumnUse":
        """Return a copy in which these columns are read too. A None is skipped."""
        return replace(self, read=self.read | {name.lower() for name in names if name})

    def with_kinds(self, kinds: Mapping[str, str]) -> "ColumnUse":
        """Return a copy in which these columns are read, and have these kinds."""
        lowered = {name.lower(): kind for name, kind in kinds.items()}
        return replace(self, kinds={**self.kinds, **lowered}).also_reading(*kinds)

    def is_passenger(self, name: str) -> bool:
        """Whether nothing reads this column. Its name may be in any case."""
        name = name.lower()
        return name not in self.read and (self.excluded is None or name in self.excluded)

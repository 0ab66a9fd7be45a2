"""Counting the text that a model cannot read as the number or date that it was in training."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cqrspark.data.kind import Feature
from cqrspark.data.kinds import KINDS
from cqrspark.data.text.parsed import ParsedText


def parsed_features(features: Sequence[Feature]) -> list[Feature]:
    return [feature for feature in features if KINDS[feature.kind].is_read_from_text]


def readings(features: Sequence[Feature], columns: Sequence[Any]) -> dict[str, np.ndarray]:
    """`value_i` and `unread_i` for the feature at each place i that is read from text."""
    found = {}
    for i, (feature, column) in enumerate(zip(features, columns, strict=True)):
        if isinstance(kind := KINDS[feature.kind], ParsedText):
            found[f"value_{i}"], found[f"unread_{i}"] = kind.values(feature, column)
    return found


def unreadable_in(features: Sequence[Feature], columns: Sequence[Any]) -> dict[str, int]:
    found = readings(features, columns)
    counts = {f.name: int(np.sum(found.get(f"unread_{i}", 0))) for i, f in enumerate(features)}
    return {name: count for name, count in counts.items() if count}

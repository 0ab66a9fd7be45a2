"""Counting the text that a model cannot read as the number or date that it was in training."""

from collections.abc import Sequence

import numpy as np

from cqrspark.data.batch import Batch
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import KINDS
from cqrspark.data.text.parsed import ParsedText


def parsed_features(features: Sequence[Feature]) -> list[Feature]:
    """The features whose numbers or dates are parsed from text."""
    return [feature for feature in features if KINDS[feature.kind].is_read_from_text]


def readings(features: Sequence[Feature], batch: Batch) -> dict[str, np.ndarray]:
    """For the feature at each place i that is read from text, two arrays of (rows,).

    `value_i` is its number or its seconds, and `unread_i` marks the text that could not be read.
    """
    found = {}
    for i, feature in enumerate(features):
        if isinstance(kind := KINDS[feature.kind], ParsedText):
            column = batch.features[feature.name]
            found[f"value_{i}"], found[f"unread_{i}"] = kind.values(feature, column)
    return found


def unreadable_in(features: Sequence[Feature], batch: Batch) -> dict[str, int]:
    """By the features' names, how many of a batch's texts cannot be read. Zeros are left out."""
    found = readings(features, batch)
    counts = {f.name: int(np.sum(found.get(f"unread_{i}", 0))) for i, f in enumerate(features)}
    return {name: count for name, count in counts.items() if count}

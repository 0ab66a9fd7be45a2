"""What a text column turns out to hold: dates, numbers, categories, or an id of each row."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow.compute as pc

from cqrspark.data.encoding import Encoding, check_width
from cqrspark.data.kind import Feature
from cqrspark.data.text.categories import FEW_CATEGORIES, TextCounts
from cqrspark.data.text.numbers import NumberText
from cqrspark.data.time.iso import as_times

# If over one text in this many has a capital after a small letter, the column's case matters.
_CASED_ONE_IN = 10


def read_as(feature: Feature, counts: TextCounts, time_zone: str, drop_ids: bool) -> Feature | None:
    """A text feature as what its training values show it to be: dates, numbers or categories.

    With `drop_ids`, it is None for an id that hardly repeats. A column of many categories gets an
    `identity`, so that it can be tried as an entity.
    """
    if counts.trimmed_sample()[1].sum():
        parsed = as_times(feature, counts, time_zone) or NumberText().learn(feature, counts)
        if parsed:
            return parsed
    if drop_ids and counts.id_like:
        return None
    identity = _identity_for(counts) if counts.distinct > FEW_CATEGORIES else None
    return replace(feature, vocabulary=counts.vocabulary, folds_case=True, identity=identity)


def _identity_for(counts: TextCounts) -> str:
    """How to match the texts. Case is noise in a name, and part of an id such as dQw4 or cAsE."""
    texts, _ = counts.trimmed_sample()
    is_cased = np.asarray(pc.match_substring_regex(texts, r"^\S*[a-z]\d*[A-Z]\S*$"))
    return "composed exact" if is_cased.sum() > len(texts) / _CASED_ONE_IN else "composed folded"


def read_encoding(
    columns: Mapping[str, Any],
    features: Sequence[Feature],
    time_zone: str,
    rows_per_sample: float,
    kept_ids: Collection[str],
) -> Encoding:
    """The encoding of the features, with each text read as what the training rows show it to be.

    Args:
        columns: The training rows' Arrow arrays, by the features' names.
        rows_per_sample: How many rows of the training part each of these rows stands for.
        kept_ids: The texts that stay even if they hardly repeat. Other such ids are left out.
    """
    read = []
    for feature in features:
        if feature.kind != "text":
            read.append(feature)
            continue
        counts = TextCounts.of(columns[feature.name], rows_per_sample)
        if found := read_as(feature, counts, time_zone, drop_ids=feature.name not in kept_ids):
            read.append(found)
    check_width(read)
    return Encoding(tuple(read), time_zone)

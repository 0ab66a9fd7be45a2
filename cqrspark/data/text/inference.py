"""What a text column turns out to hold: dates, numbers, categories, or an id of each row."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from cqrspark.data.kind import Feature
from cqrspark.data.text.categories import FEW_CATEGORIES, TextCounts
from cqrspark.data.text.numbers import NumberText
from cqrspark.data.time.iso import as_times


def read_as(feature: Feature, counts: TextCounts, time_zone: str, drop_ids: bool) -> Feature | None:
    """None for an id that hardly repeats. Many categories get an `identity`, to try as entities."""
    if counts.trimmed_sample()[1].sum():
        spelt = as_times(feature, counts, time_zone) or NumberText().learn(feature, counts)
        if spelt:
            return spelt
    if drop_ids and counts.id_like:
        return None
    identity = _identity_for(counts) if counts.distinct > FEW_CATEGORIES else None
    return replace(feature, vocabulary=counts.vocabulary, folds_case=True, identity=identity)


def _identity_for(counts: TextCounts) -> str:
    """Case is noise in a name, and part of an id such as dQw4 or cAsE."""
    texts, _ = counts.trimmed_sample()
    is_cased = np.asarray(pc.match_substring_regex(texts, r"^\S*[a-z]\d*[A-Z]\S*$"))
    return "composed exact" if is_cased.sum() > len(texts) / 10 else "composed folded"

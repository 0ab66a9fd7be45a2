"""The hashing kernel against its definition, which saved models depend on."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import Feature
from cqrspark.data.text import hashing as text_hash
from cqrspark.data.text.hashing import folded, identities

pytestmark = pytest.mark.core


def split_mix(value):
    value = (value + 0x9E3779B97F4A7C15) % 2**64
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
    return value ^ value >> 31


def by_definition(text):
    if text is None:
        return np.nan
    terms = (split_mix(256 * place + byte) for place, byte in enumerate(text.encode()))
    return split_mix(sum(terms)) >> 11


@given(st.lists(st.none() | st.text("aAzZ@[`{~ 09\t\x1f\x7f\xa0ßÖİ😀", max_size=5), max_size=30))
def test_hashes_are_as_defined_in_any_slice(values):
    texts = pa.array(["before", *values], pa.string())[1:]
    for identity, spelt in (("exact", texts), ("folded", folded(texts))):
        expected = [*map(by_definition, spelt.to_pylist())]
        np.testing.assert_array_equal(identities(texts, identity), expected)


def test_a_batch_is_hashed_once_in_each_way(monkeypatch):
    feature = Feature("id", "text", vocabulary=("a", "b"), folds_case=True, identity="folded")
    encoding, ways, real = Encoding((feature,), "UTC"), [], text_hash._identities
    assert feature.hashed_vocabulary
    monkeypatch.setattr(text_hash, "_identities", lambda *a: ways.append(a[1]) or real(*a))
    columns = encoding.shared({"id": pa.array(["b", "A", "c"])})
    for _ in range(2):
        np.testing.assert_array_equal(encoding.matrix(columns)[:, 0], [1, 0, np.nan])
    assert ways == ["exact", "folded"]

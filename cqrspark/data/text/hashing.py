"""Text as a number: quick to look up, and small enough for a model to know a million ids.

A text's hash is the sum of one random number for each byte in its place, mixed once more. Saved
models depend on it, and no library promises to keep its own hash.
"""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cqrspark.kernel_cache import kernel

_GOLDEN, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_FIRST_ACCENT_BYTE = 0xCC  # in UTF-8, of U+0300. Composing changes no text of lower characters


def mixed(values: np.ndarray) -> np.ndarray:
    """SplitMix64."""
    values = values + _GOLDEN
    for shift, factor in ((30, _FIRST), (27, _SECOND)):
        values = (values ^ (values >> np.uint64(shift))) * factor
    return values ^ (values >> np.uint64(31))


def row_hashes(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Of doubles. Every NaN gets the same bits, and so do both zeros."""
    state = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        state = mixed(state ^ np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64))
    return state


def folded(texts: Any) -> Any:
    """Trimmed, and without regard to case."""
    lower = pc.utf8_lower(pc.utf8_upper(pc.utf8_trim_whitespace(texts)))
    return pc.replace_substring(lower, "ß", "ss")


def composed(texts: pa.Array) -> pa.Array:
    """In Unicode's form NFC, where a letter and its accent are one character.

    If they are all in that form already, the very same array is returned.
    """
    data = texts.buffers()[2] or b""
    if np.frombuffer(data, np.uint8).max(initial=0) < _FIRST_ACCENT_BYTE:
        return texts
    if unicodedata.is_normalized("NFC", str(data, "utf-8", "replace")):  # then so is each part
        return texts
    coded = texts.dictionary_encode()
    given = coded.dictionary.to_pylist()
    normal = [unicodedata.normalize("NFC", text) for text in given]
    return texts if normal == given else pa.array(normal, pa.string()).take(coded.indices)


class HashedOnce:
    """A batch of a text column for several readers. `one_array` and `identities` take it too."""

    def __init__(self, column: Any) -> None:
        self.texts, self.type = one_array(column), pa.string()
        self.known: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.texts)


def one_array(column: Any) -> pa.Array:
    if isinstance(column, HashedOnce):
        return column.texts
    texts = column if column.type == pa.string() else column.cast(pa.string())
    if isinstance(texts, pa.ChunkedArray):
        return pa.concat_arrays([pa.array([], pa.string()), *texts.chunks])
    return texts


def identities(column: Any, identity: str) -> np.ndarray:
    """Each text's hash: 53 bits, which a double holds, and NaN for null.

    Args:
        column: Arrow text, or a `HashedOnce`.
        identity: "exact" or "folded". With "composed " before it, the text is composed first.
    """
    known = column.known if isinstance(column, HashedOnce) else {}
    if identity not in known:
        texts, plain = one_array(column), identity.removeprefix("composed ")
        if plain == identity:
            known[identity] = _identities(texts, identity)
        else:
            normal = composed(texts)
            known[identity] = identities(column if normal is texts else normal, plain)
    return known[identity]


def _identities(texts: pa.Array, identity: str) -> np.ndarray:
    hashes, is_plain = np.empty(len(texts)), np.ones(len(texts), bool)
    if len(texts):
        _, ends, data = texts.buffers()
        ends = np.frombuffer(ends, np.int32)[texts.offset :][: len(texts) + 1]
        letters = np.frombuffer(data or b"", np.uint8)
        ends.flags.writeable = letters.flags.writeable = False  # one signature to compile
        _hash(letters, ends, identity == "folded", hashes, is_plain)
    if len(others := np.flatnonzero(~is_plain)):
        coded = texts.take(others).fill_null("").dictionary_encode()
        hashes[others] = identities(folded(coded.dictionary), "exact")[np.asarray(coded.indices)]
    if texts.null_count:
        hashes[np.asarray(texts.is_null())] = np.nan
    return hashes


@kernel
def _hash(
    letters: np.ndarray, ends: np.ndarray, folds: bool, hashes: np.ndarray, is_plain: np.ndarray
) -> None:
    """It folds only plain text: printable ASCII with no space at either end."""
    word = np.uint64
    for row in range(len(hashes)):
        start, stop, total, plain = word(ends[row]), word(ends[row + 1]), word(0), True
        for at in range(start, stop):
            letter = word(letters[at])
            if folds:
                is_end = (at == start) | (at + word(1) == stop)
                plain &= bool((letter < word(127)) & (letter >= word(32) + word(is_end)))
                letter += word(32) * word(letter - word(65) < word(26))
            value = word(256) * (at - start) + letter + _GOLDEN
            value = (value ^ (value >> word(30))) * _FIRST
            value = (value ^ (value >> word(27))) * _SECOND
            total += value ^ (value >> word(31))
        total += _GOLDEN
        total = (total ^ (total >> word(30))) * _FIRST
        total = (total ^ (total >> word(27))) * _SECOND
        hashes[row], is_plain[row] = np.int64((total ^ (total >> word(31))) >> word(11)), plain

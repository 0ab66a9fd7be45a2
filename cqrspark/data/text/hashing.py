"""Hashes of texts and of rows, and the normal forms in which texts are compared.

A hash is quick to look up, and small enough for a model to know a million ids. A text's hash is the
sum of one random number for each byte in its place, mixed once more. It is written out here because
saved models depend on it, and no library promises to keep its own hash.
"""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cqrspark.kernel_cache import kernel

# These are the constants of SplitMix64.
_GOLDEN, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
# U+0300 begins with this byte in UTF-8. Composing changes no text of lower characters.
_FIRST_ACCENT_BYTE = 0xCC


def mixed(values: np.ndarray) -> np.ndarray:
    """Scramble each uint64 with one step of SplitMix64."""
    values = values + _GOLDEN
    for shift, factor in ((30, _FIRST), (27, _SECOND)):
        values = (values ^ (values >> np.uint64(shift))) * factor
    return values ^ (values >> np.uint64(31))


def row_hashes(columns: Sequence[np.ndarray]) -> np.ndarray:
    """A uint64 hash for each row, from columns of doubles of (rows,).

    All NaNs hash alike, and so do both zeros.
    """
    state = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        state = mixed(state ^ np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64))
    return state


def folded(texts: Any) -> Any:
    """Arrow texts trimmed and in lower case, so that they match without regard to case."""
    lower = pc.utf8_lower(pc.utf8_upper(pc.utf8_trim_whitespace(texts)))
    return pc.replace_substring(lower, "ß", "ss")


def composed(texts: pa.Array) -> pa.Array:
    """The texts in Unicode's form NFC, where a letter and its accent are one character.

    If they are all in that form already, the very same array is returned.
    """
    data = texts.buffers()[2] or b""
    if np.frombuffer(data, np.uint8).max(initial=0) < _FIRST_ACCENT_BYTE:
        return texts
    # If the texts are in NFC when joined, so is each of them.
    if unicodedata.is_normalized("NFC", str(data, "utf-8", "replace")):
        return texts
    coded = texts.dictionary_encode()
    given = coded.dictionary.to_pylist()
    normal = [unicodedata.normalize("NFC", text) for text in given]
    return texts if normal == given else pa.array(normal, pa.string()).take(coded.indices)


class HashedOnce:
    """A batch of a text column that keeps its hashes, so that several readers share them.

    `one_array` and `identities` take it in place of an Arrow column.
    """

    def __init__(self, column: Any) -> None:
        self.texts, self.type = one_array(column), pa.string()
        self.known: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.texts)


def one_array(column: Any) -> pa.Array:
    """An Arrow column, chunked or not, or a `HashedOnce`, as one Arrow array of strings."""
    if isinstance(column, HashedOnce):
        return column.texts
    texts = column if column.type == pa.string() else column.cast(pa.string())
    if isinstance(texts, pa.ChunkedArray):
        return pa.concat_arrays([pa.array([], pa.string()), *texts.chunks])
    return texts


def identities(column: Any, identity: str) -> np.ndarray:
    """Each text's hash as a double, of (rows,). It has 53 bits, and is NaN for null.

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
        # With both always read-only, Numba has only one signature to compile.
        ends.flags.writeable = letters.flags.writeable = False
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
    """Fill `hashes`. If it `folds`, it clears `is_plain` for the texts that it cannot fold.

    It folds only printable ASCII with no space at either end.
    """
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

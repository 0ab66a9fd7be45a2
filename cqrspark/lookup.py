"""A hash table of 64-bit keys. On a batch, pandas' `get_indexer` takes four times as long."""

from functools import cached_property

import numpy as np

from cqrspark.kernel_cache import kernel

# This is 2**64 over the golden ratio. A product with it spreads similar keys over the slots.
_SPREAD = np.uint64(0x9E3779B97F4A7C15)
# Probes stay short if at most a quarter of the slots are taken, and in a short list far fewer.
_SLOTS_PER_KEY, _MIN_SLOTS = 4, 2**14


class Lookup:
    """Finds the positions of keys in a list of 64-bit integers or doubles.

    Keys match by their bits, so a NaN finds only the same NaN, and 0.0 does not find -0.0.
    """

    def __init__(self, keys: np.ndarray) -> None:
        """Take the list, of shape (keys,). Of equal keys, the first is the one that is found."""
        self._keys = keys

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return Lookup, (self._keys,)  # The slots are quicker to fill than to ship.

    def places(self, wanted: np.ndarray) -> np.ndarray:
        """Return each wanted key's position in the list, as (rows,), or -1 if it is not listed."""
        places = np.empty(len(wanted), np.int64)
        if len(wanted):
            _probe(*self._table, _bits(wanted), False, places)
        return places

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        keys = _bits(self._keys)
        size = max(2 ** (_SLOTS_PER_KEY * len(keys)).bit_length(), _MIN_SLOTS)
        slots = np.full(size, -1, np.int32)
        _probe(keys, slots, keys, True, np.empty(len(keys), np.int64))
        return keys, slots


def _bits(keys: np.ndarray) -> np.ndarray:
    return np.require(keys.view(np.uint64), requirements=["C", "W"])


@kernel
def _probe(
    keys: np.ndarray, slots: np.ndarray, wanted: np.ndarray, inserts: bool, places: np.ndarray
) -> None:
    word = np.uint64
    last = word(len(slots) - 1)
    for row in range(word(len(wanted))):
        key = wanted[row]
        # A whole number in a double has only high bits, which a product alone would lose.
        slot = ((key ^ (key >> word(32))) * _SPREAD >> word(32)) & last
        while slots[slot] >= 0 and keys[word(slots[slot])] != key:
            slot = (slot + word(1)) & last
        if inserts and slots[slot] < 0:
            slots[slot] = row
        places[row] = slots[slot]

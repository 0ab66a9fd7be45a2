"""Recognizing the rows that a learner trained on, without keeping them. Needs no Spark.

A row's *fingerprint* is a hash of its encoded features and its label. The model keeps a Bloom
filter of them, of bounded size. A new row can be found in it too: by the filter's own error, or
because it happens to equal a training row, as rows of a few small counts often do. So only a
clear excess over both chances counts as evidence.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cqrspark.data.text.hashing import mixed, row_hashes
from cqrspark.storable import check, check_array, storable

# Of a larger training set, only a sample by fingerprint is remembered.
MAX_ROWS = 1_000_000
# The filter has so many bits a row, within limits on the model's size and a look-up's cost.
_BITS_PER_ROW, _MAX_BYTES, _MAX_PROBES = 32, 2**18, 8
# A *twin* is a row that equals another. Past this share of them, finding one proves little.
_FEW_TWINS = 0.05
# New rows may repeat more than training rows do, so the chance of a match is multiplied by the
# first number where twins are few, and by the second where they are many.
_TWIN_MARGIN, _PAIR_MARGIN = 2, 20
# An overlap is certain only if new rows would match so often with at most this chance.
_FALSE_ALARM_RATE = 1e-6
# An excess of equal rows counts beyond so many standard errors.
_STANDARD_ERRORS = 4


def fingerprints(features: np.ndarray, label: np.ndarray, is_rounded: bool = True) -> np.ndarray:
    """Hash each row's features and label. Formats 1 and 2 hashed them without rounding."""
    columns = [*features.T, label]
    return row_hashes([*map(_as_single, columns)] if is_rounded else columns)


def _as_single(values: np.ndarray) -> np.ndarray:
    """Fractions in single precision, so that a cast to float cannot hide a training row."""
    with np.errstate(over="ignore"):
        return np.where(values == np.floor(values), values, values.astype(np.float32))


def sample_share(training_rows: int) -> float:
    """The share of all fingerprints that a model of so many training rows looks at."""
    return min(1.0, MAX_ROWS / training_rows)


def in_sample(prints: np.ndarray, share: float) -> np.ndarray:
    """A mask of the fingerprints that lie in the lowest `share` of all possible ones."""
    return (prints >> np.uint64(11)) < share * 2**53


def sampled_fingerprints(
    features: np.ndarray, label: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each training row's fingerprint, and a mask of those that are `in_sample`."""
    prints = fingerprints(features, label)
    return prints, in_sample(prints, share)


def _places(prints: np.ndarray, probes: int, bits: int) -> np.ndarray:
    return mixed(prints + np.arange(probes, dtype=np.uint64)[:, None]) % np.uint64(bits)


class Matches(NamedTuple):
    """What a look-up found among those of a table's rows that are `in_sample`.

    Attributes:
        rows: The number of those rows.
        distinct: The number of their distinct fingerprints.
        found: How many of the distinct fingerprints the filter `holds`.
        equal: How many of the rows it holds, either as rare or as common.
    """

    rows: int
    distinct: int
    found: int
    equal: int


class Overlap(NamedTuple):
    """How much of a table trained the model.

    Attributes:
        share: The estimated share of its rows.
        is_certain: If False, they may be new rows of a kind that often repeats.
    """

    share: float = 0.0
    is_certain: bool = False


@storable("training_rows")
@dataclass(frozen=True)
class TrainingRows:
    """A Bloom filter of the training rows' fingerprints.

    Finding a common row proves little. So where twins are many, their fingerprints are inverted
    before they are stored, which holds them apart.

    Attributes:
        filter: The packed bits.
        probes: How many bits each fingerprint sets.
        share: The share of all fingerprints that is looked at.
        rows: The number of training rows in that share.
        twins: How many of those equal another.
        pairs: How many of them equal exactly one other.
        is_rounded: As for `fingerprints`.
    """

    filter: np.ndarray
    probes: int
    share: float
    rows: int
    twins: int
    pairs: int
    is_rounded: bool | None = None

    def __post_init__(self) -> None:
        check_array(self.filter, np.uint8, (None,), "training rows")
        check(len(self.filter) and 0 < self.probes <= _MAX_PROBES, "training rows")

    @classmethod
    def of(cls, prints: np.ndarray, share: float) -> "TrainingRows":
        """Build the filter from the fingerprints of the training rows that are `in_sample`."""
        distinct, copies = np.unique(prints, return_counts=True)
        twins, pairs = int(copies[copies > 1].sum()), int(copies[copies == 2].sum())
        if twins > _FEW_TWINS * len(prints):
            distinct = np.where(copies > 1, ~distinct, distinct)
        size = max(len(distinct), 1)
        bits = np.zeros(8 * min(size * _BITS_PER_ROW // 8, _MAX_BYTES), bool)
        probes = min(max(round(math.log(2) * len(bits) / size), 1), _MAX_PROBES)
        bits[_places(distinct, probes, len(bits))] = True
        return cls(np.packbits(bits), probes, share, len(prints), twins, pairs, is_rounded=True)

    @property
    def has_few_twins(self) -> bool:
        """Whether so few training rows equal another that they are not held apart."""
        return self.twins <= _FEW_TWINS * self.rows

    @property
    def is_complete(self) -> bool:
        """Whether `holds` finds every training row, and few others for what they contain."""
        return self.has_few_twins and self.share == 1

    @cached_property
    def _bits(self) -> np.ndarray:
        return np.unpackbits(self.filter).view(bool)

    def holds(self, prints: np.ndarray) -> np.ndarray:
        """A mask of the fingerprints that are in the filter, apart from those held as common."""
        return self._bits[_places(prints, self.probes, len(self._bits))].all(axis=0)

    def holds_as_common(self, prints: np.ndarray) -> np.ndarray:
        """A mask of the fingerprints that the filter holds apart, as those of twins."""
        return self.holds(~prints) & (not self.has_few_twins)

    def overlap(self, matches: Matches) -> Overlap:
        """Judge how much of a table trained the model, allowing for matches by chance."""
        from scipy.stats import binom

        rows, distinct, found, equal = matches
        if not equal:
            return Overlap()
        error = float(self._bits.mean()) ** self.probes
        # A new row has a twin about as often as a training row has one among the others, or more
        # often if it comes from a part of the table where rows repeat. Even there, no more than
        # 1/e of new rows equal a row that was seen just once.
        chance = _TWIN_MARGIN * (self.twins + 1) / (self.rows + 1)
        if not self.has_few_twins:
            chance = min(_PAIR_MARGIN * (self.pairs + 1) / (self.rows + 1), 1 / math.e)
        expected = error + (1 - error) * min(chance * rows / distinct, 1.0)
        share = 0.0 if self.has_few_twins else self._excess_share(equal, rows, error)
        if binom.sf(found - 1, distinct, expected) > _FALSE_ALARM_RATE:
            return Overlap(share)
        return Overlap(max(share, (found - error * distinct) / (1 - error) / rows), is_certain=True)

    def _excess_share(self, equal: int, rows: int, error: float) -> float:
        """How far the share of rows that equal a training row exceeds that among new rows."""
        usual = 1 - (1 - self.twins / (self.rows + 1)) * (1 - error) ** 2
        excess = equal / rows - usual
        noise = math.sqrt(usual * (1 - usual) * (2 / self.rows + 1 / rows))
        return excess / (1 - usual) if excess > _STANDARD_ERRORS * noise else 0.0

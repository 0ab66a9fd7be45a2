"""Recognizing pieces of bundles by their numbers of rows. A day's error says little of a week's."""

from dataclasses import dataclass

import numpy as np

from cqrspark.conformal.guarantee import Guarantee
from cqrspark.errors import DataError
from cqrspark.progress import log
from cqrspark.storable import storable

# A bundle is short under this share of the median size. February is then a whole month, and six
# days are no whole week.
_NEARLY = 0.9
# To rule out chance, the share of short bundles has to pass the history's by the first number, and
# by the second number of standard errors.
_EXCESS, _CLEAR = 0.05, 4
# If this share of the history's bundles is short, leaving short ones out would lose whole ones too.
_RARE = 0.25


@storable("bundle_sizes")
@dataclass(frozen=True)
class BundleSizes:
    """How large the history's bundles were.

    Attributes:
        fewest: A bundle with fewer rows than this is *short*.
        short_share: The share of the history's bundles that were short.
    """

    fewest: float
    short_share: float

    @classmethod
    def of(cls, rows: np.ndarray, bundles: np.ndarray) -> "BundleSizes":
        """Summarize the distinct numbers of `rows`, ascending, and how many `bundles` have each."""
        fewest = _NEARLY * rows[np.searchsorted(np.cumsum(bundles), bundles.sum() / 2)]
        return cls(float(fewest), float(bundles[rows < fewest].sum() / bundles.sum()))

    def has_pieces(self, short: int, bundles: int) -> bool:
        """Whether more of these bundles are short than chance explains."""
        usual = self.short_share
        error = np.sqrt(max(usual * (1 - usual), 1 / bundles) / bundles)
        return short / bundles - usual > max(_EXCESS, _CLEAR * error)

    @property
    def is_regular(self) -> bool:
        """Whether so few whole bundles are short that leaving out all short ones does no harm."""
        return self.short_share < _RARE


def fewest_rows(
    lengths: np.ndarray,
    counts: np.ndarray,
    sizes: BundleSizes | None,
    guarantee: Guarantee,
    is_batch: bool,
) -> float:
    """The fewest rows that a bundle needs in order to calibrate, or 0 if they all may.

    Args:
        lengths: The calibration bundles' distinct numbers of rows.
        counts: How many bundles have each of them.
        sizes: Those of the history. Without them, only bundles that all have one row are pieces.
        is_batch: Raise `DataError` if too few are known to be whole. A fit has no earlier
            corrections to keep, and takes what there is.
    """
    fewest = sizes.fewest if sizes else 2
    count, short = int(counts.sum()), int(counts[lengths < fewest].sum())
    if not (short and (sizes.has_pieces(short, count) if sizes else short == count)):
        return 0
    if sizes and sizes.is_regular and guarantee.are_enough(count - short):
        log.info("%s bundles have too few rows to be whole, and serve no total", f"{short:,}")
        return fewest
    if not is_batch:
        return 0
    raise DataError(
        f"{short:,} of these {count:,} bundles have fewer rows than most of the history's had, so "
        "they seem to be pieces. To renew the totals, recalibrate on whole bundles."
    )

"""Recognizing pieces of bundles, such as one day of a week, by their numbers of rows."""

from dataclasses import dataclass

import numpy as np

from cqrspark.storable import storable

_NEARLY = 0.9  # February is a whole month, and six days are no whole week
_EXCESS, _CLEAR = 0.05, 4  # of the share of short bundles; in standard errors
_RARE = 0.25


@storable("bundle_sizes")
@dataclass(frozen=True)
class BundleSizes:
    fewest: float  # a bundle with fewer rows than this is *short*
    short_share: float  # of the history's bundles

    @classmethod
    def of(cls, rows: np.ndarray, bundles: np.ndarray) -> "BundleSizes":
        """From the distinct sizes, ascending, and how many bundles have each."""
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

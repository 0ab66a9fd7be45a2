"""What a calibration promises, and which ranks keep that promise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cqrspark.conformal.rule import Rule


@dataclass(frozen=True)
class Guarantee:
    """The settings that decide which scores become corrections.

    Attributes:
        coverage: The levels, ascending.
        symmetric: False calibrates each tail by itself.
        confidence: The chance that one fitted model reaches its levels. Without it, the levels
            hold on average over fits.
        is_weighted: Whether coverage is a share of the rows' weight.
        counts_keys: Whether rows that share a key count as fewer independent ones.
    """

    coverage: tuple[float, ...]
    symmetric: bool = True
    confidence: float | None = None
    is_weighted: bool = False
    counts_keys: bool = False

    @property
    def _rule(self) -> Rule:
        return Rule(symmetric=self.symmetric)

    def ranks(
        self, rows: np.ndarray, independent: np.ndarray, working_levels: Sequence[float]
    ) -> np.ndarray:
        """The rank of each correction, (levels, sets). One above its set's rows does not exist.

        Args:
            rows: The size of each set of calibration rows, (sets,).
            independent: Their effective sample sizes.
            working_levels: The coverage levels as adaptation has moved them. That never takes a
                group's own correction away: at most the group gets its largest score.
        """
        found = []
        for nominal, working in zip(self.coverage, working_levels, strict=True):
            ranks = self._rule.ranks(rows, independent, working, self.confidence)
            if working > nominal:
                is_served = self._rule.ranks(rows, independent, nominal, self.confidence) <= rows
                ranks = np.where(is_served, np.minimum(ranks, rows), ranks)
            found.append(ranks)
        return np.array(found)

    def are_enough(self, rows: int) -> bool:
        """Whether so many independent rows give every level a correction."""
        return self._rule.rank(rows, self.coverage[-1], self.confidence) <= rows

    def check_rows(self, rows: int, remedy: str, independent: int | None = None) -> None:
        """Raise a `DataError` that ends with the `remedy`, unless the rows are enough."""
        self._rule.check_rows(rows, self.coverage[-1], self.confidence, remedy, independent)

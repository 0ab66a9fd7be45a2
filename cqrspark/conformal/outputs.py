"""What an output column is, and what it is made from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby, product
from typing import NamedTuple

import numpy as np

from cqrspark.conformal.ranks import level_name
from cqrspark.conformal.rule import Intervals


class ScoredBatch(NamedTuple):
    """What the columns are made from."""

    intervals: Intervals
    pooled: np.ndarray  # the rows whose group has no correction of its own
    missing: np.ndarray  # the rows that have no band
    unbounded: np.ndarray  # the rows that are too heavy for some bound
    quantiles: np.ndarray | None = None  # (quantiles, rows)


@dataclass(frozen=True)
class Output:
    """A kind of column. A number is made null wherever the row has no band."""

    stem: str
    values: Callable[[ScoredBatch], np.ndarray]  # (rows,), or (levels, rows) if `per_level`
    per_level: bool = False
    words: tuple[str, ...] = ()  # it is text, and `values` are positions among these
    of_quantiles: bool = False  # its levels are the setting `quantiles`, not `coverage`

    def name(self, level: float | None = None) -> str:
        """Without the user's prefix."""
        return self.stem if level is None else f"{self.stem}_{level_name(level)}"


def _status(batch: ScoredBatch) -> np.ndarray:
    tests = [batch.missing, batch.unbounded, batch.pooled, batch.intervals.collapsed]
    return np.select(tests, [3, 4, 2, 1], 0)


PREDICTION = Output("prediction", lambda batch: batch.intervals.prediction)
LOWER = Output("lower", lambda batch: batch.intervals.lower, per_level=True)
UPPER = Output("upper", lambda batch: batch.intervals.upper, per_level=True)
STATUS = Output(
    "interval_status", _status, words=("ok", "collapsed", "pooled", "missing", "unbounded")
)
QUANTILE = Output("quantile", lambda b: np.asarray(b.quantiles), per_level=True, of_quantiles=True)
OUTPUTS = (PREDICTION, LOWER, UPPER, QUANTILE, STATUS)
PROBABILITY = "probability_above"  # it needs a threshold, so `transform` does not add it


def output_columns(
    levels: Sequence[float], quantiles: Sequence[float] | None = None
) -> dict[str, tuple[Output, int | None]]:
    """By name and in order: each column's kind, and the position of its level if it has one."""
    columns: dict[str, tuple[Output, int | None]] = {}
    for (per_level, of_quantiles), run in groupby(OUTPUTS, lambda o: (o.per_level, o.of_quantiles)):
        places = (
            enumerate((quantiles or ()) if of_quantiles else levels)
            if per_level
            else [(None, None)]
        )
        for (i, level), output in product(places, run):
            columns[output.name(level)] = output, i
    return columns


def bound_names(level: float, prefix: str = "") -> tuple[str, str]:
    return prefix + LOWER.name(level), prefix + UPPER.name(level)

"""The names of the columns that scoring adds. Every reader finds a column by its name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from cqrspark.conformal.ranks import level_name
from cqrspark.conformal.rule import Intervals


@dataclass(frozen=True)
class Output:
    """A kind of column. A number is null wherever the row has no band.

    Attributes:
        stem: Its name, or the start of its names.
        per_level: Whether there is one for each level, such as `lower_80` and `lower_90`.
        words: If it is text, its values. It then travels as positions among these.
    """

    stem: str
    per_level: bool = False
    words: tuple[str, ...] = ()

    def name(self, level: float | None = None) -> str:
        """The column's name, without the user's prefix."""
        return self.stem if level is None else f"{self.stem}_{level_name(level)}"


PREDICTION = Output("prediction")
LOWER = Output("lower", per_level=True)
UPPER = Output("upper", per_level=True)
QUANTILE = Output("quantile", per_level=True)
STATUS = Output("interval_status", words=("ok", "collapsed", "pooled", "missing", "unbounded"))
PROBABILITY = "probability_above"  # It needs a threshold, so `transform` does not add it.


class RowOutputs(NamedTuple):
    """What one kind of output gives for some rows. A mask is (rows,), or one value for all.

    Attributes:
        values: An array of (rows,) for each of its columns, by name.
        pooled: The rows whose group has no correction of its own.
        unbounded: The rows that are too heavy for some bound.
        collapsed: The rows whose corrected bounds had crossed.
    """

    values: Mapping[str, np.ndarray]
    pooled: np.ndarray | bool = False
    unbounded: np.ndarray | bool = False
    collapsed: np.ndarray | bool = False


def bound_names(level: float, prefix: str = "") -> tuple[str, str]:
    """The names of the lower and the upper bound at a coverage level."""
    return prefix + LOWER.name(level), prefix + UPPER.name(level)


def interval_columns(levels: Sequence[float]) -> dict[str, Output]:
    """The prediction and each level's bounds, by name and in order."""
    bounds = {end.name(level): end for level in levels for end in (LOWER, UPPER)}
    return {PREDICTION.name(): PREDICTION, **bounds}


def interval_values(intervals: Intervals, levels: Sequence[float]) -> dict[str, np.ndarray]:
    """The values of the `interval_columns`, as an array of (rows,) for each name."""
    values = {PREDICTION.name(): intervals.prediction}
    for level, *bounds in zip(levels, intervals.lower, intervals.upper, strict=True):
        values.update(zip(bound_names(level), bounds, strict=True))
    return values


def with_status(outputs: Sequence[RowOutputs], missing: np.ndarray) -> dict[str, np.ndarray]:
    """All the outputs' columns, with NaN in the `missing` rows, and then the status of each row."""
    columns = {
        name: np.where(missing, np.nan, values)
        for output in outputs
        for name, values in output.values.items()
    }
    # A row gets the first of these that holds.
    masks = {"missing": missing}
    for word in ("unbounded", "pooled", "collapsed"):
        masks[word] = reduce(np.logical_or, (getattr(output, word) for output in outputs))
    status = np.select(list(masks.values()), [*map(STATUS.words.index, masks)], 0)
    return {**columns, STATUS.name(): status.astype(np.int8)}

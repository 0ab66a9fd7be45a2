"""Recognizing the columns that are no features: a model's earlier outputs, and a tool's own.

A model may have trained on these very rows. Its outputs then know their labels, in the calibration
rows too, and a model that leans on them fails on new rows. New rows lack a tool's columns.
"""

import re
from collections.abc import Iterable
from itertools import product

from cqrspark.conformal.calibrator import calibrator_kinds
from cqrspark.conformal.columns import (
    LOWER,
    PREDICTION,
    PROBABILITY,
    STATUS,
    UPPER,
    Output,
)
from cqrspark.spark import compat

# A bound by itself counts as an output only from this level up, in percent. upper_2 is none.
_LOWEST_LEVEL = 50
# These are an index of pandas or Dask, the draw of Spark's tuning, the columns of Delta's change
# data feed, and what a reader could not parse.
_ADDED_BY_TOOLS = re.compile(
    "|".join(
        [
            r"__index_level_\d+__|Unnamed: \d+(\.\d+)?|__null_dask_index__",
            r"(CrossValidator|TrainValidationSplit)_\w+_rand",
            r"_change_type|_commit_version|_commit_timestamp",
            r"_rescued_data|_corrupt_record",
        ]
    ),
    re.IGNORECASE,
)


def earlier_outputs(names: Iterable[str]) -> tuple[list[str], list[str]]:
    """Two sorted lists of names: a model's certain outputs, and lone predictions that may be."""
    names, of_intervals = list(names), (PREDICTION, LOWER, UPPER)
    outputs = [STATUS, *(each for kind in calibrator_kinds() for each in kind.kinds_of_column)]
    families: dict[str, dict[str, tuple[Output, int]]] = {}
    for name, output in product(names, outputs):
        level = r"_(\d\d?)(?:_\d+)?" if output.per_level else "()"
        if match := re.fullmatch(f"(.*){output.stem}{level}", name.lower(), re.DOTALL):
            families.setdefault(match[1], {})[name] = output, int(match[2] or 0)
    certain, alone = [name for name in names if name.lower().endswith(PROBABILITY)], []
    for prefix, family in families.items():
        if STATUS not in (output for output, _ in family.values()):  # Users have quantiles too.
            family = {name: found for name, found in family.items() if found[0] in of_intervals}
        kinds = {output for output, _ in family.values()}
        if STATUS in kinds or (PREDICTION in kinds and len(kinds) > 1):
            certain += [*family]
        elif PREDICTION in kinds:
            alone += [*family]
        elif not prefix[-1:].isalpha() or len(family) > 1:
            # Bounds by themselves have to look the part: flower_90 and upper_2 do not.
            certain += [name for name, (_, level) in family.items() if level >= _LOWEST_LEVEL]
    return sorted(certain), sorted(alone)


def bookkeeping(names: Iterable[str]) -> list[str]:
    """Those of the names that a tool has added, or that hold a cross-validation's folds."""
    folds = {name.lower() for name in compat.fold_columns()}
    return [name for name in names if _ADDED_BY_TOOLS.fullmatch(name) or name.lower() in folds]

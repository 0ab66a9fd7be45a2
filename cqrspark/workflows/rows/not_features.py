"""Recognizing the columns that some model's scoring wrote, under any prefix.

That model may have trained on these very rows. Its outputs then know their labels, in the
calibration rows too, and a model that leans on them fails on new rows.
"""

import re
from collections.abc import Iterable
from itertools import product

from cqrspark.conformal.outputs import OUTPUTS, PREDICTION, PROBABILITY, QUANTILE, STATUS, Output
from cqrspark.spark import compat


def earlier_outputs(names: Iterable[str]) -> tuple[list[str], list[str]]:
    """The names that are a model's outputs, and the predictions that stand alone and may be."""
    names = list(names)
    families: dict[str, dict[str, tuple[Output, int]]] = {}
    for name, output in product(names, OUTPUTS):
        level = r"_(\d\d?)(?:_\d+)?" if output.per_level else "()"
        if match := re.fullmatch(f"(.*){output.stem}{level}", name.lower(), re.DOTALL):
            families.setdefault(match[1], {})[name] = output, int(match[2] or 0)
    certain, alone = [name for name in names if name.lower().endswith(PROBABILITY)], []
    for prefix, family in families.items():
        if STATUS not in (output for output, _ in family.values()):  # users have quantiles too
            family = {name: found for name, found in family.items() if found[0] != QUANTILE}
        kinds = {output for output, _ in family.values()}
        if STATUS in kinds or (PREDICTION in kinds and len(kinds) > 1):
            certain += [*family]
        elif PREDICTION in kinds:
            alone += [*family]
        elif not prefix[-1:].isalpha() or len(family) > 1:
            # Bounds by themselves have to look the part: flower_90 and upper_2 do not.
            certain += [name for name, (_, level) in family.items() if level >= 50]
    return sorted(certain), sorted(alone)


_ADDED_BY_TOOLS = re.compile(
    "|".join(
        [
            r"__index_level_\d+__|Unnamed: \d+(\.\d+)?|__null_dask_index__",  # an index of pandas
            r"(CrossValidator|TrainValidationSplit)_\w+_rand",
            r"_change_type|_commit_version|_commit_timestamp",  # Delta's change data feed
            r"_rescued_data|_corrupt_record",  # what a reader could not parse
        ]
    ),
    re.IGNORECASE,
)


def bookkeeping(names: Iterable[str]) -> list[str]:
    folds = {name.lower() for name in compat.fold_columns()}
    return [name for name in names if _ADDED_BY_TOOLS.fullmatch(name) or name.lower() in folds]

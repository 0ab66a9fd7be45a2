"""Recognizing the columns that a tool adds for its own use. New rows lack them."""

import re
from collections.abc import Iterable

from cqrspark.spark import compat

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

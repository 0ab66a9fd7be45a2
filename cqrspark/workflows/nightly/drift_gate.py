"""Telling features that have broken from features that are drifting. It needs no Spark.

Ids come and go, and seasons turn, until some feature is flagged. That calls for a refit, and is no
reason to leave the rows without intervals. A feed that breaks does so from one night to the next.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cqrspark.diagnostics.drift.findings import LIMITS

# A feature has broken if so many more of the rows have moved than on the last sound night. New ids
# come in bursts, as with a new timetable, and the model allows for them.
_SUDDEN = {**LIMITS, "unseen": 0.3}
# Smaller shares are not remembered, which keeps the model small.
_LEAST_SHARE = 0.01


def broken_features(table: pd.DataFrame, before: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    """The flagged features of a table of drift findings that have moved suddenly.

    Args:
        before: The `moved_shares` of the last night on which none had.
    """
    flagged, nothing = table[table["flagged"]], [0.0] * len(_SUDDEN)
    earlier = np.reshape(
        [before.get(name, nothing) for name in flagged["feature"]], (-1, len(_SUDDEN))
    )
    rises = flagged[list(_SUDDEN)].to_numpy(float) - earlier
    return flagged[(rises > [*_SUDDEN.values()]).any(axis=1)]


def moved_shares(table: pd.DataFrame) -> dict[str, list[float]]:
    """For each feature that has moved at all, the share of the rows that has in each way."""
    shares = table.set_index("feature")[list(_SUDDEN)].round(3)
    return {name: row.tolist() for name, row in shares.iterrows() if row.max() >= _LEAST_SHARE}

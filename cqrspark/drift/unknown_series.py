"""Flagging rows of series that a model has never had. Often their ids are only spelt anew."""

from collections.abc import Sequence

import pandas as pd

from cqrspark.drift.findings import FALSE_ALARMS, LIMITS, with_finding

# A model of format 2 does not say how often new series come, so most of a table has to be new.
_ASSUMED_USUAL = 0.4


def with_unknown_series(
    table: pd.DataFrame, names: Sequence[str], unknown: int, rows: int, usual: float | None
) -> pd.DataFrame:
    """`names` are the series' columns, and `usual` the share of such rows in the backtest."""
    from scipy.stats import binom

    if not unknown:
        return table
    expected, share = _ASSUMED_USUAL if usual is None else usual, unknown / rows
    is_clear = binom.sf(unknown - 1, rows, max(expected, 0.01)) < FALSE_ALARMS
    flagged = bool(is_clear and share > expected + LIMITS["unseen"])
    words = (
        f"{share:.0%} of the rows are of series ({', '.join(names)}) that the model does not know"
    )
    words += "" if usual is None else f", against {usual:.0%} in its backtest"
    rise = max(share - (usual or 0), 0.0)
    return with_finding(table, names[0], "unseen", rise, words if flagged else "", flagged)

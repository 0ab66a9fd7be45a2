"""From a table's counts to a row for each feature: what moved, and whether that matters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cqrspark.data.encoding import Encoding
from cqrspark.diagnostics.drift import shift_tests as shift_tests
from cqrspark.diagnostics.drift.profile import Histogram, Profile

# A feature is flagged once this share of the rows has moved in one of these ways.
LIMITS = {"missing": 0.1, "outside_range": 0.1, "unseen": 0.1, "distribution": 0.2}
COLUMNS = ["feature", "flagged", "moved", *LIMITS]
# A whole table like the training rows is flagged with this chance at most, however small it is.
FALSE_ALARMS = 1e-3
# A model of format 2 does not say how often new series come, so most of a table has to be new.
_ASSUMED_USUAL = 0.4
# This share of the rows is expected to be of new series even if the backtest met none.
_LEAST_USUAL = 0.01
_WORDS = {
    "missing": "{now:.0%} of the values are missing, against {before:.0%} in training",
    "outside_range": "{now:.0%} of the values lie outside the training rows' range",
    "unseen": "{now:.0%} of the values are new, against {before:.0%} in training",
    "distribution": "values that were {before:.0%} of the training rows are now {now:.0%}",
}


def findings(encoding: Encoding, profile: Profile, counts: np.ndarray) -> pd.DataFrame:
    """A table of `COLUMNS` with a row for each feature, from the sum of `Profile.count`.

    The flagged features come first, and among them the largest moves.
    """
    clear = np.log(3 * len(profile.histograms) / FALSE_ALARMS)
    rows = [_unmoved(feature.name) for feature in encoding.features]
    for histogram, now in zip(profile.histograms, np.split(counts, profile.ends), strict=False):
        row, feature = rows[histogram.feature], encoding.features[histogram.feature]
        element = histogram.column - encoding.places[feature][0]
        for name, shift, usual in _shifts(histogram, now):
            row[name] = max(row[name], float(shift.size))
            # The first cause is named: values outside the range also move the distribution.
            if shift.size > LIMITS[name] + usual and shift.evidence > clear and not row["flagged"]:
                words = _WORDS[name].format(before=shift.before, now=shift.now)
                where = f"in element {element}, " if feature.length else ""
                row.update(flagged=True, moved=where + words)
    return _sorted(rows)


def with_finding(
    table: pd.DataFrame, feature: str, kind: str, share: float, words: str, flagged: bool
) -> pd.DataFrame:
    """The table with a move that no histogram shows. `kind` is a key of `LIMITS`."""
    rows = table.to_dict("records")
    own = [row for row in rows if row["feature"].lower() == feature.lower()]
    row = own[0] if own else _unmoved(feature)
    row[kind] = max(row[kind], share)
    if flagged or not row["flagged"]:
        row.update(flagged=flagged, moved=words)
    return _sorted(rows if own else [*rows, row])


def _unmoved(feature: str) -> dict[str, Any]:
    return {"feature": feature, "flagged": False, "moved": "", **dict.fromkeys(LIMITS, 0.0)}


def _sorted(rows: list[dict[str, Any]]) -> pd.DataFrame:
    rows.sort(key=lambda row: (not row["flagged"], -max(row[name] for name in LIMITS)))
    return pd.DataFrame(rows, columns=COLUMNS)


def no_findings() -> pd.DataFrame:
    """A table of findings that has no rows."""
    return pd.DataFrame(columns=COLUMNS).astype({"flagged": bool, **dict.fromkeys(LIMITS, float)})


def sentences(table: pd.DataFrame, most: int = 10) -> list[str]:
    """A sentence for each of the first `most` flagged features, and one that counts the rest."""
    flagged = table[table["flagged"]]
    lines = [f"Drift in {row.feature!r}: {row.moved}." for row in flagged[:most].itertuples()]
    return lines + [f"Drift in {len(flagged) - most:,} more features."] * (len(flagged) > most)


def _shifts(
    histogram: Histogram, counts: np.ndarray
) -> list[tuple[str, shift_tests.ShiftTest, float]]:
    """Each kind of move by name, with its test and how far the training rows' own days moved so."""
    unknown = "unseen" if histogram.edges is None else "outside_range"
    return [
        ("missing", shift_tests.missing(histogram, counts), histogram.usual_missing),
        (unknown, shift_tests.unknown(histogram, counts), 0.0),
        ("distribution", shift_tests.distribution(histogram, counts), histogram.usual_distance),
    ]


def with_unknown_series(
    table: pd.DataFrame, names: Sequence[str], unknown: int, rows: int, usual: float | None
) -> pd.DataFrame:
    """The table with a finding for the `unknown` of all `rows` whose series the model lacks.

    `names` are the series' columns, and `usual` is the share of such rows in the backtest.
    """
    from scipy.stats import binom

    if not unknown:
        return table
    expected, share = _ASSUMED_USUAL if usual is None else usual, unknown / rows
    is_clear = binom.sf(unknown - 1, rows, max(expected, _LEAST_USUAL)) < FALSE_ALARMS
    flagged = bool(is_clear and share > expected + LIMITS["unseen"])
    words = (
        f"{share:.0%} of the rows are of series ({', '.join(names)}) that the model does not know"
    )
    words += "" if usual is None else f", against {usual:.0%} in its backtest"
    shift = max(share - (usual or 0), 0.0)
    return with_finding(table, names[0], "unseen", shift, words if flagged else "", flagged)

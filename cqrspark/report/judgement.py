"""Which shortfalls in an evaluation are more than chance."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cqrspark.conformal.evidence import (
    discoveries,
    shortfall_p_value,
    unacceptable_p_value,
    wilson_interval,
)
from cqrspark.conformal.ranks import independent_rows
from cqrspark.report.description import group_name
from cqrspark.saved.contents import ModelContents
from cqrspark.settings import GateSettings

# Coverage that is clearly under the level over this fails the gate, however few the keys are.
_GROSS_SHORTFALL_DIVISOR = 3
COLUMNS = [
    *("level", "by", "feature", "slice", "rows", "coverage", "coverage_low", "coverage_high"),
    *("missed_below", "missed_above", "mean_width", "median_width", "interval_score"),
    *("p_value", "short"),
]


class EffectiveRows(NamedTuple):
    """The effective sample size of the labelled rows: how many independent rows they equal.

    Attributes:
        least: The size if all the rows of a key move together.
        observed: The size for each level, going by how much the keys' coverages differ.
    """

    least: int
    observed: list[int]


def judge(
    counts: pd.DataFrame,
    missing: int,
    sample_size: EffectiveRows,
    model: ModelContents,
    gate: GateSettings,
) -> pd.DataFrame:
    """Build `Report.table`: each slice's coverage, and whether it is short by more than chance.

    The overall rows are one family of tests and decide the gate. All other slices are a second
    family, so that a thousand slices raise no more false findings than one would.

    Args:
        counts: A row for each level and slice, with its widths, its number of `rows`, how many
            labels lay `below` and `above` their intervals, and the `squares` that
            `independent_rows` takes.
        missing: The number of labelled rows that have no interval.
        sample_size: The effective sample size of all the labelled rows.
        model: The model, whose calibration size says how much is luck.
        gate: The tolerance and the false alarm rate.
    """
    table = counts.copy()
    rows, level = table["rows"].to_numpy(), table["level"].to_numpy()
    covered = rows - table["below"].to_numpy() - table["above"].to_numpy()
    independent = independent_rows(rows, table["squares"].to_numpy())
    table["coverage"] = covered / rows
    likely = wilson_interval(np.minimum(covered * (independent / rows), independent), independent)
    table["coverage_low"], table["coverage_high"] = likely
    table["missed_below"], table["missed_above"] = table["below"] / rows, table["above"] / rows
    weight = _calibration_rows(table, model)
    p_values = shortfall_p_value(covered, rows, level, weight, gate.tolerance, independent)
    overall = (table["by"] == "overall").to_numpy()
    p_values[overall] = gate_p_values(
        covered[overall],
        rows[overall][0],
        missing,
        sample_size,
        level[overall],
        weight[overall],
        gate,
    )
    table["p_value"] = p_values
    table["short"] = False
    for family in (overall, ~overall):
        table.loc[family, "short"] = discoveries(p_values[family], gate.false_alarm_rate)
    groups = table["by"] == "group"
    table.loc[groups, "slice"] = table.loc[groups, "slice"].map(group_name)
    table = table.reindex(columns=COLUMNS)
    return table.assign(feature=table["feature"].fillna("").astype(str))


def gate_p_values(
    covered: np.ndarray,
    scored: int,
    missing: int,
    sample_size: EffectiveRows,
    levels: np.ndarray,
    calibration_rows: np.ndarray,
    gate: GateSettings,
) -> np.ndarray:
    """Return the gate's p-value for each level, as (levels,): the smallest of four tests.

    Args:
        covered: The number of covered rows, as (levels,).
        scored: The number of labelled rows that have an interval.
        missing: The number that have none. They are misses, since their user was given nothing.
        sample_size: The effective sample size of the labelled rows.
        levels: The target coverages, as (levels,).
        calibration_rows: The effective sample size of the calibration, as (levels,).
        gate: It gives the tolerance.
    """
    rows, tolerance = scored + missing, gate.tolerance
    return np.minimum.reduce(
        [
            shortfall_p_value(
                covered, rows, levels, calibration_rows, tolerance, sample_size.least
            ),
            # A tiny calibration set makes any coverage plausible, but not acceptable.
            unacceptable_p_value(covered, rows, levels, tolerance, sample_size.observed),
            # Too few intervals, or nearly all of them missing their label, need no keys to show it.
            unacceptable_p_value(scored, rows, levels, tolerance),
            unacceptable_p_value(covered, rows, levels / _GROSS_SHORTFALL_DIVISOR, tolerance),
        ]
    )


def _calibration_rows(table: pd.DataFrame, model: ModelContents) -> np.ndarray:
    """For each slice, the calibration size that explains its corrections' randomness."""
    calibration = model.calibration
    pooled = float(calibration.effective_rows[0])
    weight, groups = np.full(len(table), pooled), (table["by"] == "group").to_numpy()
    if not groups.any():
        return weight
    position = pd.Index(calibration.groups, dtype=object).get_indexer(table["slice"][groups]) + 1
    own = calibration.effective_rows[position]
    # The variance of a mix of groups is the sum of share^2 / rows. Pooled rows share one draw.
    shares = np.bincount(position, table["rows"][groups], len(calibration.effective_rows))
    effective = 1 / (np.square(shares / shares.sum()) / calibration.effective_rows).sum()
    weight[:] = min(effective, pooled)
    weight[groups] = own
    # Groups whose corrections came out small by chance make up the narrow slices.
    weight[(table["by"] == "width").to_numpy()] = (
        shares.sum() / (shares / calibration.effective_rows).sum()
    )
    # A feature slice may be one group under another name, so it is taken to be as uncertain.
    is_feature = (table["by"] == "feature").to_numpy()
    share = table["rows"][is_feature] / table["rows"].max()
    weight[is_feature] *= share.to_numpy()
    return weight

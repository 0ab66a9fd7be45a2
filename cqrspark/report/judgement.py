"""Which shortfalls in an evaluation are more than chance."""

import numpy as np
import pandas as pd

from cqrspark.conformal.evidence import discoveries, shortfall_p_value, wilson_interval
from cqrspark.engine.fitted import FittedModel
from cqrspark.report.description import group_name
from cqrspark.settings import GateSettings

COLUMNS = [
    *("level", "by", "feature", "slice", "rows", "coverage", "coverage_low", "coverage_high"),
    *("missed_below", "missed_above", "mean_width", "median_width", "interval_score"),
    *("p_value", "short"),
]


def judge(counts: pd.DataFrame, model: FittedModel, gate: GateSettings) -> pd.DataFrame:
    """The report's table, from each slice's counts and widths.

    The overall rows are one family of tests and decide the gate. All other slices are a second
    family, so that a thousand slices raise no more false findings than one would.
    """
    table = counts.copy()
    rows = table["rows"].to_numpy()
    covered = rows - table["below"].to_numpy() - table["above"].to_numpy()
    table["coverage"] = covered / rows
    table["coverage_low"], table["coverage_high"] = wilson_interval(covered, rows)
    table["missed_below"], table["missed_above"] = table["below"] / rows, table["above"] / rows
    weight = _calibration_rows(table, model)
    table["p_value"] = shortfall_p_value(covered, rows, table["level"], weight, gate.tolerance)
    table["short"] = False
    for family in (table["by"] == "overall", table["by"] != "overall"):
        p_values = table.loc[family, "p_value"].to_numpy()
        table.loc[family, "short"] = discoveries(p_values, gate.false_alarm_rate)
    groups = table["by"] == "group"
    table.loc[groups, "slice"] = table.loc[groups, "slice"].map(group_name)
    table = table.reindex(columns=COLUMNS)
    return table.assign(feature=table["feature"].fillna("").astype(str))


def _calibration_rows(table: pd.DataFrame, model: FittedModel) -> np.ndarray:
    """For each slice, the calibration size that explains its corrections' randomness."""
    calibration = model.calibration
    pooled = float(calibration.rows[0])
    weight, groups = np.full(len(table), pooled), (table["by"] == "group").to_numpy()
    if not groups.any():
        return weight
    position = pd.Index(calibration.groups, dtype=object).get_indexer(table["slice"][groups]) + 1
    own = calibration.rows[position]
    # The variance of a mix of groups is the sum of share^2 / rows. Pooled rows share one draw.
    shares = np.bincount(position, table["rows"][groups], len(calibration.rows))
    effective = 1 / (np.square(shares / shares.sum()) / calibration.rows).sum()
    weight[:] = min(effective, pooled)
    weight[groups] = own
    # Groups whose corrections came out small by chance make up the narrow slices.
    weight[(table["by"] == "width").to_numpy()] = shares.sum() / (shares / calibration.rows).sum()
    # A feature slice may be one group under another name, so it is given the same doubt.
    is_feature = (table["by"] == "feature").to_numpy()
    share = table["rows"][is_feature] / table["rows"].max()
    weight[is_feature] *= share.to_numpy()
    return weight

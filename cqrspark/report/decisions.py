"""How one-sided bounds, the predictive distribution and totals fare on labelled rows."""

from typing import Any

import numpy as np

from cqrspark.conformal.columns import QUANTILE
from cqrspark.report.description import percent
from cqrspark.report.html import number
from cqrspark.report.judgement import EffectiveRows, gate_p_values
from cqrspark.saved.contents import ModelContents
from cqrspark.settings import GateSettings


def mark_shortfalls(
    figures: dict[str, Any], rows: int, effective: int, model: ModelContents, gate: GateSettings
) -> dict[str, Any]:
    """Add `short` to each one-sided bound's and total's figures: whether it fails the gate.

    Args:
        figures: What `decision_figures` found. It is changed in place, and returned.
        rows: The number of rows that have both a label and an interval.
        effective: Their effective sample size.
        model: The model, whose calibration size says how much is luck.
        gate: The tolerance and the false alarm rate.
    """
    totals = model.decisions and model.decisions.totals
    for key in ("quantiles", "totals", "total_quantiles"):
        calibration = totals.calibration if totals and key != "quantiles" else model.calibration
        for f in figures.get(key, ()):
            count, f["short"] = f.get("bundles", rows), False
            independent = min(count, effective)
            if count:
                covered, level, size = np.array(
                    [[f["coverage"] * count], [f["level"]], calibration.effective_rows[:1]]
                )
                sizes = EffectiveRows(independent, [independent])
                (chance,) = gate_p_values(covered.round(6), count, 0, sizes, level, size, gate)
                f["short"] = bool(chance * len(figures[key]) <= gate.false_alarm_rate)
    return figures


def shortfalls(figures: dict[str, Any]) -> list[str]:
    """Return a clause for each bound or total that `mark_shortfalls` has marked as short."""
    bounds = [
        f"{QUANTILE.name(f['quantile'])} held for {f['coverage']:.1%} of the rows"
        for f in figures.get("quantiles", ())
        if f["short"]
    ]
    bounds += [
        f"the totals' {QUANTILE.name(f['quantile'])} held for {f['coverage']:.1%} of the bundles"
        for f in figures.get("total_quantiles", ())
        if f["short"]
    ]
    return bounds + [
        f"the {percent(f['level'])} totals covered {f['coverage']:.1%} of {f['bundles']:,} bundles"
        for f in figures.get("totals", ())
        if f["short"]
    ]


def sentences(figures: dict[str, Any]) -> list[str]:
    """Return a line, without a full stop, for each bound, the distribution and each total."""
    lines = [_held(f, "label", "rows") for f in figures.get("quantiles", ())]
    if "crps" in figures:
        worst = max(abs(f["observed"] - f["predicted"]) for f in figures["calibration"])
        lines.append(
            f"Distribution: CRPS {number(figures['crps'])}, calibrated to within {worst:.3f}"
        )
    for f in figures.get("totals", ()):
        title = f"{percent(f['level'])} totals of {f['bundles']:,} whole bundles"
        found = (
            f["bundles"] and f"coverage {f['coverage']:.4f}, mean width {number(f['mean_width'])}"
        )
        lines.append(f"{title}: {found or 'not measured'}")
    of_totals = (f for f in figures.get("total_quantiles", ()) if f["bundles"])
    return lines + [_held(f, "total", "bundles") for f in of_totals]


def _held(figure: dict[str, Any], what: str, among: str) -> str:
    name, side = QUANTILE.name(figure["quantile"]), "most" if figure["quantile"] >= 0.5 else "least"
    return (
        f"The {what} was at {side} {name} in {figure['coverage']:.1%} of the {among}, for a target "
        f"of {percent(figure['level'])}"
    )

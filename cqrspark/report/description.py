"""What a fitted model is, in words and figures."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from cqrspark.data.keys import group_values
from cqrspark.report.coverage_range import coverage_ranges
from cqrspark.saved.contents import ModelContents

# A description names at most so many features, so that it stays short.
_LISTED_FEATURES = 40
# A backtest of series is sliced in these ways, each under its key in `facts["backtest"]`.
SERIES_SLICES = {"by_steps_ahead": "steps ahead", "by_volume": "the series' recent mean label"}


def percent(share: float) -> str:
    """Write a share as a percentage without trailing zeros: 0.975 gives "97.5%"."""
    return f"{100 * share:.6g}%"


def group_name(key: str) -> str:
    """Turn a group's key into its values with commas between them, for people to read."""
    return ", ".join("(null)" if value is None else value for value in group_values(key))


def corrections(model: ModelContents) -> pd.DataFrame:
    """Build the table of `ConformalQuantileModel.corrections`."""
    calibration, levels = model.calibration, model.settings.coverage
    groups = [None, *map(group_name, calibration.groups)]
    return pd.DataFrame(
        {
            "group": np.repeat(np.array(groups, object), len(levels)),
            "level": np.tile(levels, len(groups)),
            "rows": np.repeat(calibration.rows, len(levels)),
            "lower": calibration.corrections[0, 0].T.ravel(),
            "upper": calibration.corrections[0, -1].T.ravel(),
        }
    )


def feature_importances(model: ModelContents) -> pd.DataFrame:
    """Build the table of `ConformalQuantileModel.feature_importances`, which may be empty."""
    rows = sorted((name, *shares) for name, shares in model.facts.get("importances", {}).items())
    table = pd.DataFrame(rows, columns=["feature", "centre", "spread"])
    return table.sort_values(["centre", "spread"], ascending=False, ignore_index=True)


def uncounted_keys(model: ModelContents) -> str:
    """Return a caveat for a model of format 1 that has not counted its keys, and else ""."""
    if not model.settings.counted_keys or model.calibration.independent is not None:
        return ""
    return (
        "This model was calibrated without counting its keys. If a key has many rows, its coverage "
        "is less certain than stated. Recalibrate it to count them."
    )


def in_one_line(model: ModelContents, model_id: str) -> str:
    """Return the model's `repr`: its id, and its settings apart from most that are the default."""
    settings = model.settings
    shown = (
        f"{each.name}={getattr(settings, each.name)!r}"
        for each in settings.declarations()
        if each.name in ("label_col", "coverage") or getattr(settings, each.name) != each.default
    )
    return f"ConformalQuantileModel(id={model_id!r}, {', '.join(shown)})"


def describe(model: ModelContents, model_id: str) -> str:
    """Return the text that `print(model)` shows. A line with nothing to say is left out."""
    settings, facts, calibration = model.settings, model.facts, model.calibration
    names = [feature.name for feature in model.source.encoding.features]
    more = ", ..." if len(names) > _LISTED_FEATURES else ""
    method = calibration.rule.method + ("" if settings.symmetric else ", each tail by itself")
    if calibration.rule.method != settings.method:
        method += f" (in place of {settings.method}, because of zero-width bands)"
    if calibration.rule.is_proportional:
        method += " on the log scale, so a correction is a share of its bound"
    if calibration.rule.by_width and calibration.rule.method == "cqr":
        method += ", with a correction that is a share of the band's width"
    entities = facts["learner"].get("entities", {}).items()
    stops_at_zero = calibration.rule.never_negative and calibration.rule.lowest == 0
    lines = {
        "label": settings.label_col,
        "learner": _learner(facts["learner"], settings.tune),
        "method": method,
        "features": f"{len(names)}: {', '.join(names[:_LISTED_FEATURES])}{more}",
        "around": settings.point_col,
        "entities": ", ".join(f"{name} ({count:,} ids)" for name, count in entities),
        "rows": ", ".join(
            f"{n:,} {part.replace('_', ' ')}" for part, n in facts["rows"].items() if n
        ),
        "series": str(model.source.series or ""),
        **_levels(model),
        **_decisions(model),
        "coverage is": coverage_kind(model),
        "backtest": _backtest(model),
        "groups": settings.group_cols
        and f"{len(calibration.groups):,} of {', '.join(settings.group_cols)} have their own "
        "correction; the one above is for the others",
        "keys": _keys(model),
        "confidence": settings.confidence,
        "bounds": settings.bounds != (None, None) and settings.bounds,
        "lower limit": stops_at_zero and "0, since no label was negative",
        "time" if settings.backtests else "split by": settings.time_col
        or ", ".join(settings.tied_cols),
        "time zone": model.source.encoding.time_zone,
        "source": _source(facts.get("source")),
        "fitted": f"{facts['fitted_at']} by cqrspark {facts['cqrspark_version']}",
        "recalibrated": " on ".join(
            filter(None, [facts.get("recalibrated_at"), _source(facts.get("calibration_source"))])
        ),
    }
    titled = [*lines.items(), *(("warning", text) for text in kept_warnings(model))]
    body = (
        textwrap.fill(str(text), 100, initial_indent=f"  {name:<14}", subsequent_indent=" " * 16)
        for name, text in titled
        if text
    )
    return "\n".join([f"ConformalQuantileModel {model_id}", *body])


def kept_warnings(model: ModelContents) -> list[str]:
    """Return what the fit warned of, and then what the latest recalibration did."""
    occasions = {"warnings": "At the fit", "recalibration_warnings": "At the latest recalibration"}
    return [
        f"{when}: {text}" for key, when in occasions.items() for text in model.facts.get(key, ())
    ]


def coverage_kind(model: ModelContents) -> str:
    """Say in a phrase what the model's coverage is, or "" if it is exact for exchangeable rows."""
    if (memory := model.calibration.memory) and (count := sum(map(bool, memory.names))):
        return f"a long-run mean, adapted with {count} batch{'es' * (count != 1)} in memory"
    if model.calibration.measured is not None:
        return "estimated by a backtest, and not exact"
    return ""


def backtest_windows(model: ModelContents) -> pd.DataFrame:
    """Return the backtest's coverage, with a row for each level and window. A split has none."""
    windows = model.facts.get("backtest", {}).get("windows", [])
    rows = [
        (level, window["start"], window["end"], window["rows"], window["coverage"][i])
        for i, level in enumerate(model.settings.coverage)
        for window in windows
    ]
    return pd.DataFrame(rows, columns=["level", "start", "end", "rows", "coverage"])


def backtest_slices(model: ModelContents) -> pd.DataFrame:
    """Return the backtest's coverage by the `SERIES_SLICES`, a row for each level and slice."""
    facts = model.facts.get("backtest", {})
    rows = [
        (level, key.removeprefix("by_"), each["slice"], each["rows"], each["coverage"][i])
        for i, level in enumerate(model.settings.coverage)
        for key in SERIES_SLICES
        for each in facts.get(key, ())
    ]
    return pd.DataFrame(rows, columns=["level", "by", "slice", "rows", "coverage"])


def _backtest(model: ModelContents) -> str:
    if not (facts := model.facts.get("backtest")):
        return ""
    windows, level = facts["windows"], model.settings.coverage[-1]
    shares = ", ".join(f"{window['coverage'][-1]:.1%}" for window in windows)
    return (
        f"horizon {facts['horizon']}; from {windows[0]['start']} to {windows[-1]['end']}, window "
        f"by window, the {percent(level)} intervals covered {shares}"
    ) + "".join(
        f". By {title}: " + "; ".join(f"{s['slice']}: {s['coverage'][-1]:.1%}" for s in facts[key])
        for key, title in SERIES_SLICES.items()
        if key in facts
    )


def _decisions(model: ModelContents) -> dict[str, str]:
    settings, lines = model.settings, {}
    if settings.quantiles:
        lines["quantiles"] = ", ".join(f"{p:g}" for p in settings.quantiles) + " (one-sided)"
    if model.decisions and (distribution := model.decisions.distribution):
        tied = distribution.ties.spans.shape[1]
        lines["distribution"] = (
            f"{distribution.places.starts[1]:,} steps" + f", {tied} tied labels" * bool(tied)
        )
    if model.decisions and (totals := model.decisions.totals):
        lines["totals"] = (
            f"by {', '.join(settings.total_cols or ())}; {totals.calibration.rows[0]:,} bundles "
            f"calibrate; their rows correlate by {totals.togetherness.correlation:.2f}"
        )
    if settings.weight_col:
        rows, effective = model.calibration.rows[0], model.calibration.effective_rows[0]
        lines["weights"] = (
            f"{settings.weight_col}; the {rows:,} calibration rows are worth {effective:,}"
        )
    return lines


def _keys(model: ModelContents) -> str:
    rows, effective = model.calibration.rows[0], model.calibration.effective_rows[0]
    if effective == rows or model.settings.weight_col:
        return uncounted_keys(model)
    names = ", ".join(model.settings.counted_keys)
    return f"the calibration rows share {names}, and are worth {effective:,} independent ones"


def _learner(notes: dict[str, Any], tune: str) -> str:
    text = notes["name"] if notes["name"] == "quantile_cols" else f"{notes['name']}, tune={tune}"
    text += "".join(f", {notes[key]:,} {key}" for key in ("trees", "epochs") if key in notes)
    if "workers" in notes:
        text += f", trained by {len(notes['workers'])} workers"
    if "chosen" in notes:
        ranked = sorted(notes["held_out_objective"].items(), key=lambda item: item[1])
        shown = [f"{n} {value:.4g}" for i, (n, value) in enumerate(ranked) if not i or "+" not in n]
        measure = "mean width" if tune in ("width", "coverage") else "interval score"
        text += f". Chose {'+'.join(notes['chosen'])} for its {measure} out of fold"
        text += f" ({', '.join(shown)})"
        text += "".join(f"; not {name}: {why}" for name, why in notes["skipped"].items())
    return text


def _levels(model: ModelContents) -> dict[str, str]:
    calibration, learner, lines = model.calibration, model.source.learner, {}
    ranges = coverage_ranges(calibration, model.settings)
    for i, (level, (low, high)) in enumerate(ranges.items()):
        tails = " and ".join(f"{value:+.4g}" for value in calibration.corrections[0, :, i, 0])
        text = f"correction {tails}" + (f" to {learner.windows[i].description}" if learner else "")
        if calibration.working_levels[i] != level:
            text += f"; working level {calibration.working_levels[i]:.4f}"
        lines[f"level {percent(level)}"] = f"{text}; true coverage likely {low:.4f} to {high:.4f}"
    return lines


def _source(source: dict[str, Any] | None) -> str:
    if not source:
        return ""
    version = "" if source["version"] is None else f", version {source['version']}"
    where = f" where {source['where']}" if source["where"] else ""
    return f"{source['name']} ({source['format']}{version}){where}"

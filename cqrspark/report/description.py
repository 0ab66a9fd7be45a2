"""What a fitted model is, in words and figures."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from cqrspark.conformal.evidence import likely_coverage
from cqrspark.conformal.ranks import coverage_beta
from cqrspark.engine.fitted import FittedModel, group_values

_LISTED_FEATURES = 40


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def group_name(key: str) -> str:
    return ", ".join("(null)" if value is None else value for value in group_values(key))


def corrections(model: FittedModel) -> pd.DataFrame:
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


def coverage_ranges(model: FittedModel) -> dict[float, tuple[float, float]]:
    settings, calibration = model.settings, model.calibration
    rows, ranges = int(calibration.rows[0]), {}
    for level, working in zip(settings.coverage, calibration.working_levels, strict=True):
        rank = calibration.rule.rank(rows, working, settings.confidence)
        ranges[level] = likely_coverage(*coverage_beta(rows, rank, settings.symmetric))
    return ranges


def describe(model: FittedModel, model_id: str) -> str:
    settings, facts, calibration = model.settings, model.facts, model.calibration
    names = [feature.name for feature in model.source.encoding.features]
    more = ", ..." if len(names) > _LISTED_FEATURES else ""
    method = calibration.rule.method + ("" if settings.symmetric else ", each tail by itself")
    if calibration.rule.method != settings.method:
        method += f" (in place of {settings.method}, because of zero-width bands)"
    lines = {
        "label": settings.label_col,
        "learner": _learner(facts["learner"], settings.tune),
        "method": method,
        "features": f"{len(names)}: {', '.join(names[:_LISTED_FEATURES])}{more}",
        "rows": ", ".join(
            f"{n:,} {part.replace('_', ' ')}" for part, n in facts["rows"].items() if n
        ),
        **_levels(model),
        "groups": settings.group_cols
        and f"{len(calibration.groups):,} of {', '.join(settings.group_cols)} have their own "
        "correction; the figures above are for all rows together",
        "confidence": settings.confidence,
        "bounds": settings.bounds != (None, None) and settings.bounds,
        "split by": ", ".join(filter(None, [settings.time_col, *(settings.key_cols or ())])),
        "time zone": model.source.encoding.time_zone,
        "source": _source(facts.get("source")),
        "fitted": f"{facts['fitted_at']} by cqrspark {facts['cqrspark_version']}",
        "recalibrated": " on ".join(
            filter(None, [facts.get("recalibrated_at"), _source(facts.get("calibration_source"))])
        ),
    }
    body = (
        textwrap.fill(str(text), 100, initial_indent=f"  {name:<14}", subsequent_indent=" " * 16)
        for name, text in lines.items()
        if text
    )
    return "\n".join([f"ConformalQuantileModel {model_id}", *body])


def _learner(notes: dict[str, Any], tune: str) -> str:
    text = notes["name"] if notes["name"] == "quantile_cols" else f"{notes['name']}, tune={tune}"
    text += "".join(f", {notes[key]:,} {key}" for key in ("trees", "epochs") if key in notes)
    if "workers" in notes:
        text += f", trained by {len(notes['workers'])} workers"
    if "chosen" in notes:
        ranked = sorted(notes["held_out_objective"].items(), key=lambda item: item[1])
        shown = [f"{n} {value:.4g}" for i, (n, value) in enumerate(ranked) if not i or "+" not in n]
        measure = "mean width" if tune in ("width", "coverage") else "interval score"
        text += f". Chose {'+'.join(notes['chosen'])} for its {measure} on held-out training rows"
        text += f" ({', '.join(shown)})"
        text += "".join(f"; not {name}: {why}" for name, why in notes["skipped"].items())
    return text


def _levels(model: FittedModel) -> dict[str, str]:
    calibration, learner, lines = model.calibration, model.source.learner, {}
    for i, (level, (low, high)) in enumerate(coverage_ranges(model).items()):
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

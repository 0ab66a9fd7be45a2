"""What the final model and its training rows show, and what the log says of it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cqrspark.data.kind import Feature
from cqrspark.data.kinds import KINDS
from cqrspark.data.time.formats import FORMATS
from cqrspark.diagnostics.drift.profile import Profile
from cqrspark.diagnostics.drift.profiling import profile
from cqrspark.diagnostics.importances import gives_label_away, importances
from cqrspark.learners.bands import BandModel
from cqrspark.learners.interface import TrainingSet
from cqrspark.progress import log
from cqrspark.transforms.label import target_in
from cqrspark.transforms.time.transform import HideTime
from cqrspark.transforms.time.trend import Trend
from cqrspark.warning import warn
from cqrspark.workflows.train.preprocessing import Preprocessing

# Only a column with this share of the centre is tested for giving the label away.
_SUSPECT_SHARE = 0.25
# A double tells whole numbers apart up to the first. So many rows show whether a column passes it.
_EXACT_WHOLE_NUMBERS, _LOOKED_AT_ROWS = 2**53, 1000
# A line of the log names so many columns.
_LISTED = 40


class Findings(NamedTuple):
    """What is taken from the training rows while they are at hand.

    Attributes:
        importances: By column, its share in the centre and in the spread.
        leaks: The columns that give the label away.
        rounded: The columns whose whole numbers a double cannot tell apart.
        profile: The rows' histograms, for finding drift.
        latest_rows: What `check_latest_rows` measured, if anything.
    """

    importances: dict[str, list[float]]
    leaks: list[str]
    rounded: list[str]
    profile: Profile
    latest_rows: dict[str, Any] | None = None

    @classmethod
    def of(cls, bands: BandModel, data: TrainingSet, preprocessing: Preprocessing) -> "Findings":
        """Examine a model and `data`, the rows that trained it, with their standardized label."""
        settings, encoding = preprocessing.settings, preprocessing.encoding
        by_column: dict[str, list[int]] = {}
        for feature, columns in encoding.places.items():
            by_column.setdefault(feature.column, []).extend(columns)
        series = {name.lower() for name in settings.series_cols or ()}
        for name in (name for name in by_column if name.lower() in series):
            by_column[name] += range(-len(preprocessing.schema.added), 0)
        shares = importances(bands, data, by_column)

        places = encoding.places.items()
        numbers = {f: at[0] for f, at in places if f.kind in ("number", "number_text")}
        suspects = [f for f in numbers if shares[f.column][0] > _SUSPECT_SHARE]
        leaks = [f.name for f in suspects if gives_label_away(data, numbers[f])]
        some = data.features[:_LOOKED_AT_ROWS]
        rounded = [f.name for f, column in numbers.items() if _is_rounded(some[:, column])]

        sums, hiding = {}, preprocessing.final.find(HideTime)
        if entities := preprocessing.entities:
            sums = dict(zip((each.column for each in entities.chosen), entities.sums, strict=True))
        hidden = hiding.hidden.tolist() if hiding else ()
        return cls(shares, leaks, rounded, profile(encoding, data, sums, settings.time_col, hidden))


def _is_rounded(values: np.ndarray) -> bool:
    sizes = np.abs(values)
    return bool(((sizes > _EXACT_WHOLE_NUMBERS) & (sizes <= 2.0**63)).mean() > 0.5)


def log_reading(preprocessing: Preprocessing) -> None:
    """Say how each column was read, and the label."""
    read = {feature.name: feature for feature in preprocessing.encoding.features}
    entities = preprocessing.entities.hashed_features if preprocessing.entities else ()
    ways: dict[str, list[str]] = {}
    for name in (feature.name for feature in preprocessing.schema.features):
        if name not in read:
            log.info("Not a feature: %r looks like an id", name)
        else:
            ways.setdefault(_way(read[name], name in entities), []).append(name)
    for way, names in ways.items():
        more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
        log.info("Read as %s: %s%s", way, ", ".join(names[:_LISTED]), more)
    if target_in(preprocessing.final).least is not None:
        log.info("Errors are in proportion to the label, so its log is learned")
    if preprocessing.rule.is_whole:
        log.info("Every training label is a whole number, so the bounds are whole too")
    if preprocessing.rule.never_negative:
        log.info("No training label is negative, so no bound is. bounds=(-inf, None) lifts that")


def _way(feature: Feature, is_entity: bool) -> str:
    if is_entity:
        return "entities, with a level, a spread and a count for each id"
    if feature.kind == "number_text":
        units = ", ".join(repr(unit) for unit in feature.vocabulary if unit)
        comma = ", with a decimal comma" * (feature.spelling or "").startswith(",")
        return f"numbers in text{comma}" + (f", beside {units:.100}" if units else "")
    if feature.kind in FORMATS:
        return f"{FORMATS[feature.kind].unit}s of the calendar"
    if KINDS[feature.kind].is_read_from_text:
        return f"{feature.kind.removesuffix('_text')}s in text"
    return "categories" if feature.kind == "text" else f"{feature.kind}s"


def warn_of_findings(findings: Findings, notes: Mapping[str, Any], point_col: str | None) -> None:
    """Warn of outliers, rounded ids and leaks. `notes` are the learner's and the transforms'."""
    if outliers := notes.get("wild_labels"):
        some = ", ".join(f"{value:.12g}" for value in outliers["some"])
        warn(
            f"{outliers['rows']:,} wild labels, such as {some}, lie far from all the others and "
            "do not train the model. If they are mistakes, mend them or set them to null."
        )
    for name in findings.rounded:
        warn(f"{name!r} has more digits than a number keeps. If it is an id, cast it to text.")
    for name in findings.leaks:
        remedy = "If it is not known when rows are scored, put it in exclude_cols."
        if name.lower() == (point_col or "").lower():
            remedy = "If its model trained on these rows, new rows will not be covered: use others."
        warn(
            f"{name!r} gives the label away: rows that agree in it nearly always have the same "
            f"label. {remedy}",
            raised=True,
        )


def time_findings(preprocessing: Preprocessing) -> dict[str, Any]:
    """Log and return what a backtest's final model makes of time: what it hides, and any trend."""
    hiding = preprocessing.final.find(HideTime)
    if hidden := hiding.names(preprocessing.encoding) if hiding else []:
        log.info("Hidden from the learner, since they only tell the time: %s", ", ".join(hidden))
    if has_trend := isinstance(target_in(preprocessing.final).baseline, Trend):
        log.info("The label drifts over time, and the intervals follow it")
    return {"hidden": hidden, "trend": has_trend}

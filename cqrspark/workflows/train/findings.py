"""What training gives, on the driver or on workers, and what the log says of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cqrspark.conformal.rule import Rule
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import KINDS
from cqrspark.data.time.formats import FORMATS
from cqrspark.diagnostics.drift.profile import Profile
from cqrspark.diagnostics.drift.profiling import profile
from cqrspark.diagnostics.importances import gives_label_away, importances
from cqrspark.diagnostics.overlap.fingerprints import fingerprints, in_sample
from cqrspark.fitting.training_table import Prepared
from cqrspark.learners.bands import BandModel
from cqrspark.learners.interface import TrainingSet
from cqrspark.progress import log
from cqrspark.transforms.series.baseline import SERIES_COLUMNS
from cqrspark.warning import warn
from cqrspark.workflows.train.model import FrozenHyperparameters, UntunedModel

_SUSPECT_SHARE = 0.25  # of the centre
_EXACT_WHOLE_NUMBERS = 2**53
_LISTED = 40


class Learned(NamedTuple):
    bands: BandModel
    rule: Rule
    notes: dict[str, Any]
    importances: dict[str, list[float]]
    leaks: list[str]
    rounded: list[str]  # the columns whose whole numbers a double cannot tell apart
    profile: Profile
    tune: str
    latest_rows: dict[str, Any] | None = None  # see `check_latest_rows`

    @classmethod
    def of(cls, trained: UntunedModel, prepared: Prepared) -> "Learned":
        bands, rule = trained.tuned(prepared.rule)
        if prepared.is_fold_model:
            return cls(bands, rule, trained.learned.notes, {}, [], [], Profile(()), trained.tune)
        data, places = trained.data, prepared.encoding.places
        by_column: dict[str, list[int]] = {}
        for feature, columns in places.items():
            by_column.setdefault(feature.column, []).extend(columns)
        series = {name.lower() for name in prepared.settings.series_cols or ()}
        for name in (name for name in by_column if name.lower() in series):
            by_column[name] += range(-SERIES_COLUMNS, 0)
        shares = importances(bands, data, by_column)
        numbers = {f: at[0] for f, at in places.items() if f.kind in ("number", "number_text")}
        suspects = [f for f in numbers if shares[f.column][0] > _SUSPECT_SHARE]
        leaks = [f.name for f in suspects if gives_label_away(data, numbers[f])]
        rounded = [f.name for f, at in numbers.items() if _is_rounded(data.features[:1000, at])]
        ids = (entity.column for entity in prepared.preparation.entities)
        totals = dict(zip(ids, prepared.preparation.totals, strict=True))
        outlook = prepared.preparation.outlook
        hidden = outlook.hidden.tolist() if outlook else ()
        seen = profile(prepared.encoding, data, totals, prepared.settings.time_col, hidden)
        return cls(bands, rule, trained.learned.notes, shares, leaks, rounded, seen, trained.tune)

    @property
    def frozen(self) -> FrozenHyperparameters:
        return FrozenHyperparameters(self.tune, self.bands.windows, self.rule, self.notes)


def _is_rounded(values: np.ndarray) -> bool:
    sizes = np.abs(values)
    return bool(((sizes > _EXACT_WHOLE_NUMBERS) & (sizes <= 2.0**63)).mean() > 0.5)


def sampled_fingerprints(data: TrainingSet, prepared: Prepared, share: float) -> np.ndarray:
    prints = fingerprints(data.features[:, : len(prepared.encoding.categories)], data.label)
    return prints[in_sample(prints, share)]


def log_reading(candidates: Sequence[Feature], prepared: Prepared) -> None:
    """How each column was read, and the label."""
    read = {feature.name: feature for feature in prepared.encoding.features}
    entities = {entity.name for entity in prepared.preparation.entities}
    ways: dict[str, list[str]] = {}
    for name in (feature.name for feature in candidates):
        if name not in read:
            log.info("Not a feature: %r looks like an id", name)
        else:
            ways.setdefault(_way(read[name], name in entities), []).append(name)
    for way, names in ways.items():
        more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
        log.info("Read as %s: %s%s", way, ", ".join(names[:_LISTED]), more)
    if prepared.preparation.target.least is not None:
        log.info("Errors are in proportion to the label, so its log is learned")
    if prepared.rule.is_whole:
        log.info("Every training label is a whole number, so the bounds are whole too")
    if prepared.rule.never_negative:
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


def log_findings(learned: Learned, point_col: str | None) -> None:
    if wild := learned.notes.get("wild_labels"):
        some = ", ".join(f"{value:.12g}" for value in wild["some"])
        warn(
            f"{wild['rows']:,} wild labels, such as {some}, lie far from all the others and do not "
            "train the model. If they are mistakes, mend them or set them to null."
        )
    for name in learned.rounded:
        warn(f"{name!r} has more digits than a number keeps. If it is an id, cast it to text.")
    for name in learned.leaks:
        remedy = "If it is not known when rows are scored, put it in exclude_cols."
        if name.lower() == (point_col or "").lower():
            remedy = "If its model trained on these rows, new rows will not be covered: use others."
        warn(
            f"{name!r} gives the label away: rows that agree in it nearly always have the same "
            f"label. {remedy}",
            raised=True,
        )

"""Everything that a saved model holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.curve import Curve
from cqrspark.conformal.forecast import Band, Forecast, Limits
from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import doubles
from cqrspark.diagnostics.drift.profile import Profile
from cqrspark.diagnostics.overlap.fingerprints import TrainingRows
from cqrspark.learners.bands import BandModel
from cqrspark.saved.decisions import Decisions
from cqrspark.saved.history import Timing
from cqrspark.settings import Settings
from cqrspark.storable import check, storable
from cqrspark.transforms.series.bands import never_flat
from cqrspark.transforms.series.baseline import SERIES_COLUMNS
from cqrspark.transforms.series.table import SeriesTable

_ASSUMED_PROBABILITIES = np.array([0.05, 0.5, 0.95])  # of `quantile_cols`. No guarantee needs them


@storable("band_source")
@dataclass(frozen=True)
class Forecaster:
    """Where a row's band comes from: a learner, or without one the user's `quantile_cols`."""

    encoding: Encoding
    learner: BandModel | None
    levels: int
    training_rows: TrainingRows | None = None
    needs_point: bool | None = None  # the first feature is `point_col`
    profile: Profile | None = None
    series: SeriesTable | None = None
    # The features that hold each row's limits, where a side of `bounds` names a column.
    lowest_col: str | None = None
    highest_col: str | None = None

    def __post_init__(self) -> None:
        features = self.encoding.features
        for each in self.profile.histograms if self.profile else ():
            check(0 <= each.feature < len(features), "profile")
            check(each.column in self.encoding.places[features[each.feature]], "profile")
        limit_cols = {name.lower() for name in (self.lowest_col, self.highest_col) if name}
        check(limit_cols <= {f.name.lower() for f in features}, "bounds")
        if self.series:
            check({f.name for f in features}.issuperset(self.series.follower.inputs), "series")

    @property
    def quantile_count(self) -> int:
        """Without a learner, the first so many features are `quantile_cols`. Any limits follow."""
        return len(self.encoding.features) - bool(self.lowest_col) - bool(self.highest_col)

    def by_name(self, columns: Sequence[Any]) -> dict[str, Any]:
        return {f.name: column for f, column in zip(self.encoding.features, columns, strict=True)}

    def limits(self, columns: Sequence[Any]) -> Limits:
        """From an Arrow array for each feature."""
        named = {name.lower(): column for name, column in self.by_name(columns).items()}
        sides = self.lowest_col, self.highest_col
        return Limits.of(*(doubles(named[name.lower()]) if name else None for name in sides))

    def forecast(self, columns: Sequence[Any], of_series: np.ndarray | None = None) -> Forecast:
        """A backtest brings the columns `of_series`."""
        limits = self.limits(columns)
        if self.learner:
            columns = self.encoding.shared(columns)
            features = self.encoding.matrix(columns)
            if self.series:
                of_series = self.series.columns(self.by_name(columns))
            if of_series is not None:
                features = np.vstack([features.T, of_series]).T
            band, curve = self.learner.bands_and_curve(features)
            if of_series is not None:
                band = never_flat(band, self.learner, features)
            if self.needs_point:
                return Forecast(band, ~np.isfinite(doubles(columns[0])), curve, limits)
            return Forecast(band, np.zeros(len(columns[0]), bool), curve, limits)
        given = np.array([doubles(column) for column in columns[: self.quantile_count]])
        missing = ~np.isfinite(given).all(axis=0)
        given[:, missing] = 0
        median = given[1] if len(given) == 3 else given[0] / 2 + given[1] / 2
        band = Band.sorted(given[0], median, given[-1])
        curve = Curve(np.array(band), _ASSUMED_PROBABILITIES)
        band = Band(*(np.tile(part, (self.levels, 1)) for part in band))
        return Forecast(band, missing, curve, limits)


@storable("model")
@dataclass(frozen=True)
class ModelContents:
    plain_settings: dict[str, Any]
    facts: dict[str, Any]  # row counts, the learner's choices, the source
    source: Forecaster
    calibration: Calibration
    decisions: Decisions | None = None

    def __post_init__(self) -> None:
        levels, learner = len(self.settings.coverage), self.source.learner
        check(levels == self.source.levels == len(self.calibration.working_levels), "levels")
        check(learner is None or len(learner.windows) == levels, "levels")
        check(learner or self.source.quantile_count in (2, 3), "quantile columns")
        check(bool(self.decisions) == self.settings.needs_curve, "decisions")

    @cached_property
    def settings(self) -> Settings:
        # A model from before backtests names no calibration, and was split.
        earlier = {"calibration": "split"} if self.plain_settings.get("time_col") else {}
        return Settings.of({**earlier, **self.plain_settings})

    @property
    def timing(self) -> Timing | None:
        """None unless a backtest fitted the model."""
        return Timing.of(self.facts)

    @property
    def time_format(self) -> str | None:
        """How the numbers or texts in `time_col` spell a time, as a key of `FORMATS`."""
        return self.facts.get("time_format")

    def check_scores(self) -> None:
        """Score no rows, which runs every check on sizes and compiles nothing."""
        if self.source.learner:
            width = len(self.source.encoding.categories) + SERIES_COLUMNS * bool(self.source.series)
            self.source.learner.bands(np.empty((0, width)))

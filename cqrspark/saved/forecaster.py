"""From a batch's columns to its bands. Calibration and scoring both run this code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from cqrspark.conformal.curve import Curve
from cqrspark.conformal.forecast import Band, Forecast, Limits
from cqrspark.data.batch import Batch
from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import doubles
from cqrspark.diagnostics.drift.profile import Profile
from cqrspark.diagnostics.overlap.fingerprints import TrainingRows
from cqrspark.learners.bands import BandModel
from cqrspark.storable import check, storable

# What the three `quantile_cols` are taken for. No guarantee depends on that.
_ASSUMED_PROBABILITIES = np.array([0.05, 0.5, 0.95])


@runtime_checkable
class StoredSeries(Protocol):
    """A model's series: a `SeriesState`, which describes each member, or format 2's table."""

    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def inputs(self) -> list[str]: ...
    @property
    def column_names(self) -> tuple[str, ...]: ...
    def columns(self, by_name: Mapping[str, Any]) -> np.ndarray: ...
    def never_flat(self, band: Band, features: np.ndarray) -> Band: ...
    def is_too_early(self, features: np.ndarray) -> np.ndarray: ...
    def is_unknown(self, by_name: Mapping[str, Any]) -> np.ndarray: ...


@storable("band_source")
@dataclass(frozen=True)
class Forecaster:
    """Where a row's band comes from: a learner, or without one the user's `quantile_cols`.

    Attributes:
        encoding: How the features become the learner's matrix.
        learner: The trained learner, inside its transforms.
        levels: The number of coverage levels.
        training_rows: By these a recalibration knows the rows that trained the learner.
        needs_point: Whether the first feature is `point_col`. A row without it gets no band.
        profile: The training rows' histograms, for finding drift.
        series: Each series' state.
        lowest_col: The feature that holds each row's lower limit, if `bounds` names one.
        highest_col: The same for the upper limit.
    """

    encoding: Encoding
    learner: BandModel | None
    levels: int
    training_rows: TrainingRows | None = None
    needs_point: bool | None = None
    profile: Profile | None = None
    series: StoredSeries | None = None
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
            check({f.name for f in features}.issuperset(self.series.inputs), "series")

    @property
    def quantile_cols(self) -> list[str]:
        """Without a learner, the features that hold the quantiles. Any limits come after them."""
        names = self.encoding.names
        return names[: len(names) - bool(self.lowest_col) - bool(self.highest_col)]

    @property
    def width(self) -> int:
        """The number of columns that the learner is given."""
        added = self.series.column_names if self.series else ()
        return len(self.encoding.categories) + len(added)

    def limits(self, batch: Batch) -> Limits:
        """Each row's own least and greatest label."""
        columns = {name.lower(): column for name, column in batch.features.items()}
        sides = self.lowest_col, self.highest_col
        return Limits.of(*(doubles(columns[name.lower()]) if name else None for name in sides))

    def forecast(self, batch: Batch, of_series: Sequence[np.ndarray] = ()) -> Forecast:
        """The rows' bands, before any correction.

        Args:
            batch: It has an Arrow array for each of the encoding's features.
            of_series: In a backtest, the series' columns as they were before each row's window.
                A stored model takes them from its own `series`.
        """
        if not self.learner:
            return self._given_quantiles(batch)
        columns = self.encoding.shared(batch.features)
        added = self.series.columns(columns) if self.series else of_series
        features = self.encoding.matrix(columns, added)
        band, curve = self.learner.bands_and_curve(features)
        missing = np.zeros(batch.rows, bool)
        if self.series:
            band, missing = (
                self.series.never_flat(band, features),
                self.series.is_too_early(features),
            )
        if self.needs_point:
            missing |= ~np.isfinite(doubles(columns[self.encoding.features[0].name]))
        return Forecast(band, missing, curve, self.limits(batch))

    def _given_quantiles(self, batch: Batch) -> Forecast:
        given = np.array([doubles(batch.features[name]) for name in self.quantile_cols])
        missing = ~np.isfinite(given).all(axis=0)
        given[:, missing] = 0
        median = given[1] if len(given) == 3 else given[0] / 2 + given[1] / 2
        band = Band.sorted(given[0], median, given[-1])
        curve = Curve(np.array(band), _ASSUMED_PROBABILITIES)
        band = Band(*(np.tile(part, (self.levels, 1)) for part in band))
        return Forecast(band, missing, curve, self.limits(batch))

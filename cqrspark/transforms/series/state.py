"""Series in a fitted model: their recent labels, and what follows from those alone."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from cqrspark.conformal.forecast import Band
from cqrspark.storable import check, storable
from cqrspark.transforms.series.baseline import NEW, STEPS_AHEAD, TOO_EARLY
from cqrspark.transforms.series.columns import SeriesColumns
from cqrspark.transforms.series.config import MAX_KIN_CELLS, MAX_SERIES, SeriesConfig
from cqrspark.transforms.series.labels import LabelTable
from cqrspark.transforms.series.prior import SeriesPrior
from cqrspark.transforms.series.reader import SeriesRows
from cqrspark.transforms.series.smoothing import VOLUME_LABELS
from cqrspark.warning import warn


@storable("series_state")
@dataclass(frozen=True)
class SeriesState:
    """Every known series. `kin` and `prior` are kept only so that no worker has to compute them."""

    config: SeriesConfig
    labels: LabelTable
    kin: LabelTable
    prior: SeriesPrior

    def __post_init__(self) -> None:
        reader, labels = self.config.reader, self.labels
        check(labels.groups.shape[1] == len(self.prior.unknown) == len(reader.groupings), "series")
        check((labels.offsets is not None) == reader.has_offsets, "series")
        check((labels.spreads is not None) == reader.has_spreads, "series")

    @classmethod
    def of(cls, config: SeriesConfig, labels: LabelTable) -> "SeriesState":
        """Keep what the budget allows. Past the limit, the series silent for longest go."""
        if len(labels.ids) > MAX_SERIES:
            is_kept = np.zeros(len(labels.ids), bool)
            is_kept[np.argsort(-labels.latest_steps, kind="stable")[:MAX_SERIES]] = True
            labels = labels.take(np.repeat(is_kept, labels.counts))
        labels = labels.latest(config.capacity(len(labels.ids)))
        kin = config.kin_sums(labels).means()
        kin = kin.latest(max(MAX_KIN_CELLS // max(len(kin.ids), 1), 1))
        return cls(config, labels, kin, config.prior(labels))

    def __reduce__(self) -> tuple[type, tuple]:
        # The summaries that scoring has cached are far larger than the labels.
        return SeriesState, tuple(getattr(self, field.name) for field in fields(self))

    def __str__(self) -> str:
        config, count = self.config, len(self.labels.ids)
        seasons = " and ".join(f"{period:.4g}" for period in config.periods)
        parts = [
            f"{count:,} of {', '.join(self.names)}",
            f"steps of {config.reader.steps}",
            f"season{'s' * (len(config.periods) > 1)} of {seasons} steps"
            if seasons
            else "no season",
            f"{'counts, ' * config.is_count}forecast on {config.reader.power}",
            f"{len(self.labels.slots):,} labels are kept, up to {config.capacity(count):,} of each",
        ]
        return "; ".join(parts)

    @property
    def ids(self) -> np.ndarray:
        """The series' ids."""
        return self.labels.ids

    @property
    def names(self) -> tuple[str, ...]:
        """The features that name a series."""
        return self.config.reader.names

    @property
    def inputs(self) -> list[str]:
        """The names of all the features that it reads."""
        return self.config.reader.inputs

    @property
    def column_names(self) -> tuple[str, ...]:
        """The names of the `columns`."""
        return self._columns.names

    def columns(self, by_name: Mapping[str, Any]) -> np.ndarray:
        """The rows' columns, as (columns, rows), from the features' Arrow forms by name.

        A row knows the labels before its own step. So one from inside the history, as in a
        backfill, is scored as it would have been on the evening before.
        """
        rows = self.config.reader.read(by_name)
        columns = self._columns.of(rows, self._origins(rows))
        if len(new := np.flatnonzero(columns[STEPS_AHEAD] == NEW)):
            columns[STEPS_AHEAD, new[self._are_too_early(rows.take(new))]] = TOO_EARLY
        return columns

    def never_flat(self, band: Band, features: np.ndarray) -> Band:
        """The band, widened where it has no width. It is the unit of a series' correction."""
        return self.config.target.never_flat(band, features)

    def is_too_early(self, features: np.ndarray) -> np.ndarray:
        """The rows that are older than the labels kept of their series. They get no interval."""
        return features[:, STEPS_AHEAD] == TOO_EARLY

    def is_unknown(self, by_name: Mapping[str, Any]) -> np.ndarray:
        """The rows whose series has had no label, from the features' Arrow forms."""
        return self.labels.places(self.config.reader.ids(by_name)) < 0

    def count_too_early(self, by_name: Mapping[str, Any]) -> int:
        """How many rows are `is_too_early`, from the features' Arrow forms."""
        if self.labels.counts.max() < self.config.capacity(len(self.ids)):
            return 0
        return int(self._are_too_early(self.config.reader.read(by_name)).sum())

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each series' recent mean label."""
        recent = self.labels.latest(VOLUME_LABELS)
        return np.add.reduceat(recent.labels, recent.starts, dtype=float) / recent.counts

    @property
    def volume_quintiles(self) -> list[float]:
        """The `volumes` that cut the series into fifths, to three digits."""
        return [float(f"{each:.3g}") for each in np.quantile(self.volumes, [0.2, 0.4, 0.6, 0.8])]

    def _origins(self, rows: SeriesRows) -> np.ndarray:
        return self.config.reader.steps.of(rows.times) - 1

    def _are_too_early(self, rows: SeriesRows) -> np.ndarray:
        labels, places = self.labels, self.labels.places(rows.ids)
        is_full = (places >= 0) & (labels.counts[places] >= self.config.capacity(len(self.ids)))
        return (
            is_full
            & (self._origins(rows) < labels.steps[labels.starts[places]])
            & ~np.isnan(rows.times)
        )

    @cached_property
    def _columns(self) -> SeriesColumns:
        return SeriesColumns(self.config, self.labels, self.kin, self.prior)


def warn_of_too_early(count: int, rows: int) -> None:
    """Say that so many of the rows get no interval, if any."""
    if count:
        warn(
            f"{count:,} of {rows:,} rows are older than the labels that the model keeps of their "
            "series, and get the status 'missing'. To score them, fit a model on the history "
            "before them.",
            raised=True,
        )

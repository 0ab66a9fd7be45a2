"""The columns that a row gains from its series: what was known of it at the row's origin.

The *origin* is the last step whose labels the row may know. Training, calibration and scoring all
come here, and differ only in the origins that they ask for.

The learner's columns are distances from the baseline in scales, or have no unit, so that it can
neither tell the series apart nor the time. After them stand the `OWN_COLUMNS`:

    volume       the mean of the series' recent labels
    steps_ahead  how many steps the row lies after the latest of them, or `NEW` or `TOO_EARLY`
    ceiling      the greatest value that is ever predicted
    baseline     the series' level, with its seasons and the row's offset
    scale        the size of that baseline's error, so far ahead

A row without an earlier label has its prior's mean and deviation in the last two.
"""

from functools import cached_property
from typing import Any

import numpy as np

from cqrspark.learners.rounding import rounded
from cqrspark.transforms.series import seasons, smoothing
from cqrspark.transforms.series.baseline import NEW, OWN_COLUMNS
from cqrspark.transforms.series.config import SeriesConfig
from cqrspark.transforms.series.kin import ALL_SERIES
from cqrspark.transforms.series.labels import LabelTable
from cqrspark.transforms.series.prior import SeriesPrior
from cqrspark.transforms.series.reader import SeriesRows
from cqrspark.transforms.series.summarizer import Figures, Summarizer

# A learner's column is cut to so many scales.
_FARTHEST = 30.0
# The count of labels is given as its log to the base 2, up to this. A finer one tells the time.
_MOST_MATURITY = 5
# No quantile passes this many times the greatest label of its series, or its baseline.
_CEILING = 5.0
# The summaries of so many rows are held at a time, which bounds the memory that long seasons take.
_CHUNK_PHASES = 1_000_000

# These figures are in the values' unit, and become columns in the row's scale.
_DISTANCES = ("latest", "middle_mean", "slow_mean", "latest_change", "recent_change")
# These do so too, once they are carried on to the row's step.
_TRENDS = ("middle_trend", "slow_trend")
# These have no unit, and are columns as they are. The last three serve only sales.
_PLAIN = ("maturity", "usual_scale", "fast_error", "slow_error", "size", "zeros", "zero_run")
# These matter most for the next step, and a tree learns that badly. So each comes a second time,
# divided by the steps ahead.
_FADING = ("latest", "latest_change", "recent_change", "kin_latest_change", "kin_recent_change")


class SeriesColumns:
    """Gives rows their columns, from some series' labels and their kin's means."""

    def __init__(
        self, config: SeriesConfig, labels: LabelTable, kin: LabelTable, prior: SeriesPrior
    ) -> None:
        self.config, self.labels, self.kin, self.prior = config, labels, kin, prior
        self._own = Summarizer(labels, config, config.reader.values, self._own_figures)
        self._kin = Summarizer(kin, config, lambda table: table.labels, _kin_figures)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns' names, in order."""
        whole, groups = np.empty(0, np.int64), self.labels.groups[:0]
        return tuple(
            self._columns(SeriesRows(whole, groups, np.empty(0), np.empty(0)), whole, None)
        )

    def of(
        self, rows: SeriesRows, origins: np.ndarray, most: np.ndarray | None = None
    ) -> np.ndarray:
        """The rows' columns, as (columns, rows).

        Args:
            origins: For each row, the last step whose labels it may know. It is before its own.
            most: For each row, how many labels it may look back on, if not the usual number.
        """
        found = np.empty((len(self.names), len(origins)))
        size = _CHUNK_PHASES // (int(self.config.periods.sum()) + smoothing.FIGURES)
        chunks: list[Any] = [slice(None)]
        if len(origins) > size:  # Rows with one origin share their kin's summaries.
            chunks = np.array_split(np.argsort(origins, kind="stable"), len(origins) // size + 1)
        for chunk in chunks:
            given = rows.take(chunk), origins[chunk], None if most is None else most[chunk]
            for out, (name, values) in zip(found, self._columns(*given).items(), strict=True):
                # Single precision hides the last bits, in which processors and units differ.
                is_own = name in OWN_COLUMNS
                out[chunk] = values if is_own else values.clip(-_FARTHEST, _FARTHEST).astype("f4")
        return found

    def _own_figures(self, figures: np.ndarray) -> Figures:
        """All that is the same for every row of a series with one origin."""
        config, of = self.config, np.ascontiguousarray(figures.T)
        near, usual, growth = config.pooled.scales(of.T, config.target)
        found = {
            "count": of[smoothing.COUNT],
            "last_step": of[smoothing.LAST_STEP],
            "spacing": np.maximum(of[smoothing.SPACING], 1),
            "level": of[smoothing.LEVEL],
            "near": near,
            "growth": growth,
            "highest": of[smoothing.HIGHEST],
            "deviation": of[smoothing.DEVIATION],
            "volume": of[smoothing.VOLUME],
            "latest": of[smoothing.LATEST] - of[smoothing.LEVEL],
            "middle_mean": of[smoothing.MIDDLE_MEAN] - of[smoothing.LEVEL],
            "slow_mean": of[smoothing.SLOW_MEAN] - of[smoothing.LEVEL],
            "latest_change": of[smoothing.LATEST_CHANGE],
            "recent_change": of[smoothing.RECENT_CHANGE],
            "middle_trend": of[smoothing.MIDDLE_TREND],
            "slow_trend": of[smoothing.SLOW_TREND],
            "maturity": np.minimum(np.floor(np.log2(of[smoothing.COUNT] + 1)), _MOST_MATURITY),
            "usual_scale": np.log(usual / near),
            "fast_error": of[smoothing.FAST_ERROR] / near,
            "slow_error": of[smoothing.SLOW_ERROR] / near,
        }
        if config.has_zeros:
            found |= {"zeros": of[smoothing.ZEROS], "zero_run": np.log1p(of[smoothing.ZERO_RUN])}
        if config.is_count:
            found["size"] = np.log1p(np.maximum(of[smoothing.VOLUME], 0))
        return found

    def _columns(self, rows: SeriesRows, origins: np.ndarray, most: np.ndarray | None) -> Figures:
        config, power = self.config, self.config.reader.power
        steps = config.reader.steps.of(rows.times)
        places = np.where(np.isnan(rows.times), -1, self.labels.places(rows.ids))
        summaries = self._own.at(places, origins, most)
        own = summaries.figures()
        steps_ahead = np.maximum(steps - own["last_step"], 1)
        labels_ahead = np.maximum(steps_ahead / own["spacing"], 1)
        scale = rounded(own["near"] * config.pooled.widening(own["growth"], labels_ahead))
        per_scale, baseline = 1 / scale, own["level"] + rows.offsets

        columns = {"ahead": np.log(labels_ahead)}
        columns |= {name: own[name] for name in _PLAIN if name in own}
        columns |= {name: own[name] * per_scale for name in _DISTANCES}
        columns |= {name: own[name] * steps_ahead * per_scale for name in _TRENDS}
        for i in range(len(config.periods)):
            planes, trust = summaries.profile(steps, config.periods, i), summaries.trust(i)
            taken = trust * planes[seasons.PROFILE]
            baseline += taken
            columns |= {
                f"season_{i}": planes[seasons.PROFILE] * per_scale,
                f"season_{i}_latest": (planes[seasons.LATEST_CYCLE] - taken) * per_scale,
                f"season_{i}_around": planes[seasons.AROUND] * per_scale,
                f"season_{i}_trust": trust,
            }
        if config.kin_groupings is not None:
            columns |= self._of_kin(rows, steps, origins, own["deviation"] * per_scale)
        if config.horizon > 1:
            columns |= {f"{n}_fading": columns[n] / labels_ahead for n in _FADING if n in columns}
        if config.has_zeros:
            columns["headroom"] = (baseline - power.forward(np.zeros(1))) * per_scale

        highest = np.maximum(own["highest"] + rows.offsets, baseline + own["near"])
        if len(new := np.flatnonzero(own["count"] == 0)):
            means, scale[new] = self.prior.moments(rows.groups[new])
            baseline[new] = means + rows.offsets[new] * config.prior_has_offsets
            steps_ahead[new] = NEW
        ends = own["volume"], steps_ahead, power.times(highest, _CEILING), baseline, scale
        return columns | dict(zip(OWN_COLUMNS, ends, strict=True))

    def _of_kin(
        self, rows: SeriesRows, steps: np.ndarray, origins: np.ndarray, unit: np.ndarray
    ) -> Figures:
        """The mean over a row's groups. `unit` is one of its series' deviations, in its scales."""
        periods, sums = self.config.periods, Figures()
        groupings = np.full(len(steps), ALL_SERIES), *rows.groups.T[: self.config.kin_groupings]
        for groups in groupings:
            summaries = self._kin.at(self.kin.places(groups.astype(np.int64)), origins)
            columns = summaries.figures()
            for i in range(len(periods)):
                columns[f"kin_season_{i}"] = summaries.profile(steps, periods, i)[seasons.PROFILE]
            sums = {name: values + sums.get(name, 0) for name, values in columns.items()}
        unit = unit / len(groupings)
        return {name: total * unit for name, total in sums.items()}


def _kin_figures(figures: np.ndarray) -> Figures:
    return {
        "kin_level": figures[:, smoothing.LEVEL],
        "kin_latest_change": figures[:, smoothing.LATEST_CHANGE],
        "kin_recent_change": figures[:, smoothing.RECENT_CHANGE],
    }

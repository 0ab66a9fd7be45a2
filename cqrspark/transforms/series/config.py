"""What a fit has decided about all its series, and how many labels a model may keep of them."""

from dataclasses import dataclass

import numpy as np

from cqrspark.storable import check, check_array, storable
from cqrspark.transforms.series.baseline import PowerTransform, SeriesTarget
from cqrspark.transforms.series.kin import KinSums
from cqrspark.transforms.series.labels import LabelTable
from cqrspark.transforms.series.prior import RECENT_LABELS, SeriesPrior
from cqrspark.transforms.series.reader import SeriesReader
from cqrspark.transforms.series.scales import PooledScale

MAX_SERIES = 1_000_000
# A model's series take at most so many bytes. That is under what Spark Connect can ship.
BUDGET = 100_000_000
# The kin have at most so many cells, of 8 bytes, which is a part of that budget.
MAX_KIN_CELLS = 1_000_000
# A small table keeps its whole history, up to so many cells, so that any of it can be scored again.
_SPARE_CELLS = 2_000_000
# A forecast looks back on so many labels, or further if a season or the horizon asks for it.
_LEAST_LOOKBACK, _LOOKBACK_HORIZONS, _MOST_LOOKBACK = 100, 3, 2000
# It looks back on so many cycles of a season that is at most so long, and on two of a longer one.
_CYCLES = ((7.5, 16), (31, 6), (200, 4))
# The kin's deviations are measured from a mean whose half-life is at least so many labels.
_LEAST_KIN_LIFE = 8.0


def wanted_lookback(periods: np.ndarray, horizon: int) -> int:
    """How many labels a forecast looks back on, if the budget allows it."""
    cycles = (next((n for most, n in _CYCLES if period <= most), 2) * period for period in periods)
    longest = max([_LEAST_LOOKBACK, _LOOKBACK_HORIZONS * horizon, *(each + 8 for each in cycles)])
    return int(min(longest, _MOST_LOOKBACK))


def affordable_cells(reader: SeriesReader, series: int) -> int:
    """How many cells each of so many series can have within the budget."""
    # A series has an id and a count. For each grouping it has a group, and a share of its effect.
    own = 12 + 12 * len(reader.groupings)
    return max(int((BUDGET - 8 * MAX_KIN_CELLS) / series - own) // reader.cell_bytes, 1)


@storable("series_config")
@dataclass(frozen=True)
class SeriesConfig:
    """All that is the same for every series. A recalibration changes none of it.

    Attributes:
        horizon: How many steps ahead rows are scored.
        lookback: How many of a series' latest labels a forecast looks at.
        periods: The seasons' lengths in steps, ascending.
        reliabilities: For each, the share of a usual series' variance that comes back each cycle.
        kin_groupings: How many of the reader's groupings have kin. None if there is one series.
        is_count: Whether the labels are whole numbers, and none is negative.
        has_zeros: Whether many labels are 0.
        prior_power: The scale on which a new series is described by the others.
    """

    reader: SeriesReader
    horizon: int
    lookback: int
    periods: np.ndarray
    reliabilities: np.ndarray
    kin_groupings: int | None
    is_count: bool
    has_zeros: bool
    prior_power: PowerTransform
    pooled: PooledScale

    def __post_init__(self) -> None:
        check_array(self.periods, np.float64, (None,), "seasons")
        check_array(self.reliabilities, np.float64, self.periods.shape, "seasons")
        check(((self.periods >= 2) & (self.periods <= _MOST_LOOKBACK)).all(), "seasons")
        check(self.horizon > 0 and self.lookback > 0, "series")
        check(0 <= (self.kin_groupings or 0) <= len(self.reader.groupings), "series")

    @property
    def target(self) -> SeriesTarget:
        """What the learner learns in place of the label."""
        return SeriesTarget(self.reader.power, self.is_count)

    @property
    def prior_has_offsets(self) -> bool:
        """Whether `point_col` and the effects also serve a new series. They need its scale."""
        return self.prior_power == self.reader.power

    def capacity(self, series: int) -> int:
        """How many cells a model keeps of each of so many series.

        A horizon more than the lookback lets a batch be taken back and scored as it first was.
        """
        wanted = max(self.lookback + self.horizon, _SPARE_CELLS // series)
        return min(wanted, affordable_cells(self.reader, series))

    def kin_sums(self, table: LabelTable) -> KinSums:
        """The deviations of a table's series, summed for each group that has kin."""
        life = self.periods.max(initial=_LEAST_KIN_LIFE)
        return KinSums.of(table, self.reader.values(table), self.kin_groupings or 0, life)

    def prior(self, table: LabelTable) -> SeriesPrior:
        """What a table's series say of a new one."""
        table = table.latest(RECENT_LABELS)
        values = self.prior_power.forward(table.labels)
        values = self.reader.values(table) if self.prior_has_offsets else values
        return SeriesPrior.learn(table, values, is_log=self.prior_power.root == 0)

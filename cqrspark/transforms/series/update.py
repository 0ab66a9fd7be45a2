"""What a batch does to a model's series. It needs no Spark.

Each of the batch's cells is set, whatever stood there. So labels may come late, twice or corrected,
and in any order, and the state is what it would be had only the last of each come.
"""

from dataclasses import dataclass
from typing import NamedTuple

from cqrspark.storable import storable
from cqrspark.transforms.series.labels import LabelTable
from cqrspark.transforms.series.state import SeriesState

# A batch is the latest one again if it resends the first share of that one's cells, and if at least
# the second share of its own changes lie at that one's steps. A few late labels are no such batch.
_RESENT_SHARE, _CHANGED_SHARE = 0.5, 0.25


@storable("batch_span")
@dataclass(frozen=True)
class BatchSpan:
    """The first and the last step of the cells that calibrated in a batch, and their number."""

    first: int
    last: int
    cells: int


class SeriesUpdate(NamedTuple):
    """A batch, held against the state that it meets.

    Attributes:
        after: The state that has taken it in.
        fresh: The batch's cells that may calibrate. The others have done so before, or are older
            than all that the model keeps.
        changes: How many cells are new or different.
        replaced: How many of those had another label before.
        resends_latest: Whether it takes the place of the latest batch.
    """

    after: SeriesState
    fresh: LabelTable
    changes: int
    replaced: int
    resends_latest: bool

    @classmethod
    def of(cls, state: SeriesState, batch: LabelTable, latest: BatchSpan | None) -> "SeriesUpdate":
        """Set the batch's cells. `latest` is the span of the batch that last calibrated."""
        cells = state.labels.cells_of(batch)
        is_known = cells >= 0
        differs = state.labels.labels[cells] != batch.labels
        if batch.offsets is not None and state.labels.offsets is not None:
            differs |= state.labels.offsets[cells] != batch.offsets
        after = state
        if (is_changed := ~is_known | differs).any():
            after = SeriesState.of(state.config, LabelTable.joined([state.labels, batch]))
            is_changed &= after.labels.cells_of(batch) >= 0

        is_fresh, resends = is_changed, False
        if latest:
            within = (batch.steps >= latest.first) & (batch.steps <= latest.last)
            resends = (is_known & within).sum() >= _RESENT_SHARE * latest.cells
            resends &= (is_changed & within).sum() >= _CHANGED_SHARE * is_changed.sum()
            is_fresh = is_changed | (within & resends)
        counts = int(is_changed.sum()), int((is_changed & is_known).sum())
        return cls(after, batch.take(is_fresh), *counts, bool(resends))

    @property
    def span(self) -> BatchSpan:
        """That of the `fresh` cells, of which there has to be one."""
        steps = self.fresh.steps
        return BatchSpan(int(steps.min()), int(steps.max()), len(steps))

    def before(self, state: SeriesState) -> SeriesState:
        """What scores the `fresh` rows: the earlier `state`, without any label of theirs."""
        is_other = self.fresh.cells_of(state.labels) < 0
        if is_other.all() or not is_other.any():
            return state
        return SeriesState.of(state.config, state.labels.take(is_other))

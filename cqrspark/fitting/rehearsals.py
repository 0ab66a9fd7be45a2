"""A backtest's earlier models, one at each origin. They only score windows. Needs no Spark."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from cqrspark.conformal.forecast import Band, Forecast
from cqrspark.data.kind import doubles
from cqrspark.fitting.training_table import Prepared, rows_before
from cqrspark.learners.interface import TrainingSet
from cqrspark.saved.contents import Forecaster
from cqrspark.workflows.train.findings import Learned

Rehearsal = Callable[[Prepared, int], Learned]  # trains on the rows before a block
_SHARE, _FEWEST_ROWS = 0.25, 15_000


def rehearse(prepared: Prepared, rehearsal: Rehearsal) -> tuple[list[Learned], Prepared]:
    """The model at each origin, and the preparation for the last one, which has every row."""
    first, *others, end = prepared.outlooks
    models = [rehearsal(prepared.at(first, None), first)]
    frozen = models[0].frozen
    models += [rehearsal(prepared.at(block, frozen), block) for block in others]
    return models, prepared.at(end, frozen)


def on_rows(data: TrainingSet) -> Rehearsal:
    def rehearsal(prepared: Prepared, block: int) -> Learned:
        earlier = rows_before(data, block)
        some = earlier.sample(max(_FEWEST_ROWS, int(_SHARE * len(earlier))))
        return Learned.of(prepared.train(some), prepared)

    return rehearsal


@dataclass(frozen=True)
class Rehearsals:
    first: int  # the block that the first of them scores
    sources: tuple[Forecaster, ...]

    def forecast(self, columns: Sequence[Any]) -> Forecast:
        """From the features, any columns of their series, and the block."""
        blocks, count = doubles(columns[-1]), len(self.sources[0].encoding.features)
        edges = np.full((3, self.sources[0].levels, len(blocks)), np.nan)
        # One frame for all the blocks, so that a row's score does not depend on its batch.
        first = self.sources[0].learner
        assert first
        curve = first.blank_curve(len(blocks))
        for block, source in enumerate(self.sources, self.first):
            if len(rows := np.flatnonzero(blocks == block)):
                own = [column.take(pa.array(rows)) for column in columns[:-1]]
                of_series = np.array([*map(doubles, own[count:])]) if own[count:] else None
                edges[:, :, rows], _, part, _ = source.forecast(own[:count], of_series)
                if curve and part:
                    curve.knots[:, rows] = part.knots
        limits = self.sources[0].limits(columns[:count])
        return Forecast(Band(*edges), np.zeros(len(blocks), bool), curve, limits)

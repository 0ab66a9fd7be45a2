"""The default learner's model: boosted trees for the centre, the spread and the shape.

quantile(x) = centre(x) + spread(x) * (base quantile + shift(x))
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cqrspark.learners.dense_model import DenseModel
from cqrspark.learners.interface import Predictor
from cqrspark.learners.kernels.boosted import BoostedTrees, Chain
from cqrspark.learners.rounding import rounded
from cqrspark.storable import check, check_array, storable

# Four derived columns follow the features: the index, the centre, the spread, and the headroom,
# which is the centre's height above the least label, in spreads.
DERIVED = 4


@storable("boosting")
@dataclass(frozen=True)
class BoostedQuantiles:
    """The fitted stages, which predict by the formula at the top of this module.

    Attributes:
        index: The linear index: a `Line`, or in an earlier model a `DenseModel`.
        index_weight: The share of the index that the centre's trees start from.
        centre: The trees of the rest of the centre.
        spread: The trees of the log of the spread, in units of `spread_unit`.
        spread_unit: The training rows' mean absolute residual.
        label_floor: The least training label, from which the headroom is measured.
        shifts: Trees with one output for each anchor of the grid.
        base: (probabilities,), the quantiles of the residual divided by the spread.
        shift_weights: (probabilities, anchors), which interpolate between the anchors' shifts.
        contrasts: Makes the further columns of `contrasts.py`, if the model has any.
    """

    index: Predictor
    index_weight: float
    centre: BoostedTrees
    spread: BoostedTrees
    spread_unit: float
    label_floor: float
    shifts: BoostedTrees
    base: np.ndarray
    shift_weights: np.ndarray
    contrasts: DenseModel | None = None

    def __post_init__(self) -> None:
        check_array(self.shift_weights, np.float64, (len(self.base), self.shifts.outputs), "levels")
        check(self.base.ndim == 1 and self.centre.outputs == self.spread.outputs == 1, "levels")

    def predict(self, features: np.ndarray) -> np.ndarray:
        """From (rows, columns) to (rows, quantiles). Each stage fills in columns for the next."""
        columns = with_room(features, self.contrasts)
        index, centre, spread, headroom = columns[:, -DERIVED:].T
        index[:] = self.index.predict(columns)[:, 0]
        sums = np.zeros((2 + self.shifts.outputs, len(features)))
        for block in self._chain.blocks(columns.T):
            rows = block.rows
            block.add(0, sums[:1])
            centre[rows] = self.index_weight * index[rows] + sums[0, rows]
            block.add(1, sums[1:2])
            spread[rows] = spread_of(sums[1, rows], self.spread_unit)
            headroom[rows] = (centre[rows] - self.label_floor) / spread[rows]
            block.add(2, sums[2:])
        return self.quantiles(centre, spread, sums[2:])

    @cached_property
    def _chain(self) -> Chain:
        return Chain([self.centre, self.spread, self.shifts])

    def quantiles(self, centre: np.ndarray, spread: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Join a centre and a spread of (rows,) and shifts of (anchors, rows).

        The result is (rows, quantiles).
        """
        standard = np.repeat(self.base[:, None], len(centre), axis=1)
        for probability, anchor in zip(*np.nonzero(self.shift_weights), strict=True):
            standard[probability] += self.shift_weights[probability, anchor] * shifts[anchor]
        standard *= spread
        standard += centre
        return standard.T


def with_room(features: np.ndarray, contrasts: DenseModel | None) -> np.ndarray:
    """The features, their contrasts, and zeros where the derived columns will be."""
    extra = contrasts.predict(features) if contrasts else features[:, :0]
    given = features.shape[1]
    columns = np.empty((len(features), given + extra.shape[1] + DERIVED), order="F")
    columns[:, :given], columns[:, given:-DERIVED], columns[:, -DERIVED:] = features, extra, 0
    return columns


def spread_of(log_spread: np.ndarray, unit: float) -> np.ndarray:
    """The spread in the label's unit, from the raw scores of its trees."""
    return unit * rounded(np.exp(log_spread.clip(-30, 30)))

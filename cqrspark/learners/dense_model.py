"""Predictors that read a `Design` in place of the raw features."""

from dataclasses import dataclass

import numpy as np

from cqrspark.learners.design import Design
from cqrspark.learners.interface import Predictor
from cqrspark.learners.kernels.columns import as_columns
from cqrspark.learners.kernels.dense import Layer
from cqrspark.storable import check, storable

# A batch of this many cells of the design stays in the processor's cache. However wide the design
# is, a batch has at least this many rows.
_BATCH_CELLS, _MIN_BATCH_ROWS = 2**17, 512


@storable("dense")
@dataclass(frozen=True)
class DenseModel:
    """The mean of several stacks of layers on one design. A linear model is one stack of one."""

    design: Design
    members: tuple[tuple[Layer, ...], ...]

    def __post_init__(self) -> None:
        check(self.members and all(self.members), "layers")

    def predict(self, features: np.ndarray) -> np.ndarray:
        """The members' mean output, from features of (rows, columns) to (rows, outputs)."""
        total = np.zeros((len(self.members[0][-1].bias), len(features)))
        columns = as_columns(features)
        batch = max(_MIN_BATCH_ROWS, _BATCH_CELLS // self.design.width)
        for start in range(0, max(len(features), 1), batch):
            design = self.design.apply_to(columns, start, min(start + batch, len(features)))
            for layers in self.members:
                values = design
                for layer in layers:
                    values = layer.apply(values)
                total[:, start : start + batch] += values
        return total.T / len(self.members)


@storable("designed")
@dataclass(frozen=True)
class Designed:
    """Wraps a predictor that takes the design, as (rows, width), in place of the features."""

    design: Design
    inner: Predictor

    def predict(self, features: np.ndarray) -> np.ndarray:
        """From raw features of (rows, columns) to (rows, quantiles)."""
        return self.inner.predict(self.design.apply(features).T)

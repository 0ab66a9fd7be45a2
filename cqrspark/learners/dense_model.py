"""Predictors that read a `Design` in place of the raw features."""

from dataclasses import dataclass

import numpy as np

from cqrspark.learners.design import Design
from cqrspark.learners.interface import Predictor
from cqrspark.learners.kernels.columns import as_columns
from cqrspark.learners.kernels.dense import Layer
from cqrspark.storable import check, storable

_BATCH_CELLS = 2**17  # which stay in the processor's cache


@storable("dense")
@dataclass(frozen=True)
class DenseModel:
    """The mean of several stacks of layers on one design. A linear model is one stack of one."""

    design: Design
    members: tuple[tuple[Layer, ...], ...]

    def __post_init__(self) -> None:
        check(self.members and all(self.members), "layers")

    def predict(self, features: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self.members[0][-1].bias), len(features)))
        columns, batch = as_columns(features), max(512, _BATCH_CELLS // self.design.width)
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
    """A predictor that takes the design, one row after another, in place of the features."""

    design: Design
    inner: Predictor

    def predict(self, features: np.ndarray) -> np.ndarray:
        return self.inner.predict(self.design.apply(features).T)

"""A square root that evens out a skewed label. Quantiles pass through it and back unchanged."""

from dataclasses import dataclass

import numpy as np

from cqrspark.learners.interface import Predictor
from cqrspark.storable import storable

# A label with less skewness than this, either way, is left as it is.
_MIN_SKEW = 0.25
# A root is steepest at its origin. So that lies outside the labels, by this share of their mean
# distance from the end of their short tail.
_ORIGIN_MARGIN = 0.1


@storable("warp")
@dataclass(frozen=True)
class RootTransform:
    """The standardized square root of a label. With the defaults it changes nothing.

    Attributes:
        direction: 1 for a long right tail, -1 for a long left tail, and 0 for no root.
        origin: The value of `direction * label` at which the root is zero.
        mean: The mean of the training labels' roots.
        scale: Their standard deviation.
    """

    direction: int = 0
    origin: float = 0.0
    mean: float = 0.0
    scale: float = 1.0

    @classmethod
    def learn(cls, label: np.ndarray) -> "RootTransform":
        """Take the root of a clearly skewed label, unless that would skew it the other way."""
        skew = _skew(label)
        if abs(skew) > _MIN_SKEW:
            direction = 1 if skew > 0 else -1
            edge = (direction * label).min()
            origin = edge - _ORIGIN_MARGIN * (direction * label - edge).mean()
            roots = direction * np.sqrt(direction * label - origin)
            if direction * _skew(roots) > -abs(skew) / 2:
                return cls(direction, float(origin), float(roots.mean()), float(roots.std()))
        return cls()

    def forward(self, label: np.ndarray) -> np.ndarray:
        """The standardized roots of labels of any shape. One past the origin counts as at it."""
        if not self.direction:
            return label
        roots = self.direction * np.sqrt(np.maximum(self.direction * label - self.origin, 0))
        return (roots - self.mean) / self.scale

    def backward(self, values: np.ndarray) -> np.ndarray:
        """The labels of standardized roots of any shape, which undoes `forward`."""
        if not self.direction:
            return values
        roots = np.maximum(self.direction * (values * self.scale + self.mean), 0)
        return self.direction * (roots * roots + self.origin)


def _skew(values: np.ndarray) -> float:
    spread = values.std()
    return float((((values - values.mean()) / spread) ** 3).mean()) if spread else 0.0


@storable("warped")
@dataclass(frozen=True)
class RootTransformed:
    """A predictor of the label, made of an `inner` one of its root."""

    warp: RootTransform
    inner: Predictor

    def predict(self, features: np.ndarray) -> np.ndarray:
        """The label's quantiles, from (rows, columns) to (rows, quantiles)."""
        return self.warp.backward(self.inner.predict(features))

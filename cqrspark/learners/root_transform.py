"""A square root that evens out a skewed label. Quantiles pass through it and back unchanged."""

from dataclasses import dataclass

import numpy as np

from cqrspark.learners.interface import Predictor
from cqrspark.storable import storable


@storable("warp")
@dataclass(frozen=True)
class RootTransform:
    direction: int = 0  # 1 for a long right tail, -1 for a long left tail, 0 for no root
    origin: float = 0.0
    mean: float = 0.0
    scale: float = 1.0

    @classmethod
    def learn(cls, label: np.ndarray) -> "RootTransform":
        """Take the root of a clearly skewed label, unless that would skew it the other way."""
        skew = _skew(label)
        if abs(skew) > 0.25:
            direction = 1 if skew > 0 else -1
            edge = (direction * label).min()
            origin = edge - 0.1 * (direction * label - edge).mean()
            roots = direction * np.sqrt(direction * label - origin)
            if direction * _skew(roots) > -abs(skew) / 2:
                return cls(direction, float(origin), float(roots.mean()), float(roots.std()))
        return cls()

    def forward(self, label: np.ndarray) -> np.ndarray:
        if not self.direction:
            return label
        roots = self.direction * np.sqrt(np.maximum(self.direction * label - self.origin, 0))
        return (roots - self.mean) / self.scale

    def backward(self, warped: np.ndarray) -> np.ndarray:
        if not self.direction:
            return warped
        roots = np.maximum(self.direction * (warped * self.scale + self.mean), 0)
        return self.direction * (roots * roots + self.origin)


def _skew(values: np.ndarray) -> float:
    spread = values.std()
    return float((((values - values.mean()) / spread) ** 3).mean()) if spread else 0.0


@storable("warped")
@dataclass(frozen=True)
class RootTransformed:
    warp: RootTransform
    inner: Predictor

    def predict(self, features: np.ndarray) -> np.ndarray:
        return self.warp.backward(self.inner.predict(features))

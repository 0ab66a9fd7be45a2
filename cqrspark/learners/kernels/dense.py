"""Fully connected layers: the network, the linear model and boosting's linear index."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from cqrspark.storable import check, check_array, storable

_BLOCK = 256


@storable("layer")
@dataclass(frozen=True)
class Layer:
    weight: np.ndarray  # (outputs, inputs)
    bias: np.ndarray
    relu: bool = False

    def __post_init__(self) -> None:
        check_array(self.weight, np.float32, (len(self.bias), None), "weights")
        check_array(self.bias, np.float32, (None,), "biases")

    @classmethod
    def of(cls, weight: np.ndarray, bias: np.ndarray, relu: bool = False) -> "Layer":
        return cls(np.array(weight, np.float32, order="C"), np.array(bias, np.float32), relu)

    def apply(self, inputs: np.ndarray) -> np.ndarray:
        """From (inputs, rows) to (outputs, rows)."""
        check(len(inputs) == self.weight.shape[1], "layer sizes")
        outputs = np.empty((len(self.bias), inputs.shape[1]), np.float32)
        if outputs.size:
            _affine(np.ascontiguousarray(inputs, np.float32), self.weight, self.bias, outputs)
        return np.maximum(outputs, 0, out=outputs) if self.relu else outputs


@njit(nogil=True)
def _affine(inputs: np.ndarray, weight: np.ndarray, bias: np.ndarray, outputs: np.ndarray) -> None:
    in_fours = len(inputs) // 4 * 4
    for start in range(0, inputs.shape[1], _BLOCK):
        rows = min(_BLOCK, inputs.shape[1] - start)
        for unit in range(len(bias)):
            total, w = outputs[unit, start:], weight[unit]
            for row in range(rows):
                total[row] = bias[unit]
            for i in range(0, in_fours, 4):
                a, b = inputs[i, start:], inputs[i + 1, start:]
                c, d = inputs[i + 2, start:], inputs[i + 3, start:]
                wa, wb, wc, wd = w[i], w[i + 1], w[i + 2], w[i + 3]
                for row in range(rows):
                    total[row] += (wa * a[row] + wb * b[row]) + (wc * c[row] + wd * d[row])
            for i in range(in_fours, len(inputs)):
                a, wa = inputs[i, start:], w[i]
                for row in range(rows):
                    total[row] += wa * a[row]

"""Fully connected layers: the network, the linear model and boosting's linear index."""

from dataclasses import dataclass

import numpy as np

from cqrspark.kernel_cache import kernel
from cqrspark.storable import check, check_array, storable

# Every output is computed for this many rows at a time, so that their inputs stay in the cache.
_BLOCK = 256


@storable("layer")
@dataclass(frozen=True)
class Layer:
    """One layer, which computes `weight @ inputs + bias` in float32.

    Attributes:
        weight: (outputs, inputs).
        bias: (outputs,).
        relu: Whether negative outputs become zero.
    """

    weight: np.ndarray
    bias: np.ndarray
    relu: bool = False

    def __post_init__(self) -> None:
        check_array(self.weight, np.float32, (len(self.bias), None), "weights")
        check_array(self.bias, np.float32, (None,), "biases")

    @classmethod
    def of(cls, weight: np.ndarray, bias: np.ndarray, relu: bool = False) -> "Layer":
        """A layer of float32 copies of these arrays."""
        return cls(np.array(weight, np.float32, order="C"), np.array(bias, np.float32), relu)

    def apply(self, inputs: np.ndarray) -> np.ndarray:
        """The layer's float32 output, from (inputs, rows) to (outputs, rows)."""
        check(len(inputs) == self.weight.shape[1], "layer sizes")
        outputs = np.empty((len(self.bias), inputs.shape[1]), np.float32)
        if outputs.size:
            _affine(np.ascontiguousarray(inputs, np.float32), self.weight, self.bias, outputs)
        return np.maximum(outputs, 0, out=outputs) if self.relu else outputs


@kernel
def _affine(inputs: np.ndarray, weight: np.ndarray, bias: np.ndarray, outputs: np.ndarray) -> None:
    in_fours = len(inputs) // 4 * 4
    for block in range(0, inputs.shape[1], _BLOCK):
        start, stop = np.uint64(block), np.uint64(min(block + _BLOCK, inputs.shape[1]))
        for unit in range(len(bias)):
            for row in range(start, stop):
                outputs[unit, row] = bias[unit]
            for a in range(0, in_fours, 4):
                b, c, d = a + 1, a + 2, a + 3
                wa, wb, wc, wd = weight[unit, a], weight[unit, b], weight[unit, c], weight[unit, d]
                for row in range(start, stop):
                    first = wa * inputs[a, row] + wb * inputs[b, row]
                    outputs[unit, row] += first + (wc * inputs[c, row] + wd * inputs[d, row])
            for a in range(in_fours, len(inputs)):
                wa = weight[unit, a]
                for row in range(start, stop):
                    outputs[unit, row] += wa * inputs[a, row]

"""Linear quantile regression for many rows: all quantiles at once, by L-BFGS on a smoothed loss."""

from dataclasses import dataclass

import numpy as np

from cqrspark.declared import Declared, number, setting, whole
from cqrspark.learners.dense_model import DenseModel
from cqrspark.learners.design import Design
from cqrspark.learners.interface import (
    ALONE,
    LearnerResult,
    QuantileGrid,
    TrainingContext,
    TrainingSet,
    fit_with_out_of_fold,
)
from cqrspark.learners.kernels.dense import Layer

# The rows are worked on in chunks of this many, which keeps the temporary arrays small.
_CHUNK_ROWS = 8192
# The loss is smoothed over at least this share of the residuals' mean deviation.
_MIN_BANDWIDTH = 0.02
# L-BFGS stops once an iteration lowers the loss by less than this.
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Linear(Declared):
    """The options of `learner="linear"`."""

    penalty: float = setting(
        2.0, number(1e-6, 1e12), "The strength of the ridge on the standardized features."
    )
    max_iterations: int = setting(100, whole(1, 100_000), "The most iterations of L-BFGS.")

    def train(
        self, data: TrainingSet, grid: QuantileGrid, context: TrainingContext = ALONE
    ) -> LearnerResult:
        """Fit a line for each quantile, on rows drawn by weight. See `Trainable.train`."""
        return fit_with_out_of_fold(
            lambda rows: self._fit(rows.drawn(), grid.probabilities), data, grid
        )

    def _fit(self, data: TrainingSet, probabilities: np.ndarray) -> DenseModel:
        from scipy.optimize import minimize

        design, rows = Design.learn(data), len(data)
        inputs = design.apply(data.features)
        means = inputs.mean(axis=1, dtype=np.float64)
        inputs -= means[:, None].astype(np.float32)
        chunks = [slice(start, start + _CHUNK_ROWS) for start in range(0, rows, _CHUNK_ROWS)]

        # Whitened inputs make the loss round, so that few iterations are needed.
        gram = sum(part @ part.T for part in (inputs[:, c].astype(np.float64) for c in chunks))
        eigenvalues, basis = np.linalg.eigh(gram)
        whiten = basis / np.sqrt((np.maximum(eigenvalues, 0) + self.penalty) / rows)
        for chunk in chunks:
            inputs[:, chunk] = whiten.T @ inputs[:, chunk]
        least_squares = np.sum([inputs[:, c] @ data.label[c] for c in chunks], axis=0) / rows
        residual = data.label - least_squares.astype(np.float32) @ inputs
        unit = max(float(np.abs(residual - np.median(residual)).mean()), 1e-9)
        target = (residual / unit).astype(np.float32)

        # The pinball loss is made quadratic within `bandwidth` of zero. That is the convolution
        # smoothing of He, Pan, Tan and Zhou, whose bias vanishes as the rows grow.
        bandwidth = max(((design.width + np.log(rows)) / rows) ** 0.4, _MIN_BANDWIDTH)
        tilt = (probabilities[:, None] - 0.5).astype(np.float32)
        ridge = self.penalty * np.square(whiten).sum(axis=0) / rows

        def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
            theta = flat.reshape(len(probabilities), -1)
            loss = (ridge * np.square(theta[:, 1:])).sum() / 2
            gradient = np.column_stack([np.zeros(len(probabilities)), ridge * theta[:, 1:]])
            single = theta.astype(np.float32)
            for chunk in chunks:
                error = target[chunk] - single[:, :1] - single[:, 1:] @ inputs[:, chunk]
                soft = np.clip(error / np.float32(2 * bandwidth), -0.5, 0.5)
                slope = soft + tilt
                loss += (slope * error - np.float32(bandwidth) * soft**2).sum(dtype=float) / rows
                gradient[:, 0] -= slope.sum(axis=1) / rows
                gradient[:, 1:] -= slope @ inputs[:, chunk].T / rows
            return loss, gradient.ravel()

        start = np.zeros((len(probabilities), 1 + design.width))
        start[:, 0] = np.quantile(target, probabilities)
        options = {"maxiter": self.max_iterations, "ftol": _TOLERANCE}
        found = minimize(
            loss_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", options=options
        )
        slopes = least_squares + unit * found.x.reshape(start.shape)[:, 1:]
        intercepts = [
            np.quantile(data.label - slope.astype(np.float32) @ inputs, probability)
            for slope, probability in zip(slopes, probabilities, strict=True)
        ]
        weight = slopes @ whiten.T
        return DenseModel(design, ((Layer.of(weight, intercepts - weight @ means),),))

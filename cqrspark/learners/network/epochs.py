"""The torch training loop. All members of the ensemble step together, as batched matrices."""

import itertools
import math
from typing import Any

import numpy as np
import torch

from cqrspark.learners.communicator import Communicator
from cqrspark.learners.interface import TrainingSet
from cqrspark.learners.kernels.dense import Layer

# An epoch is one pass over the rows, but within these numbers of steps. It ends with a look at the
# out-of-fold loss.
_MIN_STEPS, _MAX_STEPS = 20, 200
# That loss is taken on at most this many of a process's rows for each member, to keep it cheap.
_MAX_OUT_OF_FOLD_ROWS = 50_000
# By default a batch has twice the square root of the number of rows, within these limits.
_MIN_BATCH, _MAX_BATCH = 32, 1024
# In each step the running mean moves this far towards the weights, divided by an epoch's steps.
_AVERAGING_RATE = 1.5
# An epoch has to cut the out-of-fold loss by this share to count as a gain.
_MIN_GAIN = 1e-3


def train_members(
    options: Any,
    inputs: np.ndarray,
    label: np.ndarray,
    folds: np.ndarray,
    probabilities: np.ndarray,
    data: TrainingSet,
    communicator: Communicator,
) -> tuple[tuple[tuple[Layer, ...], ...], int, str]:
    """Train the networks. Returns each member's layers, the number of epochs, and the device.

    Args:
        options: The `ensemble.Network` that holds the options.
        inputs: The design of this process's rows, as (rows, width).
        label: (rows,), the values to learn.
        folds: (rows,). Member i is judged on fold i, and trains on the others.
        probabilities: The probabilities of the quantiles to learn.
        data: Gives the weights, the seed and the number of threads.
        communicator: Sums the gradients and the losses over the processes.
    """
    device = communicator.device or ("cuda" if torch.cuda.is_available() else "cpu")
    users_threads = torch.get_num_threads()
    torch.set_num_threads(data.threads)
    # Weight decay drives dead units' weights to denormals, on which a CPU is many times slower.
    torch.set_flush_denormal(True)
    try:
        trainer = _Trainer(options, inputs, label, folds, probabilities, data, device, communicator)
        layers, epochs = trainer.run()
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(users_threads)
    members = tuple(
        tuple(
            Layer.of(weight[member].T, bias[member, 0], relu=depth < 2)
            for depth, (weight, bias) in enumerate(layers)
        )
        for member in range(options.members)
    )
    return members, epochs, device


class _Trainer:
    def __init__(
        self,
        options: Any,
        inputs: np.ndarray,
        label: np.ndarray,
        folds: np.ndarray,
        probabilities: np.ndarray,
        data: TrainingSet,
        device: str,
        communicator: Communicator,
    ) -> None:
        def on_device(array: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(np.array(array, np.float32, order="C")).to(device)

        self.options, self.communicator, self.device = options, communicator, device
        self.inputs, self.label, self.probabilities = map(
            on_device, (inputs, label[:, None], probabilities)
        )
        # This is (members, rows, 1), and says whether the member trains on the row.
        self.trains_on = on_device((folds != np.arange(options.members)[:, None])[..., None])
        self.counts = on_device(np.ones(len(label)) if data.weights is None else data.weights)
        self.all_rows = sum(communicator.gather(len(label)))
        self.shuffler = np.random.default_rng([data.seed, communicator.rank])
        self.noise = torch.Generator(device).manual_seed(int(self.shuffler.integers(2**31)))

        # All weights live in one vector, so a step needs one all-reduce and one Adam update.
        sizes = [inputs.shape[1], options.hidden_units, options.hidden_units, len(probabilities)]
        self.shapes = [(fan_in + 1, fan_out) for fan_in, fan_out in itertools.pairwise(sizes)]
        start = np.random.default_rng(data.seed)
        parts = [
            start.uniform(-1, 1, (options.members, fan_in * fan_out)) / math.sqrt(fan_in)
            for fan_in, fan_out in self.shapes
        ]
        self.weights = on_device(np.concatenate(parts, axis=1)).requires_grad_()

    def run(self) -> tuple[list[tuple[np.ndarray, np.ndarray]], int]:
        options = self.options
        batch = options.batch_size or int(np.clip(2 * self.all_rows**0.5, _MIN_BATCH, _MAX_BATCH))
        steps = int(np.clip(self.all_rows / batch, _MIN_STEPS, _MAX_STEPS))
        # However many rows there are, each is seen once before patience can run out.
        steps = max(steps, math.ceil(self.all_rows / batch / options.patience))
        # Every process takes the same number of steps, however few rows it has.
        batches = self._batches(math.ceil(batch * len(self.label) / self.all_rows))
        adam = torch.optim.Adam(
            [self.weights], options.learning_rate, weight_decay=options.weight_decay
        )
        # A running mean of the weights is what is judged and kept: it is free of the steps' noise.
        mean, best = self.weights.detach().clone(), self.weights.detach().clone()
        best_loss = torch.full((options.members,), math.inf, device=self.device)
        epochs = stale = 0
        while epochs < options.max_epochs and stale < options.patience:
            for rows in itertools.islice(batches, steps):
                adam.zero_grad()
                losses = self._losses(self.weights, rows, options.dropout)
                ((losses * self.trains_on[:, rows]).sum() / batch).backward()
                self.communicator.total(self.weights.grad)
                adam.step()
                mean.lerp_(self.weights.detach(), _AVERAGING_RATE / steps)
            loss = self._out_of_fold_loss(mean)
            improved = loss < best_loss
            best[improved] = mean[improved]
            gained = torch.minimum(loss, best_loss).sum() < best_loss.sum() * (1 - _MIN_GAIN)
            best_loss = torch.minimum(loss, best_loss)
            epochs, stale = epochs + 1, 0 if gained else stale + 1
        return [(w.cpu().numpy(), b.cpu().numpy()) for w, b in self._layers(best)], epochs

    def _batches(self, size: int) -> Any:
        while True:
            order = torch.from_numpy(self.shuffler.permutation(len(self.label))).to(self.device)
            yield from order[: max(len(order) // size, 1) * size].split(size) if size else [order]

    def _layers(self, weights: torch.Tensor) -> list[tuple[torch.Tensor, torch.Tensor]]:
        parts = weights.split([rows * columns for rows, columns in self.shapes], dim=1)
        blocks = [part.unflatten(1, shape) for part, shape in zip(parts, self.shapes, strict=True)]
        return [tuple(block.split([block.shape[1] - 1, 1], dim=1)) for block in blocks]

    def _losses(self, weights: torch.Tensor, rows: Any, dropout: float) -> torch.Tensor:
        values = self.inputs[rows].expand(len(weights), -1, -1)
        for depth, (weight, bias) in enumerate(self._layers(weights)):
            if depth:
                values = values.relu()
            if depth and dropout:
                kept = torch.rand(values.shape, generator=self.noise, device=self.device) >= dropout
                values = values * kept / (1 - dropout)
            values = torch.baddbmm(bias, values, weight)
        error = self.label[rows] - values
        losses = (error * (self.probabilities - (error < 0).float())).mean(dim=2, keepdim=True)
        return losses * self.counts[rows, None]

    def _out_of_fold_loss(self, weights: torch.Tensor) -> torch.Tensor:
        total = torch.zeros(len(weights), device=self.device)
        for member in range(len(weights)):
            rows = (self.trains_on[member, :, 0] == 0).nonzero()[:_MAX_OUT_OF_FOLD_ROWS, 0]
            total[member] = self._losses(weights[member : member + 1], rows, 0.0).sum()
        self.communicator.total(total)
        return total

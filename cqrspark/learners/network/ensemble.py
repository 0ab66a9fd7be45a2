"""Neural networks of three fully connected layers, trained on the pinball loss with torch."""

from dataclasses import dataclass

import numpy as np

from cqrspark.declared import Declared, flag, number, setting, whole
from cqrspark.errors import require
from cqrspark.learners.dense_model import DenseModel
from cqrspark.learners.design import Design
from cqrspark.learners.interface import (
    ALONE,
    FOLDS,
    LearnerResult,
    QuantileGrid,
    TrainingContext,
    TrainingSet,
)
from cqrspark.learners.root_transform import RootTransform, RootTransformed


@dataclass(frozen=True)
class Network(Declared):
    """The options of `learner="network"`."""

    hidden_units: int = setting(64, whole(1, 4096), "The width of both hidden layers.")
    dropout: float = setting(
        0.0, number(0, 0.9), "The share of the hidden units that each step drops."
    )
    learning_rate: float = setting(5e-3, number(1e-6, 1), "Adam's learning rate.")
    weight_decay: float = setting(1e-5, number(0, 1), "Adam's weight decay.")
    batch_size: int | None = setting(
        None,
        whole(1, 2**20),
        "The rows in one step, over all processes. By default it is 32 to 1,024, by the rows.",
    )
    max_epochs: int = setting(300, whole(1, 100_000), "The most epochs.")
    patience: int = setting(
        10, whole(1, 100_000), "After this many epochs without enough gain, training stops."
    )
    members: int = setting(
        FOLDS,
        whole(1, FOLDS),
        "How many networks are averaged. Each stops early on a fold of its own.",
    )
    warp: bool = setting(
        True, flag, "Whether a skewed label may be learned as its square root or its log."
    )

    def train(
        self, data: TrainingSet, grid: QuantileGrid, context: TrainingContext = ALONE
    ) -> LearnerResult:
        """Train the members together with the context's other processes. See `Trainable.train`."""
        require("torch", extra="torch")
        from cqrspark.learners.network.epochs import train_members

        communicator = context.communicator
        # All processes need the same design and root, so the one with the most rows learns them.
        leads = communicator.rank == np.argmax(communicator.gather(len(data)))
        mine = None
        if leads:
            mine = (
                Design.learn(data),
                RootTransform.learn(data.label) if self.warp else RootTransform(),
            )
        design, root = next(filter(None, communicator.gather(mine)))
        folds = data.folds()
        inputs, label = design.apply(data.features).T, root.forward(data.label)
        members, epochs, device = train_members(
            self, inputs, label, folds, grid.probabilities, data, communicator
        )

        out_of_fold = np.full((len(data), len(grid.probabilities)), np.nan)
        for fold, layers in enumerate(members):
            member = RootTransformed(root, DenseModel(design, (layers,)))
            out_of_fold[folds == fold] = member.predict(data.features[folds == fold])
        notes = {"epochs": epochs, "device": device}
        return LearnerResult(RootTransformed(root, DenseModel(design, members)), out_of_fold, notes)

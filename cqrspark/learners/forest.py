"""Quantile regression forests: the options, the training, and the export to our kernel."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cqrspark.declared import Declared, flag, number, setting, whole
from cqrspark.learners.dense_model import Designed
from cqrspark.learners.design import Design
from cqrspark.learners.forest_growing import (
    Growing,
    GrownTree,
    quantile_forest_fault,
    suitable_quantile_forest,
)
from cqrspark.learners.interface import (
    ALONE,
    LearnerResult,
    Predictor,
    QuantileGrid,
    TrainingContext,
    TrainingSet,
    fit_with_out_of_fold,
)
from cqrspark.learners.kernels.forest import QuantileForest
from cqrspark.learners.root_transform import RootTransform, RootTransformed
from cqrspark.progress import log

# A quick trial on this many rows, with at most this many trees, chooses the leaves' least size.
_TRIAL_ROWS, _TRIAL_TREES = 3000, 40
# It tries these sizes, and judges them by the pinball loss at these quantiles.
_TRIAL_LEAF_ROWS, _TRIAL_TAILS = (1, 5, 25), [0.05, 0.95]
# So few trees flatter large leaves. Their loss counts this many times, so they have to win clearly.
_LARGE_LEAF_HANDICAP = 1.1


@dataclass(frozen=True)
class Forest(Declared):
    """The options of `learner="forest"`.

    The model holds at most n_estimators * max_leaf_nodes * max_samples_leaf labels.
    """

    n_estimators: int = setting(100, whole(1, 5000), "The number of trees.")
    max_leaf_nodes: int = setting(16_384, whole(2, 2**20), "The most leaves in a tree.")
    max_samples_leaf: int = setting(3, whole(1, 256), "The most labels that a leaf keeps.")
    min_samples_leaf: int | None = setting(
        None,
        whole(1, 10**9),
        "The fewest rows in a leaf. By default a quick trial picks 1, 5 or 25.",
    )
    max_features: float | None = setting(
        None,
        number(0.001, 1),
        "The share of the columns tried at a split. By default it is 2 / √columns.",
    )
    max_rows: int = setting(200_000, whole(10, 10**9), "More training rows than this are sampled.")
    extra_trees: bool = setting(True, flag, "False grows the paper's bootstrapped forest.")
    warp: bool = setting(
        True, flag, "Whether a skewed label may be learned as its square root or its log."
    )

    def train(
        self, data: TrainingSet, grid: QuantileGrid, context: TrainingContext = ALONE
    ) -> LearnerResult:
        """Grow the forest, and more of them for out-of-fold quantiles. See `Trainable.train`."""
        if (fault := quantile_forest_fault()) and not grid.is_fold_model:
            log.info(
                "scikit-learn grows the forest, since quantile-forest %s. To use it, install %s",
                fault,
                suitable_quantile_forest(),
            )
        root = RootTransform.learn(data.label) if self.warp else RootTransform()
        chosen = replace(self, min_samples_leaf=self.min_samples_leaf or self._leaf_rows(data))

        def fit(rows: TrainingSet) -> Predictor:
            rows = rows.sample(self.max_rows)
            rows = rows if self.takes_weights else rows.drawn()
            rows = replace(rows, label=root.forward(rows.label).astype(np.float32))
            design = Design.learn(rows)
            inputs = design.apply(rows.features).T
            forest = chosen.grow(
                inputs, rows.label, grid.probabilities, rows.seed, rows.threads, rows.weights
            )
            return RootTransformed(root, Designed(design, forest))

        return replace(fit_with_out_of_fold(fit, data, grid), notes={"trees": self.n_estimators})

    def _leaf_rows(self, data: TrainingSet) -> int:
        """Choose `min_samples_leaf` by a quick trial.

        Leaves of one row are best on many columns, and learn noise by heart on a few.
        """
        sample = data.sample(_TRIAL_ROWS)
        inputs, aside = Design.learn(sample).apply(sample.features).T, sample.folds(3) == 0
        tails, losses = np.array(_TRIAL_TAILS), {}
        for rows in _TRIAL_LEAF_ROWS:
            trial = replace(
                self, min_samples_leaf=rows, n_estimators=min(self.n_estimators, _TRIAL_TREES)
            )
            forest = trial.grow(
                inputs[~aside], sample.label[~aside], tails, data.seed, data.threads
            )
            errors = sample.label[aside, None] - forest.predict(inputs[aside])
            handicap = 1 if rows == 1 else _LARGE_LEAF_HANDICAP
            losses[rows] = (errors * (tails - (errors < 0))).mean() * handicap
        return min(losses, key=lambda rows: losses[rows])

    def library_options(self, columns: int, seed: int) -> dict[str, Any]:
        """The arguments of scikit-learn's forests, for inputs of this many columns."""
        return {
            "n_estimators": self.n_estimators,
            "max_leaf_nodes": self.max_leaf_nodes,
            "min_samples_leaf": self.min_samples_leaf or 1,
            "max_features": float(self.max_features or min(1, 2 / columns**0.5)),
            "random_state": seed % 2**32,
        }

    def grow(
        self,
        inputs: np.ndarray,
        label: np.ndarray,
        levels: np.ndarray,
        seed: int,
        threads: int,
        weights: np.ndarray | None = None,
    ) -> QuantileForest:
        """Grow the trees, and return them in the form that the kernel scores.

        Args:
            inputs: (rows, columns), all finite.
            label: One for each row.
            levels: The quantile levels to predict.
            seed: The same seed grows the same forest, on any number of threads.
            threads: How many trees grow at once.
            weights: Positive, one for each row. Only for a forest that `takes_weights`.
        """
        inputs = np.ascontiguousarray(inputs, np.float32)
        options = {**self.library_options(inputs.shape[1], seed), "n_jobs": threads}
        growing = Growing(options, self.extra_trees, self.max_samples_leaf)
        if quantile_forest_fault():
            return export(growing.by_scikit_learn(inputs, label), label, levels)
        return export(growing.by_quantile_forest(inputs, label, weights), label, levels, weights)

    @property
    def takes_weights(self) -> bool:
        """Whether `grow` can take weights, which needs extra trees and quantile-forest.

        A bootstrap follows the weights in some versions of scikit-learn, and not in others.
        """
        return self.extra_trees and not quantile_forest_fault()


def export(
    trees: Iterable[GrownTree],
    label: np.ndarray,
    levels: np.ndarray,
    weights: np.ndarray | None = None,
) -> QuantileForest:
    """The trees as a `QuantileForest` that predicts the quantile `levels`.

    `label` and `weights` are (rows,), for the rows that the trees grew on.
    """
    roots, features, thresholds, children, leaf_sizes, leaf_rows = [], [], [], [], [], []
    nodes = leaves = 0
    for tree, rows, homes in trees:
        inner = np.flatnonzero(tree.children_left >= 0)
        pairs = np.column_stack([tree.children_left[inner], tree.children_right[inner]])
        order = np.concatenate([[0], pairs.ravel()])
        left = tree.children_left[order]
        is_leaf = left < 0
        leaf_numbers = leaves + np.cumsum(is_leaf) - 1
        children.append(np.where(is_leaf, -1 - leaf_numbers, nodes + np.argsort(order)[left]))
        features.append(np.maximum(tree.feature[order], 0))
        thresholds.append(tree.threshold[order])
        places = np.argsort(order)[homes]
        leaf_sizes.append(np.bincount(places, minlength=len(order))[is_leaf])
        leaf_rows.append(rows[np.argsort(places, kind="stable")])
        roots.append(nodes)
        nodes, leaves = nodes + len(order), leaves + int(is_leaf.sum())

    # The trees compare float32 features with double thresholds. Rounding a threshold down keeps
    # every decision; rounding it to the nearest float32 does not.
    exact = np.concatenate(thresholds)
    nearest = exact.astype(np.float32)
    # Rows with the same label and the same weight share an entry. Entries ascend by label.
    weighted = np.column_stack([label, np.ones(len(label)) if weights is None else weights])
    entries, entry_of_row = np.unique(weighted, axis=0, return_inverse=True)
    kept = entry_of_row.ravel()[np.concatenate(leaf_rows)]
    used, positions = np.unique(kept, return_inverse=True)
    return QuantileForest(
        roots=np.array(roots, np.int32),
        feature=np.concatenate(features).astype(np.uint16),
        threshold=np.where(nearest > exact, np.nextafter(nearest, np.float32(-np.inf)), nearest),
        child=np.concatenate(children).astype(np.int32),
        leaf_start=np.concatenate([[0], *leaf_sizes]).cumsum().astype(np.int32),
        leaf_labels=positions.astype(np.int32),
        labels=entries[used, 0].astype(np.float32),
        levels=np.array(levels, np.float64),
        weights=None if weights is None else entries[used, 1],
    )

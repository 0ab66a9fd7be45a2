"""Growing a forest's trees: with quantile-forest, or with scikit-learn where that is missing."""

import random
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

# Each cell of quantile-forest's tables takes some tens of bytes, so only this many are held at
# once.
_CELLS_AT_ONCE = 2**22
_using_global_random = threading.Lock()


class GrownTree(NamedTuple):
    """One tree, with the rows in its leaves.

    Attributes:
        tree: The `tree_` of scikit-learn's estimator.
        rows: The training rows whose labels its leaves keep.
        leaves: For each of those rows, the node of its leaf.
    """

    tree: Any
    rows: np.ndarray
    leaves: np.ndarray


class Growing(NamedTuple):
    """What both libraries are asked for.

    Attributes:
        options: The arguments of scikit-learn's forests.
        extra_trees: Whether to grow extremely randomized trees, or else a bootstrapped forest.
        max_samples_leaf: The most labels that a leaf keeps.
    """

    options: dict[str, Any]
    extra_trees: bool
    max_samples_leaf: int

    def by_quantile_forest(
        self, inputs: np.ndarray, label: np.ndarray, weights: np.ndarray | None
    ) -> Iterator[GrownTree]:
        """The library's trees, with the rows that it keeps in their leaves.

        Args:
            inputs: (rows, columns), finite and float32.
            label: One for each row.
            weights: Positive, for the library's `sample_weight`.
        """
        from quantile_forest import ExtraTreesQuantileRegressor, RandomForestQuantileRegressor

        kind = ExtraTreesQuantileRegressor if self.extra_trees else RandomForestQuantileRegressor
        # The library pads every node of every tree to `max_samples_leaf`, which can take gigabytes.
        # So it grows a few trees at a time. They share one generator, as in a single forest.
        nodes = 2 * min(self.options["max_leaf_nodes"], len(label))
        at_once = max(_CELLS_AT_ONCE // (nodes * self.max_samples_leaf + len(label)), 1)
        generator = np.random.RandomState(self.options["random_state"])
        for left in range(self.options["n_estimators"], 0, -at_once):
            some = {"n_estimators": min(left, at_once), "random_state": generator}
            forest = kind(**(self.options | some), max_samples_leaf=self.max_samples_leaf)
            _fit_apart_from_global_random(forest, inputs, label, weights)
            by_label = np.ravel(forest.sorter_)
            # This is (trees, nodes, max_samples_leaf): places in `by_label` from 1, padded with 0.
            members = np.asarray(forest.forest_.y_train_leaves)[:, :, 0]
            for each, own in zip(forest.estimators_, members, strict=True):
                yield GrownTree(each.tree_, by_label[own[own > 0] - 1], np.nonzero(own)[0])

    def by_scikit_learn(self, inputs: np.ndarray, label: np.ndarray) -> Iterator[GrownTree]:
        """Grow the trees with scikit-learn alone, and keep a random choice of each leaf's rows.

        The arguments are those of `by_quantile_forest`.
        """
        from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor

        kind = ExtraTreesRegressor if self.extra_trees else RandomForestRegressor
        rng = np.random.default_rng(self.options["random_state"])
        for each in kind(**self.options).fit(inputs, label).estimators_:
            shuffled, nodes = rng.permutation(len(label)), each.tree_.apply(inputs)
            rows = shuffled[np.argsort(nodes[shuffled], kind="stable")]
            place_in_leaf = np.arange(len(rows)) - np.searchsorted(nodes[rows], nodes[rows])
            rows = rows[place_in_leaf < self.max_samples_leaf]
            yield GrownTree(each.tree_, rows, nodes[rows])


def _fit_apart_from_global_random(
    forest: Any, inputs: np.ndarray, label: np.ndarray, weights: np.ndarray | None
) -> None:
    """The library reseeds Python's `random` and draws from it, so parallel fits take turns."""
    with _using_global_random:
        users_state = random.getstate()
        try:
            forest.fit(inputs, label, sample_weight=weights)
        finally:
            random.setstate(users_state)


@cache
def quantile_forest_fault() -> str | None:
    """Why quantile-forest cannot be used, in words that follow its name, or None if it can.

    Some versions import and then fail to fit, so this grows a tiny forest.
    """
    trial = Growing({"n_estimators": 1, "max_leaf_nodes": 2, "random_state": 0}, False, 2)
    values = np.arange(4, dtype=np.float32)
    try:
        list(trial.by_quantile_forest(values[:, None], values, None))
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "quantile_forest":
            return "is not installed"
        return f"does not work with this scikit-learn ({error!r:.200})"
    return None


def suitable_quantile_forest() -> str:
    """The requirement to give pip. Version 1.4 would upgrade a scikit-learn older than 1.5."""
    import sklearn

    is_old = sklearn.__version__.startswith(("1.3.", "1.4."))
    return "'quantile-forest==1.3.11'" if is_old else "'quantile-forest>=1.4.2'"

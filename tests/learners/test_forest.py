"""The forest as quantile-forest grows it, and as scikit-learn does where that is missing."""

import logging
import random
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cqrspark.learners import forest_growing
from cqrspark.learners.forest import Forest
from cqrspark.learners.interface import QuantileGrid, TrainingSet
from cqrspark.storable import from_plain, to_plain

LEVELS = np.array([0.05, 0.5, 0.9, 1.0])


def rows(seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(400, 4)).astype(np.float32)
    return features, (features[:, 0] + rng.normal(size=400)).round(1).astype(np.float32)


def trained(label, weights=None, **options):
    """The quantiles that a forest learns where no feature says anything."""
    features = np.random.default_rng(0).random((len(label), 1))
    data = TrainingSet(features, label, np.zeros(1, int), weights=weights)
    learner = Forest(20, 2, 256, min_samples_leaf=100, warp=False, **options)
    predictor = learner.train(data, QuantileGrid(LEVELS, LEVELS, out_of_fold=False)).predictor
    return predictor.predict(features[:1])[0]


@pytest.fixture
def without_library(monkeypatch):
    monkeypatch.setitem(sys.modules, "quantile_forest", None)
    forest_growing.quantile_forest_fault.cache_clear()
    yield
    forest_growing.quantile_forest_fault.cache_clear()


def library_forest(learner, seed, features, label, weights=None):
    from quantile_forest import ExtraTreesQuantileRegressor, RandomForestQuantileRegressor

    kind = ExtraTreesQuantileRegressor if learner.extra_trees else RandomForestQuantileRegressor
    forest = kind(**learner.library_options(4, seed), max_samples_leaf=learner.max_samples_leaf)
    return forest.fit(features, label, sample_weight=weights)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1, 5]), st.sampled_from([4, 500]))
def test_the_kernel_predicts_as_quantile_forest_does(seed, extra_trees, per_leaf, leaves):
    (features, label), learner = rows(seed), Forest(15, leaves, per_leaf, extra_trees=extra_trees)
    library = library_forest(learner, seed, features, label)
    cuts = library.estimators_[0].tree_.threshold.astype(np.float32)
    probes = np.concatenate([features, np.random.default_rng(seed).choice(cuts, (333, 4))])
    found = learner.grow(features, label, LEVELS, seed, threads=1).predict(probes)
    np.testing.assert_allclose(found, library.predict(probes, quantiles=list(LEVELS)), atol=1e-9)


def test_growing_a_few_trees_at_a_time_gives_the_same_forest(monkeypatch):
    whole = Forest(7, 8).grow(*rows(), LEVELS, 0, 1)
    monkeypatch.setattr(forest_growing, "_CELLS_AT_ONCE", 1400)  # three trees
    assert to_plain(Forest(7, 8).grow(*rows(), LEVELS, 0, 1)) == to_plain(whole)


def test_the_library_splits_by_the_weights():
    (features, label), learner = rows(), Forest(1, 8)
    weights = np.exp(2.0 * features[:, 1].astype(float))
    tree = library_forest(learner, 0, features, label, weights).estimators_[0].tree_
    weighted, plain = (learner.grow(features, label, LEVELS, 0, 1, w) for w in (weights, None))
    found, unweighted = (np.sort(each.threshold[each.child >= 0]) for each in (weighted, plain))
    assert found == pytest.approx(np.sort(tree.threshold[tree.children_left >= 0]), rel=1e-6)
    assert found != pytest.approx(unweighted)


def test_weighted_quantiles_by_hand():
    """The weights reach 1, 2, 8 and 10. The last row's leaf holds fewer labels than the others'."""
    features = np.array([[0], [0], [0], [0], [1]], np.float32)
    label, weights = np.array([30, 10, 40, 20, 99], np.float32), np.array([6.0, 1, 2, 1, 50])
    levels = np.array([0, 0.15, 0.25, 0.75, 0.85, 1])
    grown = Forest(3, 2, 4).grow(features, label, levels, 0, 1, weights)
    found = from_plain(to_plain(grown), type(grown)).predict(features[-2:])
    assert found.tolist() == [[10, 20, 30, 30, 40, 40], [99] * 6]


@pytest.mark.parametrize("grower", ["extra trees", "bootstrap", "scikit-learn"])
def test_the_weights_count_once(grower, request):
    """The ones weigh 3% of all, and the twos 67%. Weighing twice would leave the threes 3%."""
    if grower == "scikit-learn":
        request.getfixturevalue("without_library")
    label = np.repeat([1.0, 2, 3], [300, 100, 600])
    weights = np.repeat([0.1, 6.7, 0.5], [300, 100, 600])
    assert trained(label, weights, extra_trees=grower != "bootstrap").tolist() == [2, 2, 3, 3]


def test_parallel_fits_agree_and_leave_pythons_generator_alone():
    def grown(threads):
        return to_plain(Forest(10, 4).grow(*rows(), LEVELS, 0, threads))

    before = random.getstate()
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(grown, [1, 1, 2, 2])
    assert random.getstate() == before
    assert others == [first] * 3


@pytest.mark.core
def test_scikit_learn_serves_without_the_library_and_the_log_says_so(without_library, caplog):
    with caplog.at_level(logging.INFO, "cqrspark"):
        found = trained(np.arange(400.0))
    assert found == pytest.approx([20, 200, 360, 399], abs=15)
    assert "quantile-forest is not installed. To use it, install 'quantile-forest" in caplog.text

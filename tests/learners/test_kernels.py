"""The kernels against the libraries that trained the trees."""

import lightgbm
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cqrspark.learners import forest
from cqrspark.learners.boosting import lightgbm_export
from cqrspark.learners.kernels.boosted import BoostedTrees, Chain
from cqrspark.learners.kernels.dense import Layer
from cqrspark.learners.rounding import rounded

pytestmark = pytest.mark.core


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    leaves=st.sampled_from([2, 7, 31, 256]),
    missing=st.sampled_from([0.0, 0.2]),
    bins=st.sampled_from([15, 255, 1000]),
)
def test_boosted_trees_decide_as_lightgbm_does(seed, leaves, missing, bins):
    rng = np.random.default_rng(seed)
    features = np.column_stack(
        [
            rng.normal(size=2000),
            1e9 + rng.random(2000),  # float32 could not tell these apart
            rng.integers(-2, 3, 2000),
            rng.integers(0, 70, 2000),
            rng.integers(0, 3, 2000),
        ]
    )
    label = np.sin(9 * features).sum(axis=1) + rng.normal(size=2000)
    features[rng.random(features.shape) < missing] = np.nan
    params = {"num_leaves": leaves, "max_bin": bins, "min_data_in_leaf": 2, "min_data_per_group": 5}
    dataset = lightgbm.Dataset(features, label, categorical_feature=[3, 4])
    booster = lightgbm.train({**params, "verbose": -1}, dataset, 12)
    trees = lightgbm_export.export([[lightgbm_export.Term(booster, 12)]])

    probes = features[:1301].copy()
    for column in range(5):
        cuts = trees.threshold[(trees.feature == column) & (trees.category_set < 0)]
        odd = [np.nan, 0.0, -0.0, 1e-36, -1e-36, -float(np.float32(1e-35)), -1, 71, 5000]
        values = [*cuts, *np.nextafter(cuts, np.inf), *np.nextafter(cuts, -np.inf), *odd * 9]
        chosen = rng.random(len(probes)) < 0.6
        probes[chosen, column] = rng.choice(values, chosen.sum())
    np.testing.assert_allclose(trees.predict(probes)[0], booster.predict(probes), atol=1e-12)


@settings(max_examples=150)
@given(
    odd=st.lists(st.floats(allow_nan=False), min_size=1, max_size=6),
    count=st.sampled_from([0, 3, 254, 600]),
    skew=st.sampled_from([0.1, 3, 100]),
    missing_right=st.booleans(),
)
def test_splits_are_exact_however_the_thresholds_crowd(odd, count, skew, missing_right):
    thresholds = np.concatenate([odd, np.random.default_rng(0).lognormal(0, skew, count)])
    with np.errstate(over="ignore"):
        beside = [np.nextafter(thresholds, toward) for toward in (-np.inf, np.inf)]
    values = np.concatenate([thresholds, *beside, -thresholds, [np.nan, np.inf, -np.inf, 0]])
    same = np.zeros(len(thresholds), np.int32)
    stumps = BoostedTrees(
        outputs=len(same),
        tree_output=np.arange(len(same), dtype=np.int32),
        tree_splits=same + 1,
        feature=same,
        threshold=thresholds,
        missing_right=np.full(len(same), missing_right),
        category_set=same - 1,
        split_leaf=same,
        left_categories=np.zeros((0, 1), bool),
        leaf_value=np.tile([0.0, 1.0], len(same)),
    )
    expected = np.where(np.isnan(values), missing_right, values > thresholds[:, None])
    np.testing.assert_array_equal(stumps.predict(values[:, None]), expected)


def test_boosters_are_cut_and_averaged():
    rng = np.random.default_rng(0)
    features = rng.random((300, 2))
    boosters = [
        lightgbm.train({"verbose": -1}, lightgbm.Dataset(features, label), 9)
        for label in (features[:, 0], features[:, 1], np.ones(300))
    ]
    terms = [
        [lightgbm_export.Term(each, n, 1 / len(boosters)) for each in boosters] for n in (4, 0)
    ]
    sums = lightgbm_export.export(terms).predict(features)
    expected = np.mean([booster.predict(features, num_iteration=4) for booster in boosters], axis=0)
    np.testing.assert_allclose(sums, [expected, np.zeros(300)], atol=1e-12)


def test_a_chain_sorts_each_feature_once_and_reads_what_an_earlier_model_wrote():
    rng = np.random.default_rng(0)
    features = np.column_stack([rng.random(2500), rng.integers(0, 9, 2500), np.zeros(2500)])
    label, boosters, expected = np.sin(9 * features).sum(axis=1), [], []
    columns = features.T.copy()
    for bins in (15, 255):
        rows = lightgbm.Dataset(features.copy(), label, categorical_feature=[1])
        boosters.append(lightgbm.train({"verbose": -1, "max_bin": bins}, rows, 30))
        expected.append(boosters[-1].predict(features))
        features[:, 2] = expected[0]
    chain = Chain([lightgbm_export.export([[lightgbm_export.Term(b, 30)]]) for b in boosters])
    assert [buckets.feature_bins[:, 0].tolist() for buckets, _ in chain.links] == [[0, 1], [2]]
    sums = np.zeros((2, 2500))
    for block in chain.blocks(columns):
        block.add(0, sums[:1])
        columns[2, block.rows] = sums[0, block.rows]
        block.add(1, sums[1:])
    np.testing.assert_allclose(sums, expected, atol=1e-12)


@given(st.floats(2.0**-100, 2.0**100), st.integers(-900, 900), st.sampled_from([-1, 1]))
def test_rounding_is_a_single_float_s_at_any_size(value, exponent, sign):
    values = sign * np.array([value, 1 + 2**-24, 1 + 3 * 2**-24, 0, np.inf, np.nan])
    expected = np.ldexp(values.astype(np.float32).astype(float), exponent)
    np.testing.assert_array_equal(rounded(np.ldexp(values, exponent)), expected)


@pytest.mark.parametrize("kept", [3, 256])
def test_a_leaf_keeps_a_sample_of_its_own_labels(kept):
    side = np.arange(200) % 2
    label = (1000 * side + np.arange(200)).astype(np.float32)
    grown = forest.Forest(50, 2, kept).grow(side[:, None], label, np.array([0, 0.5, 1]), 0, 1)
    assert set(np.diff(grown.leaf_start)) == {min(kept, 100)}
    expected = [[0, 99, 198], [1001, 1100, 1199]]
    found = grown.predict(np.array([[0], [1]], np.float32))
    np.testing.assert_allclose(found, expected, atol=20 if kept == 3 else 1e-9)


@pytest.mark.parametrize("inputs", [1, 4, 11])
def test_layer_is_a_matrix_product(inputs):
    rng = np.random.default_rng(0)
    weight, bias, values = (
        rng.normal(size=(5, inputs)),
        rng.normal(size=5),
        rng.random((inputs, 700)),
    )
    expected = np.maximum(weight @ values + bias[:, None], 0)
    np.testing.assert_allclose(Layer.of(weight, bias, True).apply(values), expected, atol=1e-5)

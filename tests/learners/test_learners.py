import json
from importlib.util import find_spec

import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import QuantileRegressor, Ridge

from cqrspark import SettingsError
from cqrspark.conformal.metrics import summarize
from cqrspark.conformal.rule import Rule
from cqrspark.learners import registry
from cqrspark.learners.bands import BandModel
from cqrspark.learners.interface import QuantileGrid, TrainingSet
from cqrspark.learners.linear import Linear
from cqrspark.settings import Settings
from cqrspark.storable import from_plain, to_plain
from cqrspark.transforms.label import LabelTransform
from cqrspark.transforms.target import Target
from cqrspark.transforms.transform import Transforms
from cqrspark.workflows.splits.folds import Fold
from cqrspark.workflows.train.model import train_model
from cqrspark.workflows.train.preprocessing import Preprocessing

needs_torch = pytest.mark.skipif(not find_spec("torch"), reason="torch is not installed")
LEARNERS = [
    pytest.param("boosting", marks=pytest.mark.core),
    pytest.param("forest", marks=pytest.mark.core),
    pytest.param("linear", marks=pytest.mark.core),
    pytest.param("network", marks=needs_torch),
]
QUICK = {"forest": {"n_estimators": 40}, "network": {"max_epochs": 25}}
ORACLE_WIDTH = 2 * 1.645 * 1.2


def table(rows, seed=0, unit=1.0):
    """A number with gaps, a category, a huge constant offset, and noise that grows."""
    rng = np.random.default_rng(seed)
    size, city = rng.random(rows), rng.integers(0, 3, rows)
    gappy = np.where(rng.random(rows) < 0.3, np.nan, rng.normal(size=rows))
    label = 10 * size + np.array([0, 8, 3])[city] + (0.2 + 2 * size) * rng.normal(size=rows)
    features = np.column_stack([1e9 + size, city, gappy])
    return TrainingSet(features, unit * label, np.array([0, 3, 0]))


def fitted(learner, data, tune="score", params=None, coverage=(0.9,)):
    params = QUICK.get(learner, {}) if params is None else params
    settings = Settings(learner=learner, learner_params=params, coverage=coverage, tune=tune)
    # The learner is the subject, so the label is its target and no other transform applies.
    transforms = {Fold(): Transforms([LabelTransform(Target())])}
    trained = train_model(data, Preprocessing(settings, None, None, transforms, Rule()))
    return trained.tuned(Rule())[0], trained


def measured(model, make=table):
    calibration, test = make(4000, 1), make(4000, 2)
    rule, corrections = Rule().calibrate(
        model.bands(calibration.features), calibration.label, [0.9]
    )
    _, lower, upper, _ = rule.intervals(model.bands(test.features), corrections)
    return summarize(lower[0], upper[0], test.label, 0.9)


@pytest.mark.parametrize("learner", LEARNERS)
def test_learner_nears_the_oracle_and_survives_storage(learner):
    model, _ = fitted(learner, table(2500))
    result = measured(model)
    assert result["coverage"] == pytest.approx(0.9, abs=0.025)
    assert result["width"] < (1.25 if learner == "forest" else 1.1) * ORACLE_WIDTH

    probes = table(700, 3).features
    probes[:3] = [[np.nan] * 3, [1e300, np.nan, -1e300], [-1e300, 2, 0]]
    whole = np.array(model.bands(probes))
    assert np.isfinite(whole).all()
    restored = from_plain(json.loads(json.dumps(to_plain(model))), BandModel)
    in_pieces = [np.array(restored.bands(part)) for part in np.split(probes, [1, 1, 18, 533])]
    np.testing.assert_array_equal(np.concatenate(in_pieces, axis=2), whole)


@pytest.mark.parametrize("learner", LEARNERS)
def test_bands_scale_with_the_label(learner):
    probes = table(50, 1).features
    plain = np.array(fitted(learner, table(200))[0].bands(probes))
    for unit in (1e6, 1e-9):
        scaled = np.array(fitted(learner, table(200, unit=unit))[0].bands(probes))
        np.testing.assert_allclose(scaled / unit, plain, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("learner", [*LEARNERS, "auto"])
@pytest.mark.parametrize("rows", [10, 60])
def test_constant_label_and_constant_features(learner, rows):
    data = TrainingSet(np.ones((rows, 2)), np.full(rows, 5.0), np.zeros(2, int))
    params = QUICK if learner == "auto" else None
    assert (np.array(fitted(learner, data, params=params)[0].bands(np.eye(2))) == 5).all()


def test_linear_agrees_with_an_exact_solver():
    rng = np.random.default_rng(0)
    features = rng.random((3000, 3))
    label = features @ [1, -2, 0] + (0.5 + features[:, 0]) * rng.normal(size=3000)
    levels = np.array([0.1, 0.5, 0.9])
    fit = Linear().train(
        TrainingSet(features, label, np.zeros(3, int)), QuantileGrid(levels, levels)
    )
    for level, ours in zip(levels, fit.predictor.predict(features).T, strict=True):
        exact = QuantileRegressor(quantile=level, alpha=0).fit(features, label).predict(features)
        assert np.abs(ours - exact).mean() < 0.03


def skewed(rows, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.random((rows, 1))
    return TrainingSet(features, features[:, 0] + rng.exponential(size=rows), np.zeros(1, int))


def test_tuning_for_width_finds_unequal_tails():
    equal, narrow = (fitted("linear", skewed(5000), tune)[0] for tune in ("none", "width"))
    assert equal.windows[0].description == "quantiles 0.05 and 0.95"
    assert measured(equal, skewed)["width"] == pytest.approx(np.log(19), rel=0.07)
    assert measured(narrow, skewed)["width"] == pytest.approx(np.log(10), rel=0.07)


def test_tuning_for_coverage_follows_the_papers_rule():
    model, _ = fitted("linear", table(5000), "coverage")
    test = table(5000, 1)
    low, _, high = model.bands(test.features)
    assert ((low <= test.label) & (test.label <= high)).mean() == pytest.approx(0.8, abs=0.03)


class Constant:
    fits = 0

    def fit(self, features, label, levels):
        Constant.fits += 1
        assert np.isfinite(features).all()
        fitted = Constant()
        fitted.quantiles = np.quantile(label, levels)
        return fitted

    def predict(self, features):
        return np.tile(self.quantiles, (len(features), 1))


@pytest.mark.parametrize(("tune", "fits"), [("none", 1), ("score", 2), ("width", 2)])
def test_tuning_never_refits_for_a_candidate(tune, fits):
    Constant.fits = 0
    model, _ = fitted(Constant(), table(10_000), tune, {})
    assert Constant.fits == fits
    assert measured(model)["coverage"] == pytest.approx(0.9, abs=0.025)


def test_scikit_learn_regressor_is_adapted():
    regressor = HistGradientBoostingRegressor(loss="quantile", max_iter=60, max_depth=3)
    assert measured(fitted(regressor, table(2000), "none", {})[0])["width"] < 1.4 * ORACLE_WIDTH
    with pytest.raises(SettingsError, match="not set up to fit a quantile"):
        fitted(Ridge(), table(50), "none", {})


def test_auto_works_without_torch_and_says_why_it_chose(monkeypatch):
    monkeypatch.setattr(registry, "find_spec", lambda name: None)
    model, trained = fitted("auto", table(1500), params={"forest": QUICK["forest"]})
    notes = trained.learned.notes
    assert notes["skipped"] == {"network": "torch is not installed"}
    objective = notes["held_out_objective"]
    assert len(objective) == 7
    assert "+".join(notes["chosen"]) == min(objective, key=objective.get)
    assert measured(model)["width"] < 1.1 * ORACLE_WIDTH


def test_forest_size_is_capped_by_its_settings():
    params = {"n_estimators": 5, "max_leaf_nodes": 32, "max_samples_leaf": 2}
    sizes = [
        len(json.dumps(to_plain(fitted("forest", table(n), "none", params)[0])))
        for n in (1000, 30_000)
    ]
    assert sizes[1] < 1.2 * sizes[0]


def test_rows_with_one_key_share_a_fold():
    keys = np.random.default_rng(0).integers(0, 40, 500)
    folds = TrainingSet(np.zeros((500, 1)), np.zeros(500), np.zeros(1), keys).folds()
    assert len(set(zip(keys, folds, strict=True))) == 40
    assert set(folds) == set(range(5))

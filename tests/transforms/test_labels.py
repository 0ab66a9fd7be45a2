"""Labels as lakes hold them: counts, prices and a few wild ones. The ideal width is 3.3."""

import numpy as np
import pandas as pd
import pytest

from cqrspark.conformal.forecast import Band
from cqrspark.conformal.rule import Rule
from tests.tables import covered
from tests.training import train_and_judge


def counts(rows):
    rng = np.random.default_rng(0)
    kind = rng.integers(0, 3, rows)
    return pd.DataFrame({"kind": kind, "label": rng.poisson(1 + 3 * kind)})


@pytest.mark.parametrize("rows", [11_000, 40_000])
@pytest.mark.parametrize("form", [int, "kind {}".format])
def test_a_table_of_categories_alone(rows, form):
    table = counts(rows)
    _, fresh = train_and_judge(table.assign(kind=table["kind"].map(form)))
    ends = fresh.groupby("kind")[["lower_90", "upper_90"]].mean()
    np.testing.assert_allclose(ends, [[0, 3], [1, 8], [3, 12]], atol=1.01)
    assert covered(fresh) > 0.88


def test_labels_that_are_never_negative_get_no_negative_bound_unless_asked():
    rng = np.random.default_rng(0)
    x = rng.random(5000)
    counts = pd.DataFrame({"x": x, "label": rng.poisson(3 * x**2)})
    # No bound needs to pass a zero that many labels share, so only untied ones show the choice.
    amounts = counts.assign(label=counts["label"] + rng.random(5000))
    for rows in (counts, amounts):
        _, floored = train_and_judge(rows, learner="linear")
        assert floored["lower_90"].min() == 0 and covered(floored) > 0.88
    _, free = train_and_judge(amounts, learner="linear", bounds=(-np.inf, None))
    assert free["lower_90"].min() < 0


@pytest.mark.parametrize("negatives", [0, 1, 2, 3])
def test_the_floor_keeps_the_guarantee_exact(negatives):
    """Each of 20 rows in turn is the new one. The negative labels lie well inside their bands."""
    label, covered_rows, floors = (
        np.append([-0.1] * negatives, np.arange(2, 22 - negatives)),
        0,
        set(),
    )
    for new in range(20):
        rule, corrections = Rule(lowest=0.0, never_negative=True).calibrate(
            Band(*np.zeros((3, 1, 19))), np.delete(label, new), [0.8]
        )
        _, lower, upper, _ = rule.intervals(Band(*np.zeros((3, 1, 1))), corrections)
        covered_rows += (lower <= label[new] <= upper).item()
        floors.add(rule.lowest)
    assert 16 <= covered_rows <= 17
    assert floors == [{0}, {0, -np.inf}, {-np.inf}, {-np.inf}][negatives]


def noisy_line(rows):
    rng = np.random.default_rng(0)
    x = rng.random((rows, 2))
    label = 10 * x[:, 0] + rng.normal(size=rows)
    return pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "label": label})


@pytest.mark.parametrize("learner", ["boosting", "forest", "linear", "network"])
def test_a_few_wild_labels_widen_nothing(learner, caplog):
    if learner == "network":
        pytest.importorskip("torch")
    rows = noisy_line(7000)
    rows.loc[[5, 900, 2000], "label"] = [999999, 999999, -99999]
    params = {"members": 1} if learner == "network" else None
    _, fresh = train_and_judge(rows, learner=learner, learner_params=params)
    assert fresh["width"].mean() < 4
    assert covered(fresh) == pytest.approx(0.9, abs=0.035)
    assert "3 wild labels, such as -99999, 999999," in caplog.text


def test_far_labels_that_a_feature_explains_are_not_wild(caplog):
    rows = noisy_line(9000)
    rows["label"] += 5000 * (rows["b"] > 0.99)
    _, fresh = train_and_judge(rows)
    assert "wild" not in caplog.text
    assert fresh["prediction"][fresh["b"] > 0.993].median() == pytest.approx(5005, rel=0.05)


@pytest.mark.parametrize("method", ["cqr", "cqr-r"])
def test_errors_in_proportion_to_the_price(method):
    rows = noisy_line(8000)
    logs = rows.assign(
        label=5 * rows["a"]
        + np.sin(6 * rows["b"])
        + 0.2 * np.random.default_rng(1).normal(size=8000)
    )
    _, prices = train_and_judge(logs.assign(label=np.exp(logs["label"] + 3)), method=method)
    _, by_hand = train_and_judge(logs, method=method)
    cheap = by_hand["prediction"] < by_hand["prediction"].quantile(0.2)
    widths = np.exp(by_hand["upper_90"] + 3) - np.exp(by_hand["lower_90"] + 3)
    assert prices["width"][cheap].mean() < 1.05 * widths[cheap].mean()
    assert covered(prices[cheap]) > 0.85

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cqrspark.errors import SourceChangedError
from cqrspark.spark.aggregates import run
from cqrspark.spark.selection.ranks import SearchLimits, select_ranks
from tests.servers import counted_jobs
from tests.tables import frame

pytestmark = pytest.mark.core

SHAPES = {
    "smooth": lambda rng, n: rng.normal(size=n),
    "mostly tied": lambda rng, n: np.where(rng.random(n) < 0.95, 0.25, rng.normal(size=n)),
    "all equal": lambda rng, n: np.full(n, -3.0),
    "skewed": lambda rng, n: rng.choice([-1, 1], n) * 10.0 ** rng.uniform(-300, 300, n),
    "zeros": lambda rng, n: rng.choice([-0.0, 0.0, 5e-324, -5e-324, np.inf, -np.inf], n),
}
# Without a margin most brackets miss, and a small limit forces several rounds.
EFFORTS = [SearchLimits(), SearchLimits(most_values=150), SearchLimits(most_values=150, margin=0.0)]


def selected(*arguments):
    return run(select_ranks(*arguments))


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=4)
@given(data=st.data(), seed=st.integers(0, 10**6))
def test_selection_equals_a_sort(spark, shape, data, seed):
    rng = np.random.default_rng(seed)
    rows, count = data.draw(st.sampled_from([(2500, 1), (2500, 4), (3, 1), (40, 9)]))
    values = {name: SHAPES[shape](rng, rows) for name in "ab"}
    group = np.minimum(rng.geometric(0.5, rows), count)
    names, sizes = np.unique(group, return_counts=True)
    ranks = np.array([rng.integers(1, sizes + 1), rng.choice([1, sizes.max()], len(sizes))])
    found = selected(
        frame(spark, {**values, "g": group}, partitions=5),
        ["a", "b"],
        ranks,
        sizes,
        ("g", pa.array(names)) if count > 1 else None,
        data.draw(st.sampled_from(EFFORTS[::-1])),
    )
    for column, answers, wanted in zip("ab", found, ranks, strict=True):
        ordered = [[*np.sort(values[column][group == name]), *[np.nan] * rows] for name in names]
        np.testing.assert_array_equal(
            answers, [o[k - 1] for o, k in zip(ordered, wanted, strict=True)]
        )


def test_missed_brackets_are_repaired(spark):
    values = np.random.default_rng(0).permutation(5000).astype(float)
    ranks = np.array([[1], [777], [2500], [4501], [5000]])
    found = selected(
        frame(spark, {"v": values}), ["v"] * 5, ranks, np.array([5000]), None, EFFORTS[2]
    )
    np.testing.assert_array_equal(found, ranks - 1)


@pytest.mark.usefixtures("default_planner")
def test_passes_do_not_grow_with_the_number_of_ranks(spark):
    rows, jobs_taken = spark.range(600_000, numPartitions=4).selectExpr("double(id) v"), []
    for count in (1, 6):
        ranks = 500_000 + np.arange(count)[:, None] * 10_000
        with counted_jobs(spark) as jobs:
            found = selected(rows, ["v"] * count, ranks, np.array([600_000]))
        np.testing.assert_array_equal(found, ranks - 1)
        jobs_taken.append(len(jobs))
    assert jobs_taken == [5, 5]  # two passes and a count beside the second, and two reduce jobs


@pytest.mark.usefixtures("default_planner")
def test_many_small_groups_take_two_passes(spark):
    groups, size = 300, 400
    # Each value occurs once, in a scattered order.
    value = f"id * 7919 % {groups * size}"
    rows = spark.range(groups * size, numPartitions=4).selectExpr(
        f"double({value}) v", f"{value} % {groups} g"
    )
    sizes, names = np.full(groups, size), ("g", pa.array(range(groups)))
    ranks = np.full((2, groups), [[361], [40]])
    with counted_jobs(spark) as jobs:
        found = selected(rows, ["v", "v"], ranks, sizes, names, SearchLimits(most_values=1000))
    np.testing.assert_array_equal(found, (ranks - 1) * groups + np.arange(groups))
    assert len(jobs) == 7  # as above, the first rows, and a broadcast


@pytest.mark.connect
@pytest.mark.parametrize("shape", ["smooth", "mostly tied", "zeros"])
def test_shared_cuts_are_exact_where_groups_differ(spark, shape):
    rng, groups, size = np.random.default_rng(0), 30, 300
    # The rows come group by group, so the first ones mislead.
    values = SHAPES[shape](rng, groups * size).reshape(groups, size)
    values[groups // 2 :] += np.linspace(-4, 4, groups // 2)[:, None]
    names = [f"g{i}" for i in range(groups)]
    rows = frame(spark, {"v": values.ravel(), "g": np.repeat(names, size)})
    ranks = np.array([rng.integers(1, size + 1, groups), [271] * groups, [size + 1] * groups])
    sizes, effort = np.full(groups, size), SearchLimits(most_values=1000)
    found = selected(rows, ["v"] * 3, ranks, sizes, ("g", pa.array(names)), effort)
    ordered = np.column_stack([np.sort(values), np.full(groups, np.nan)])
    np.testing.assert_array_equal(found, ordered[np.arange(groups), ranks - 1])


@pytest.mark.parametrize("effort", EFFORTS[:2])
@pytest.mark.parametrize("rows", [0, 999])
def test_rows_that_changed_since_they_were_counted_are_noticed(spark, effort, rows):
    values = spark.range(rows).selectExpr("double(id) v")
    with pytest.raises(SourceChangedError):
        selected(values, ["v"], np.array([[900]]), np.array([1000]), None, effort)

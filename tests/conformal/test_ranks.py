from fractions import Fraction
from math import comb

import pytest

from cqrspark.conformal.ranks import conformal_rank, exact, level_name, rows_needed

pytestmark = pytest.mark.core


@pytest.mark.parametrize(
    ("rows", "level", "rank"), [(9, 0.9, 9), (10, 0.9, 10), (74, 0.68, 51), (149, 0.82, 123)]
)
def test_rank_uses_the_typed_decimal(rows, level, rank):
    assert conformal_rank(rows, exact(level)) == rank


@pytest.mark.parametrize("rows", [29, 30, 61, 99, 250])
@pytest.mark.parametrize(("level", "confidence"), [(0.9, 0.95), (0.5, 0.99), (0.8, 0.7)])
def test_confident_rank_is_the_least_by_exact_binomial_sums(rows, level, confidence):
    p, cdf, rank = exact(level), Fraction(0), 0
    while cdf < exact(confidence):
        cdf += comb(rows, rank) * p**rank * (1 - p) ** (rows - rank)
        rank += 1
    assert conformal_rank(rows, p, confidence) == rank


@pytest.mark.parametrize(
    ("level", "confidence", "rows"), [(0.9, None, 9), (0.95, None, 19), (0.9, 0.95, 29)]
)
def test_rows_needed(level, confidence, rows):
    assert rows_needed(exact(level), confidence) == rows


def test_level_names():
    assert [level_name(level) for level in (0.9, 0.975, 0.07, 0.5)] == ["90", "97_5", "7", "50"]

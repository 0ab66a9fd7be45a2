"""The one way from scores to corrections, for fits, recalibrations and every kind of output."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.ecdf import WeightedEcdf
from cqrspark.conformal.evidence import wilson_interval
from cqrspark.conformal.guarantee import Guarantee
from cqrspark.conformal.ranks import tail_level
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scored_rows import Counts, ScoredRows
from cqrspark.spark.deferred import Deferred, together
from cqrspark.warning import warn

# A smaller loss of coverage than this is not worth a warning.
_NOTABLE_SHORTFALL = 0.01
# With an effective sample size under this, coverage at 90% strays by three points or more.
_FEW_ROWS = 100


async def correct(
    scores: ScoredRows,
    names: np.ndarray,
    rule: Rule,
    guarantee: Guarantee,
    working_levels: Sequence[float] | None = None,
    warns: bool = True,
) -> Calibration:
    """Select the scores at the guarantee's ranks: for all rows together, and for each group.

    Args:
        scores: The calibration rows.
        names: Their columns that hold the scores, as (variants, tails, levels).
        rule: The rule that the scores were made by.
        guarantee: What the corrections are to promise.
        working_levels: The levels as adaptation has moved them. By default they are the nominal.
        warns: False for further scores of the same rows. Flat bands, labels outside the bounds
            and shared keys concern the intervals, which have warned of them.
    """
    levels = tuple(working_levels or guarantee.coverage)
    # The groups' scores are sought as soon as the rows are counted, which may have happened before.
    of_groups = Deferred(_group_scores(scores, names, rule, guarantee, levels))
    correcting = _corrected(scores, names, rule, guarantee, levels, warns, of_groups)
    calibration, _ = await together(correcting, of_groups)
    return calibration


async def _group_scores(
    scores: ScoredRows, names: np.ndarray, rule: Rule, guarantee: Guarantee, levels: Sequence[float]
) -> np.ndarray | None:
    """The scores at each group's ranks, or None if no group has a rank of its own."""
    counts = await scores.counts()
    if guarantee.is_weighted or not len(counts.groups):
        return None
    ranks = guarantee.ranks(counts.rows, counts.independent, levels)
    _, ranks = rule.given(counts.negative, ranks, counts.rows)
    has_own = (ranks <= counts.rows)[:, 1:]
    return await scores.select(names, ranks[:, 1:], by_group=True) if has_own.any() else None


async def _corrected(
    scores: ScoredRows,
    names: np.ndarray,
    rule: Rule,
    guarantee: Guarantee,
    levels: tuple[float, ...],
    warns: bool,
    of_groups: Deferred[np.ndarray | None],
) -> Calibration:
    # The pooled ranks follow from the split, so they are sought in the query that counts the rows.
    expected = guarantee.ranks(np.array([scores.rows]), np.array([scores.independent]), levels)
    selecting = None if guarantee.is_weighted else scores.select(names, expected, by_group=False)
    counts, found = await together(scores.counts(), selecting)
    counts = counts if warns else replace(counts, flat=0, outside=0, keys_recur=True)
    ranks = guarantee.ranks(counts.rows, counts.independent, levels)
    rule, ranks = rule.given(counts.negative, ranks, counts.rows)

    has_own, by_weight = (ranks <= counts.rows)[:, 1:], None
    kept = np.append(True, has_own.any(axis=0))
    if guarantee.is_weighted:
        found, by_weight = await _weighted(scores, names, counts, rule, levels, kept)
        found[..., 1:] = np.where(has_own[:, kept[1:]], found[..., 1:], np.nan)
    elif (ranks[:, :1] != expected).any():  # A lone negative label has cost a rank.
        found = await scores.select(names, ranks[:, :1], by_group=False)
    settled, corrections = rule.settle(found, counts.flat > 0)

    # A group that is too small takes the pooled correction, whose coverage of it is measured.
    variants, pooled = len(corrections), corrections[0, :, :, 0]
    measuring = None if has_own.all() else scores.covered_by_group(names[-variants], pooled)
    own, covered = await together(of_groups, measuring)
    if own is not None:
        corrections = np.concatenate([corrections, own[-variants:, :, :, kept[1:]]], axis=-1)
    pooled_covered = None
    if covered is not None:
        pooled_covered = np.where(has_own, 0, covered).sum(axis=1, dtype=np.int64)

    calibration = Calibration(
        settled,
        corrections.copy(),
        counts.rows[kept],
        tuple(counts.groups[kept[1:]]),
        levels,
        independent=counts.independent[kept] if guarantee.counts_keys or by_weight else None,
        pooled_covered=pooled_covered,
        outside=counts.outside or None,
        by_weight=by_weight and by_weight[-corrections[..., 0].size :],
    )
    for text in (*_row_warnings(rule, counts), *_coverage_warnings(calibration, guarantee, counts)):
        warn(text, raised=True)
    return calibration


async def kept_ecdf(
    scores: ScoredRows, name: str, level: float | None, kept: np.ndarray
) -> WeightedEcdf:
    """One column's distribution function for all rows together, and then for some groups.

    Args:
        level: As for `EcdfGrid`.
        kept: (1 + groups,), true for all rows together and for each group that is wanted.
    """
    has_groups = kept[1:].any()
    wanted = (False, True) if has_groups else (False,)
    parts = await together(*(scores.ecdf(name, level, by_group) for by_group in wanted))
    return WeightedEcdf.joined(parts, kept if has_groups else kept[:1])


async def _weighted(
    scores: ScoredRows,
    names: np.ndarray,
    counts: Counts,
    rule: Rule,
    levels: Sequence[float],
    kept: np.ndarray,
) -> tuple[np.ndarray, tuple[WeightedEcdf, ...]]:
    """Weighted conformal prediction (Tibshirani et al. 2019).

    Returns the corrections of a row of mean weight, and for each score the distribution function
    from which a row of any other weight gets its own.
    """
    tails = [float(tail_level(level, rule.symmetric)) for level in levels]
    pairs = zip(names.flat, cycle(tails))
    ecdfs = await together(*(kept_ecdf(scores, name, tail, kept) for name, tail in pairs))
    if rule.never_negative and counts.negative == 1:  # See `Rule.given`.
        for i, ecdf in enumerate(ecdfs):
            reached = ecdf.reached - counts.negative_weight
            reached[ecdf.starts[1:] - 1] = ecdf.totals
            ecdfs[i] = replace(ecdf, reached=reached)
    cells, rows = np.arange(kept.sum()), counts.rows[kept]
    found = [
        ecdf.quantile(cells, level * (1 - 1e-12) * (1 + 1 / rows))
        for ecdf, level in zip(ecdfs, cycle(tails))
    ]
    return np.reshape(found, (*rule.shape, len(levels), -1)), tuple(ecdfs)


def _row_warnings(rule: Rule, counts: Counts) -> Iterator[str]:
    rows, falls_back = counts.rows[0], rule.shape[0] == 2
    if counts.flat > (0 if falls_back else rows / 100):
        yield (
            f"{counts.flat:,} of {rows:,} calibration rows have zero-width bands, which "
            f"{rule.method} has to divide by. That makes cqr the better method here"
            + (", and this model uses it." if falls_back else ": set method='cqr'.")
        )
    if counts.negative and rule.never_negative:
        yield (
            f"{counts.negative:,} of {rows:,} calibration labels are negative, and no training "
            "label was. Bounds may now be negative too: if those labels are mistakes, mend them."
        )
    if counts.outside:
        yield (
            f"{counts.outside:,} of {rows:,} calibration labels lie outside bounds. No interval "
            "can cover such rows, so coverage may fall short. Widen bounds or mend the labels."
        )


def _coverage_warnings(
    calibration: Calibration, guarantee: Guarantee, counts: Counts
) -> Iterator[str]:
    level, rows, effective = guarantee.coverage[-1], calibration.rows, calibration.effective_rows
    pooled = calibration.pooled_rows(-1)
    if pooled and calibration.pooled_covered is not None:
        covered = calibration.pooled_covered[-1]
        if wilson_interval(covered, np.array(pooled))[1] < level - _NOTABLE_SHORTFALL:
            yield (
                f"{pooled:,} of {rows[0]:,} calibration rows are in groups too small for their own "
                f"correction, and the pooled one covers {covered / pooled:.1%} of those, not "
                f"{level:.1%}. Use more rows, or coarser group_cols."
            )
    # A rank allows for one new row, and a new key is many.
    shares = np.append(pooled, rows[1:] * calibration.has_own(-1)) / rows[0]
    shortfall = level * shares @ (1 / (effective + 1) - 1 / (rows + 1))
    if guarantee.is_weighted and effective[0] < _FEW_ROWS and effective[0] < rows[0] / 2:
        yield (
            f"With their weights, the {rows[0]:,} calibration rows are worth {effective[0]:,}. "
            "Coverage may stray far from its level, and heavy rows get no bounds. Cap the weights, "
            "or use more rows."
        )
    is_excused = guarantee.confidence or counts.keys_recur or not guarantee.counts_keys
    if shortfall > _NOTABLE_SHORTFALL and not is_excused:
        yield (
            f"The {rows[0]:,} calibration rows are worth {effective[0]:,} independent ones, since "
            f"they share keys. New keys may be covered up to {shortfall:.1%} less than asked, on "
            "average. See coverage_range(), and use more keys or set confidence."
        )

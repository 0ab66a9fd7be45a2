"""Which scores become a model's corrections, and at what levels. Needs no Spark."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Protocol

import numpy as np

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.ecdf import WeightedEcdf
from cqrspark.conformal.evidence import wilson_interval
from cqrspark.conformal.ranks import tail_level
from cqrspark.conformal.rule import Rule
from cqrspark.settings import Settings
from cqrspark.warning import warn

_NOTABLE_SHORTFALL, _FEW_ROWS = 0.01, 100


@dataclass(frozen=True)
class Counts:
    rows: np.ndarray  # all calibration rows together, then each group
    independent: np.ndarray  # what those are worth
    groups: np.ndarray  # as text
    flat: int
    outside: int
    keys_recur: bool = False  # so no new key has to be covered
    negative: int = 0  # labels
    negative_weight: float = 0.0  # theirs, with weights


class ConformityScores(Protocol):
    """The calibration rows' scores, wherever they are held, in the layout of `Rule.conformity`."""

    def select(self, ranks: np.ndarray, by_group: bool) -> np.ndarray:
        """(variants, tails, levels, groups) from ranks (levels, groups); NaN past the last row."""

    def steps(self, levels: Sequence[float | None], by_group: bool) -> list[WeightedEcdf]:
        """For each score in turn, with the rows' weights. `levels` are as for `EcdfGrid`."""

    def covered(self, variant: int, corrections: np.ndarray) -> np.ndarray:
        """(levels, groups): the rows whose scores are within corrections (tails, levels)."""

    def within(self, calibration: Calibration) -> np.ndarray:
        """For each level, how many rows a calibration covers."""


def correct(
    scores: ConformityScores,
    counts: Counts,
    rule: Rule,
    settings: Settings,
    levels: Sequence[float],
) -> Calibration:
    """`levels` are the working coverage levels."""
    ranks = np.array(
        [
            working_ranks(settings, counts.rows, counts.independent, nominal, working)
            for nominal, working in zip(settings.coverage, levels, strict=True)
        ]
    )
    rule, ranks = rule.given(counts.negative, ranks, counts.rows)
    has_own, pooled_covered, by_weight = (ranks <= counts.rows)[:, 1:], None, None
    kept = np.concatenate([[True], has_own.any(axis=0)])
    if settings.weight_col:
        found, by_weight = _weighted(scores, counts, rule, levels, kept)
        found[..., 1:] = np.where(has_own[:, kept[1:]], found[..., 1:], np.nan)
    else:
        found = scores.select(ranks[:, :1], by_group=False)
        if has_own.any():
            own = scores.select(ranks[:, 1:], by_group=True)[..., kept[1:]]
            found = np.concatenate([found, own], axis=-1)
    settled, corrections = rule.settle(found, counts.flat > 0)
    if not has_own.all():
        covered = scores.covered(len(found) - len(corrections), corrections[0, :, :, 0])
        pooled_covered = np.where(has_own, 0, covered).sum(axis=1, dtype=np.int64)
    calibration = Calibration(
        settled,
        corrections.copy(),
        counts.rows[kept],
        tuple(counts.groups[kept[1:]]),
        tuple(levels),
        independent=counts.independent[kept] if settings.counted_keys or by_weight else None,
        pooled_covered=pooled_covered,
        outside=counts.outside or None,
        by_weight=by_weight and by_weight[-corrections[..., 0].size :],
    )
    for doubt in (*_row_doubts(rule, counts), *_coverage_doubts(calibration, settings, counts)):
        warn(doubt, raised=True)
    return calibration


def kept_steps(
    scores: ConformityScores, levels: Sequence[float | None], kept: np.ndarray
) -> list[WeightedEcdf]:
    """For each score: the steps of the pooled rows, and then those of the groups that are kept."""
    parts = [scores.steps(levels, by_group) for by_group in (False, True)[: 1 + kept[1:].any()]]
    wanted = kept if len(parts) > 1 else kept[:1]
    return [WeightedEcdf.joined(each, wanted) for each in zip(*parts, strict=True)]


def _weighted(
    scores: ConformityScores, counts: Counts, rule: Rule, levels: Sequence[float], kept: np.ndarray
) -> tuple[np.ndarray, tuple[WeightedEcdf, ...]]:
    """Weighted conformal prediction (Tibshirani et al. 2019), first for rows of mean weight."""
    tails = [float(tail_level(level, rule.symmetric)) for level in levels]
    every = kept_steps(scores, tails, kept)
    if rule.never_negative and counts.negative == 1:  # see `Rule.given`
        for i, steps in enumerate(every):
            reached = steps.reached - counts.negative_weight
            reached[steps.starts[1:] - 1] = steps.totals
            every[i] = replace(steps, reached=reached)
    cells, rows = np.arange(kept.sum()), counts.rows[kept]
    found = [
        steps.quantile(cells, level * (1 - 1e-12) * (1 + 1 / rows))
        for steps, level in zip(every, cycle(tails))
    ]
    return np.reshape(found, (*rule.shape, len(levels), -1)), tuple(every)


def working_ranks(
    settings: Settings, rows: np.ndarray, independent: np.ndarray, nominal: float, working: float
) -> np.ndarray:
    """Adaptation never takes a group's own correction away: at most it takes its largest score."""
    ranks = settings.rule.ranks(rows, independent, working, settings.confidence)
    if working <= nominal:
        return ranks
    is_served = settings.rule.ranks(rows, independent, nominal, settings.confidence) <= rows
    return np.where(is_served, np.minimum(ranks, rows), ranks)


def _row_doubts(rule: Rule, counts: Counts) -> Iterator[str]:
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


def _coverage_doubts(calibration: Calibration, settings: Settings, counts: Counts) -> Iterator[str]:
    level, rows, worth = settings.coverage[-1], calibration.rows, calibration.worth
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
    shortfall = level * shares @ (1 / (worth + 1) - 1 / (rows + 1))
    if settings.weight_col and worth[0] < _FEW_ROWS and worth[0] < rows[0] / 2:
        yield (
            f"With their weights, the {rows[0]:,} calibration rows are worth {worth[0]:,}. "
            "Coverage may stray far from its level, and heavy rows get no bounds. Cap the weights, "
            "or use more rows."
        )
    is_excused = settings.confidence or counts.keys_recur or not settings.counted_keys
    if shortfall > _NOTABLE_SHORTFALL and not is_excused:
        yield (
            f"The {rows[0]:,} calibration rows are worth {worth[0]:,} independent ones, since they "
            f"share keys. New keys may be covered up to {shortfall:.1%} less than asked, on "
            "average. See coverage_range(), and use more keys or set confidence."
        )

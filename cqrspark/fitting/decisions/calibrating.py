"""Each decision is calibrated as intervals are: by groups, weights, confidence and adaptation."""

from dataclasses import replace
from typing import NamedTuple

from pyspark.sql import DataFrame

from cqrspark.conformal.adaptation import HALF_LIFE, AdaptedBatch, adapted, batch_weight
from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.corrections import correct
from cqrspark.conformal.distribution.in_spark import distribution_of, mixed
from cqrspark.conformal.distribution.ties import Ties
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.spark_scores import CachedScores
from cqrspark.conformal.totals.bundles import CalibratedTotals
from cqrspark.conformal.totals.in_spark import bundle_scores, rule_of_totals, sizes_in
from cqrspark.errors import DataError, SourceChangedError
from cqrspark.saved.decisions import Decisions
from cqrspark.settings import Settings
from cqrspark.warning import warn


class Adapting(NamedTuple):
    batch: AdaptedBatch
    step: float


def decide(
    scores: CachedScores,
    every: DataFrame,
    intervals: Calibration,
    settings: Settings,
    ties: Ties | None,
    before: Decisions | None = None,
    adapting: Adapting | None = None,
) -> Decisions | None:
    """`every` are all the table's rows, by which a bundle is known to be whole."""
    if not settings.needs_curve:
        return None
    before, sides, distribution, totals = before or Decisions(), {}, None, None
    # The rule matters only for its limit of zero, which may cost a lower bound one rank.
    rule = Rule(never_negative=intervals.rule.never_negative)
    counts = replace(
        scores.counts, flat=0, outside=0, keys_recur=True
    )  # those doubts are said once
    for side, own in settings.one_sided().items():
        places = replace(scores.of_figure(side, len(own.coverage)), counts=counts)
        own_rule = rule if side == "lower" else Rule()
        sides[side] = _calibrated(places, own_rule, own, getattr(before, side), adapting)
    if ties:
        distribution = distribution_of(scores, ties, settings)
        if adapting and before.distribution:
            weight = float(batch_weight(counts.rows[0], settings.coverage[-1]))
            share = 1 - 0.5 ** (weight / HALF_LIFE)
            distribution = mixed(before.distribution, distribution, share, intervals.groups)
            distribution = before.distribution if adapting.batch.covered is None else distribution
    if settings.total_cols:
        totals = _totals(
            scores, every, rule_of_totals(intervals.rule), settings, before.totals, adapting
        )
    return Decisions(sides.get("lower"), sides.get("upper"), distribution, totals)


def _totals(
    scores: CachedScores,
    every: DataFrame,
    rule: Rule,
    settings: Settings,
    before: CalibratedTotals | None,
    adapting: Adapting | None,
) -> CalibratedTotals:
    coarser = settings.key_cols if settings.key_cols == settings.counted_keys else None
    own = replace(settings, key_cols=coarser, total_cols=None)  # a bundle is one row now
    known, earlier = (before.togetherness, before.calibration) if before else (None, None)
    sizes = before.sizes if before else sizes_in(every)
    try:
        with bundle_scores(scores.frame, every, rule, settings, known, sizes) as (
            bundles,
            together,
        ):
            return CalibratedTotals(
                together, _calibrated(bundles, rule, own, earlier, adapting), sizes
            )
    except SourceChangedError:
        raise
    except DataError as too_few:
        if not before:
            raise
        warn(f"The totals keep their earlier corrections: {too_few}")
        return before


def _calibrated(
    scores: CachedScores,
    rule: Rule,
    settings: Settings,
    before: Calibration | None,
    adapting: Adapting | None,
) -> Calibration:
    if not (before and adapting):
        return correct(scores, scores.counts, rule, settings, settings.coverage)
    batch, step = adapting
    if batch.covered is not None:
        batch = batch._replace(covered=(scores.within(before) / scores.counts.rows[0]).tolist())
    return adapted(before, scores, scores.counts, rule, settings, batch, step)

"""How batches move a correction: a working level, and a median over the latest batches.

The level follows adaptive conformal inference (Gibbs and Candès 2021), with one step for a batch.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cqrspark.conformal.calibration import BatchMemory, Calibration
from cqrspark.conformal.corrections import correct
from cqrspark.conformal.evidence import lowest_acceptable, wilson_interval
from cqrspark.conformal.guarantee import Guarantee
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scored_rows import ScoredRows
from cqrspark.warning import warn

# Small batches say little. One that expects so many misses has half a very large one's weight.
_TELLING_MISSES = 20
# The coverage deficit is capped, so that a long bad spell does not widen the intervals for ever.
_MAX_DEFICIT = 0.5
# A batch's weight in the median halves once so many batches of full weight have followed it.
HALF_LIFE = 3.0
# At this age a batch has a 32nd of its weight left, and is forgotten.
_OLDEST = 5 * HALF_LIFE
# These bound a saved model's size. It remembers as many batches as hold `_MOST_CORRECTIONS`
# numbers, but at least three, which a median needs to ignore an odd one.
_FEWEST_BATCHES, _MOST_BATCHES, _MOST_CORRECTIONS = 3, 100, 2_000_000
# In the median, the corrections from before the first batch weigh as much as so many batches. A
# backtest's weigh more than those of one calibration set, since they rest on several windows.
_BACKTEST, _ONE_SET = 2.0, 0.5


def batch_weight(rows: ArrayLike, level: float) -> np.ndarray:
    """A batch's weight from its number of rows: near 0 for a few, and near 1 for very many."""
    return np.divide(rows, np.add(rows, _TELLING_MISSES / (1 - level)))


def next_level(
    deficit: float, target: float, covered: float, step: float, only_upwards: bool = False
) -> tuple[float, float]:
    """Return the coverage deficit after a batch, and the working level that makes up for it.

    Each batch adds `step` times the coverage that it lacked. Summed over T batches, that gives
    mean(covered) >= target - deficit / (step * T). The level at most halves or doubles the misses,
    so one bad batch is made up for slowly. A surplus beyond that is forgotten, not spent later.

    Args:
        deficit: The deficit before the batch. A surplus is negative.
        target: The coverage level that the user asked for.
        covered: The share of the batch that the model covered.
        step: The share of the batch's shortfall that is added to the deficit.
        only_upwards: Whether to keep the working level from falling under the target.
    """
    misses = 1 - target
    least = 0.0 if only_upwards else -min(misses, target / 2)
    deficit = round(min(max(deficit + step * (target - covered), least), _MAX_DEFICIT), 9)
    return deficit, round(target + min(deficit, misses / 2), 12)


def ages(weights: np.ndarray) -> np.ndarray:
    """Each batch's age, which is the sum of the later batches' weights. The oldest comes first."""
    return np.cumsum(weights[::-1])[::-1] - weights


def weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted median along the first axis. It skips NaNs, and is NaN if all values are."""
    order = np.argsort(values, axis=0)
    reached = np.take_along_axis(np.where(np.isnan(values), 0, weights), order, 0).cumsum(axis=0)
    middle = (reached > reached[-1] / 2).argmax(axis=0)[None]
    return np.take_along_axis(values, np.take_along_axis(order, middle, 0), 0)[0]


class Adaptation(NamedTuple):
    """A batch of recent rows, as `adapt=True` takes it in.

    Attributes:
        name: The batch replaces any earlier one of this name.
        time: The time of its latest row, if the rows have times.
        step: The share of a shortfall in coverage that is made up.
        covered: For each level, the share of the batch that the model covered before. It is None
            for a batch that has moved the level once already.
        follows_backtest: Whether the corrections before the first batch are a backtest's.
    """

    name: str
    time: float | None
    step: float
    covered: Sequence[float] | None
    follows_backtest: bool = False

    async def measured(
        self, scores: ScoredRows, names: np.ndarray, before: Calibration
    ) -> "Adaptation":
        """The same batch for another output, with the shares that its calibration covered."""
        if self.covered is None:
            return self
        return self._replace(covered=(await scores.covered(names, before) / scores.rows).tolist())


async def adapted(
    scores: ScoredRows,
    names: np.ndarray,
    rule: Rule,
    guarantee: Guarantee,
    before: Calibration,
    batch: Adaptation,
    warns: bool = True,
) -> Calibration:
    """Move the working levels by a batch, and blend its own corrections with the earlier ones.

    `before` is the calibration so far. The other arguments are those of `corrections.correct`.
    """
    memory = before.memory or _first_memory(before, guarantee, batch.follows_backtest)
    levels = before.working_levels
    if batch.covered is not None:
        step = batch.step * float(batch_weight(scores.rows, guarantee.coverage[-1]))
        # A model with `confidence` covers more than its level on purpose, and has to keep that.
        moved = [
            next_level(deficit, target, covered, step, only_upwards=bool(guarantee.confidence))
            for deficit, target, covered in zip(
                memory.owed, guarantee.coverage, batch.covered, strict=True
            )
        ]
        deficits, levels = zip(*moved, strict=True)
        memory = replace(memory, owed=deficits)
    own = await correct(scores, names, rule, guarantee, levels, warns)
    groups = np.union1d(np.array(before.groups, object), np.array(own.groups, object))
    corrections, rows, effective = _spread(
        own.groups, groups, own.corrections, own.rows, own.effective_rows
    )
    if own.rule.score != before.rule.score:  # The earlier corrections are in another unit.
        return own

    old_corrections, old_rows, old_effective = _spread(
        before.groups, groups, memory.corrections, memory.rows, memory.worth
    )
    old_names = np.array(memory.names, object)
    others = old_names != batch.name

    def with_batch(old: np.ndarray, new: object) -> np.ndarray:
        """Append this batch's entry, and drop that of any earlier batch of its name."""
        return np.concatenate([old[others], np.array([new], old.dtype)])

    times = with_batch(memory.times, memory.times[-1] if batch.time is None else batch.time)
    sizes = with_batch(old_rows, rows)
    kept = _remembered(times, sizes[:, 0], corrections.size, guarantee)
    memory = BatchMemory(
        names=tuple(with_batch(old_names, batch.name)[kept]),
        times=times[kept],
        counts_as=with_batch(memory.counts_as, 1.0)[kept],
        corrections=with_batch(old_corrections, corrections)[kept],
        rows=sizes[kept],
        worth=with_batch(old_effective, effective)[kept],
        owed=memory.owed,
    )
    # The promise of `confidence` is about this batch's rows, so its own corrections are the least.
    blend = _blend(own, memory, groups, corrections if guarantee.confidence else None, guarantee)
    blend = replace(blend, rule=replace(own.rule, lowest=min(own.rule.lowest, before.rule.lowest)))
    return _measured(blend, await scores.covered(names, blend) / scores.rows, own, guarantee)


def with_deficit(refitted: Calibration, live: Calibration, guarantee: Guarantee) -> Calibration:
    """A new learner's calibration, whose next batches make up for what the `live` one has missed.

    Otherwise each refit would forget those misses, and the long-run coverage would fall short.
    """
    if not live.memory:
        return refitted
    memory = _first_memory(refitted, guarantee, refitted.measured is not None)
    return replace(refitted, memory=replace(memory, owed=live.memory.owed))


def _first_memory(before: Calibration, guarantee: Guarantee, follows_backtest: bool) -> BatchMemory:
    deficits = np.subtract(before.working_levels, guarantee.coverage).round(9)
    return BatchMemory(
        names=("",),
        times=np.array([-np.inf]),
        counts_as=np.array([_BACKTEST if follows_backtest else _ONE_SET]),
        corrections=before.corrections[None],
        rows=before.rows[None],
        worth=before.effective_rows[None],
        owed=tuple(deficits.tolist()),
    )


def _spread(old: Sequence[str], groups: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Widen each array's last axis from 1 + `old` groups to 1 + `groups`, with NaN or 0."""
    places = np.append(0, pd.Index(groups, dtype=object).get_indexer(old) + 1)
    wider = [
        np.full((*a.shape[:-1], 1 + len(groups)), np.nan if a.dtype == float else 0, a.dtype)
        for a in arrays
    ]
    for wide, array in zip(wider, arrays, strict=True):
        wide[..., places] = array
    return wider


def _remembered(times: np.ndarray, rows: np.ndarray, size: int, guarantee: Guarantee) -> np.ndarray:
    """The positions of the batches to keep, oldest first. Each has `size` corrections."""
    order = np.argsort(times, kind="stable")
    order = order[ages(batch_weight(rows[order], guarantee.coverage[-1])) < _OLDEST]
    return order[-min(max(_MOST_CORRECTIONS // size, _FEWEST_BATCHES), _MOST_BATCHES) :]


def _blend(
    own: Calibration,
    memory: BatchMemory,
    groups: np.ndarray,
    least: np.ndarray | None,
    guarantee: Guarantee,
) -> Calibration:
    """Give `own` the weighted median of the remembered corrections, but no less than `least`."""
    weights = batch_weight(memory.rows, guarantee.coverage[-1])
    weights *= (memory.counts_as * 0.5 ** (ages(weights[:, 0]) / HALF_LIFE))[:, None]
    corrections = weighted_median(memory.corrections, weights[:, None, None, None])
    corrections = corrections if least is None else np.fmax(corrections, least)
    has_own = ~np.isnan(corrections).all(axis=(0, 1, 2))
    corrections, weights = corrections[..., has_own], weights[:, has_own]
    memory = replace(
        memory,
        corrections=memory.corrections[..., has_own].copy(),
        rows=memory.rows[:, has_own].copy(),
        worth=memory.worth[:, has_own].copy(),
    )
    # A median of batches is about as sure as one of them. A forgotten group is left as pooled.
    rows, effective = (
        np.rint((sizes * weights).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300))
        .clip(1)
        .astype(np.int64)
        for sizes in (memory.rows, memory.worth)
    )
    extra = max(rows[1:].sum() - rows[0], 0)
    rows[0], effective[0] = rows[0] + extra, effective[0] + extra * (effective[0] == rows[0])
    return replace(
        own,
        corrections=corrections.copy(),
        rows=rows,
        groups=tuple(groups[has_own[1:]]),
        independent=None if own.independent is None else effective,
        pooled_covered=None,
        outside=own.outside and max(round(own.outside * rows[0] / own.rows[0]), 1),
        memory=memory,
        by_weight=None,
    )


def _measured(
    blend: Calibration, covered: np.ndarray, own: Calibration, guarantee: Guarantee
) -> Calibration:
    """Ranks do not say how earlier batches' corrections cover today's rows, so that is counted."""
    effective, level = own.effective_rows[0], guarantee.coverage[-1]
    if wilson_interval(covered[-1] * effective, effective)[1] < lowest_acceptable(level):
        warn(
            f"This batch is unlike the earlier ones: the adapted {level:.0%} intervals cover "
            f"{covered[-1]:.1%} of it. They will follow if more batches are like it. If you know "
            "that the change will last, recalibrate once without adapt.",
            raised=True,
        )
    # A correction that is one of these rows' scores covers that row for certain.
    certain = np.isin(blend.corrections[0], own.corrections[0]).sum(axis=(0, 2)) / own.rows[0]
    mean = np.maximum(
        np.minimum(covered - certain, covered * effective / (effective + 1)), 0.5 / effective
    )
    return replace(blend, measured=np.column_stack([mean, mean * (1 - mean) / (effective + 2)]))

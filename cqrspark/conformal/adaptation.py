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

_TELLING_MISSES = 20  # a batch that expects so many has half the weight of a very large one
_MOST_OWED = 0.5
HALF_LIFE = 3.0  # in batches of full weight


def batch_weight(rows: ArrayLike, level: float) -> np.ndarray:
    return np.divide(rows, np.add(rows, _TELLING_MISSES / (1 - level)))


def next_level(
    owed: float, target: float, covered: float, step: float, only_upwards: bool = False
) -> tuple[float, float]:
    """What is `owed` after a batch, and the working level that pays it off.

    Each batch adds `step` times the coverage that it lacked. Summed over T batches, that gives
    mean(covered) >= target - owed / (step * T). The level at most halves or doubles the misses, so
    one bad batch is made up for slowly. A surplus beyond that is forgotten, not spent later.
    """
    misses = 1 - target
    least = 0.0 if only_upwards else -min(misses, target / 2)
    owed = round(min(max(owed + step * (target - covered), least), _MOST_OWED), 9)
    return owed, round(target + min(owed, misses / 2), 12)


def ages(weights: np.ndarray) -> np.ndarray:
    """For batches in order of time: the weight of those that came later."""
    return np.cumsum(weights[::-1])[::-1] - weights


def weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the first axis, without the NaNs; NaN if there is nothing else."""
    order = np.argsort(values, axis=0)
    reached = np.take_along_axis(np.where(np.isnan(values), 0, weights), order, 0).cumsum(axis=0)
    middle = (reached > reached[-1] / 2).argmax(axis=0)[None]
    return np.take_along_axis(values, np.take_along_axis(order, middle, 0), 0)[0]


_FEWEST_BATCHES, _MOST_BATCHES, _MOST_CORRECTIONS = 3, 100, 2_000_000
_OLDEST = 5 * HALF_LIFE
# What the corrections before the first batch count as. A backtest has seen several windows.
_BACKTEST, _ONE_SET = 2.0, 0.5


class Adaptation(NamedTuple):
    """A batch of recent rows, as `adapt=True` takes it in.

    Attributes:
        name: It replaces an earlier batch of this name.
        time: That of its latest row, if it has times.
        step: The share of a shortfall that is made up.
        covered: For each level, the share of it that the model covered before. It is None for a
            batch that has moved the level once already.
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
    memory, levels = before.memory or _first_memory(before, guarantee, batch), before.working_levels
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
    corrections, rows, worth = _spread(
        own.groups, groups, own.corrections, own.rows, own.effective_rows
    )
    if own.rule.score != before.rule.score:  # the earlier corrections are in another unit
        return own
    earlier = _spread(before.groups, groups, memory.corrections, memory.rows, memory.worth)
    time = memory.times[-1] if batch.time is None else batch.time
    lists = (np.array(memory.names, object), memory.times, memory.counts_as, *earlier)
    others = lists[0] != batch.name
    joined = [
        np.concatenate([old[others], np.array([new], old.dtype)])
        for old, new in zip(lists, (batch.name, time, 1.0, corrections, rows, worth), strict=True)
    ]
    kept = _remembered(joined[1], joined[4][:, 0], corrections.size, guarantee)
    batch_names, *arrays = (each[kept] for each in joined)
    times, counts_as, remembered, sizes, worths = arrays
    memory = BatchMemory(
        tuple(batch_names), times, counts_as, remembered, sizes, worths, memory.owed
    )
    # The promise of `confidence` is about this batch's rows, so its own corrections are the least.
    blend = _blend(own, memory, groups, corrections if guarantee.confidence else None, guarantee)
    blend = replace(blend, rule=replace(own.rule, lowest=min(own.rule.lowest, before.rule.lowest)))
    return _measured(blend, await scores.covered(names, blend) / scores.rows, own, guarantee)


def _first_memory(before: Calibration, guarantee: Guarantee, batch: Adaptation) -> BatchMemory:
    owed = np.subtract(before.working_levels, guarantee.coverage).round(9)
    return BatchMemory(
        names=("",),
        times=np.array([-np.inf]),
        counts_as=np.array([_BACKTEST if batch.follows_backtest else _ONE_SET]),
        corrections=before.corrections[None],
        rows=before.rows[None],
        worth=before.effective_rows[None],
        owed=tuple(owed.tolist()),
    )


def _spread(old: Sequence[str], groups: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Arrays over the `old` groups, with NaN or 0 for the other `groups`."""
    places = np.append(0, pd.Index(groups, dtype=object).get_indexer(old) + 1)
    wider = [
        np.full((*a.shape[:-1], 1 + len(groups)), np.nan if a.dtype == float else 0, a.dtype)
        for a in arrays
    ]
    for wide, array in zip(wider, arrays, strict=True):
        wide[..., places] = array
    return wider


def _remembered(times: np.ndarray, rows: np.ndarray, size: int, guarantee: Guarantee) -> np.ndarray:
    """The batches to keep, in order of time. Each has `size` corrections."""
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
    rows, worth = (
        np.rint((sizes * weights).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300))
        .clip(1)
        .astype(np.int64)
        for sizes in (memory.rows, memory.worth)
    )
    extra = max(rows[1:].sum() - rows[0], 0)
    rows[0], worth[0] = rows[0] + extra, worth[0] + extra * (worth[0] == rows[0])
    return replace(
        own,
        corrections=corrections.copy(),
        rows=rows,
        groups=tuple(groups[has_own[1:]]),
        independent=None if own.independent is None else worth,
        pooled_covered=None,
        outside=own.outside and max(round(own.outside * rows[0] / own.rows[0]), 1),
        memory=memory,
        by_weight=None,
    )


def _measured(
    blend: Calibration, covered: np.ndarray, own: Calibration, guarantee: Guarantee
) -> Calibration:
    """Ranks do not say how earlier batches' corrections cover today's rows, so that is counted."""
    worth, level = own.effective_rows[0], guarantee.coverage[-1]
    if wilson_interval(covered[-1] * worth, worth)[1] < lowest_acceptable(level):
        warn(
            f"This batch is unlike the earlier ones: the adapted {level:.0%} intervals cover "
            f"{covered[-1]:.1%} of it. They will follow if more batches are like it. If you know "
            "that the change will last, recalibrate once without adapt.",
            raised=True,
        )
    # A correction that is one of these rows' scores covers that row for certain.
    certain = np.isin(blend.corrections[0], own.corrections[0]).sum(axis=(0, 2)) / own.rows[0]
    mean = np.maximum(np.minimum(covered - certain, covered * worth / (worth + 1)), 0.5 / worth)
    return replace(blend, measured=np.column_stack([mean, mean * (1 - mean) / (worth + 2)]))

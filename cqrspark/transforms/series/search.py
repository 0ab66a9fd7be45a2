"""Choosing how series are followed, by trial on some whole series."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cqrspark.learners.interface import TrainingSet
from cqrspark.transforms.series.effects import Effects
from cqrspark.transforms.series.follower import MAX_VALUE
from cqrspark.transforms.series.kernel import COUNT, ERRORS, FAST, SQUARE, STEP, StepSums, changes
from cqrspark.transforms.series.memory import Memory
from cqrspark.transforms.target import Target

# The plainer choice stays unless the log or the effects take this share off the errors. A slope has
# to take off half as much.
_CLEAR_GAIN = 0.01
# The fast memory's half-life is tried at powers of four, and then at these multiples of the best.
_FINER_LIVES = (2.4, 1.55, 1, 0.65, 0.4)
# The slow memory's half-life is tried at these multiples of the fast one's.
_SLOWER = (4, 16)
# These half-lives are tried for the errors, in steps with a label. The first wins a tie.
_ERROR_LIVES = (64, 16, 256)
# The effects are fitted at most so often, each time to what the latest levels leave.
_EFFECT_ROUNDS = 2
# The growth of errors is measured up to so many horizons ahead, within these numbers of steps.
_REACH_HORIZONS, _LEAST_REACH, _MOST_REACH = 4, 32, 20_000
# Fewer errors than this show neither effects nor growth.
_MIN_ERRORS = 30
# The effects' labels and the errors are clipped at these quantiles, so that no far row decides.
_LABEL_QUANTILES, _ERROR_QUANTILE = (0.001, 0.999), 0.995
# Further ahead than was measured, errors grow at least as this power of the steps.
_LEAST_POWER = 0.25
# Only scales that rest on so many errors can judge the errors' half-life.
_FIRM_ERRORS = 8


class Choice(NamedTuple):
    """One way to follow the series, and how well it forecasts.

    Attributes:
        loss: The mean over the rows of the log of their series' mean error. Lower is better.
        forecasts: The forecast of each row's target, (rows,). It is NaN in a series' first period.
    """

    loss: float
    target: Target
    memory: Memory
    effects: Effects | None
    forecasts: np.ndarray


def periods_of(ids: np.ndarray, steps: np.ndarray, length: float) -> np.ndarray:
    """Each row's *period*: a stretch of `length` steps, which each series starts on its own step.

    A row knows its series as it was when its period began, just as a row to be scored will.
    """
    return np.floor((steps + (ids >> 8) % max(int(length), 1)) / length)


@dataclass(frozen=True)
class MemorySearch:
    """A search for the target, memory and effects that forecast some series best.

    Attributes:
        data: The rows, sorted by series and then by time.
        ids: Each row's series.
        times: Each row's time.
        blank: A memory that only gives the steps.
        horizon: How far ahead rows are scored, in steps.
        columns: The columns of the matrix that may have effects.
    """

    data: TrainingSet
    ids: np.ndarray
    times: np.ndarray
    blank: Memory
    horizon: float
    columns: np.ndarray

    def choose(self, has_point: bool, may_log: bool) -> tuple[Choice, np.ndarray]:
        """The best choice, and the series' states at the end."""
        label = self.data.label
        least = min(label.min(), self.data.features[:, 0].min() if has_point else np.inf)
        targets = [Target(has_point)]
        targets += [Target(has_point, float(least) / 10)] if may_log and least > 0 else []
        best, *rivals = (each for target in targets for each in self._choices(target))
        for rival in rivals:
            best = rival if rival.loss < best.loss - _CLEAR_GAIN else best
        values = self._values(best.target, best.effects)
        memory = self._with_error_life(self._with_growth(best.memory, values), values)
        cells, _, periods = self._cells(values, self.horizon)
        return best._replace(memory=memory), memory.walk(cells, periods).states

    def _choices(self, target: Target) -> Iterator[Choice]:
        """The levels and the effects each learn, in turn, what the other leaves."""
        yield (choice := self._with_best_memory(target, None))
        own = self._values(target, None)
        for _ in range(_EFFECT_ROUNDS if len(self.columns) else 0):
            earlier = choice.effects.predict(self.data.features) if choice.effects else 0
            left = own - (choice.forecasts - earlier)
            if (known := ~np.isnan(left)).sum() < _MIN_ERRORS:
                return
            limits = np.quantile(left[known], _LABEL_QUANTILES)
            rows = replace(self.data, label=np.clip(left, *limits)).take(known)
            rival = self._with_best_memory(target, Effects.fit(rows, self.columns))
            if rival.loss >= choice.loss - _CLEAR_GAIN:
                return
            yield (choice := rival)

    def _values(self, target: Target, effects: Effects | None) -> np.ndarray:
        values = target.of(self.data.features, self.data.label)
        values = values - effects.predict(self.data.features) if effects else values
        return np.clip(values, -MAX_VALUE, MAX_VALUE)

    def _cells(self, values: np.ndarray, length: float) -> tuple[StepSums, np.ndarray, np.ndarray]:
        """The cells, each row's cell, and each cell's period."""
        series, steps = np.cumsum(changes(self.ids)) - 1, self.blank.steps(self.times)
        cells, cell = StepSums.of(series, steps, self.times, values, steps)
        return cells, cell, periods_of(self.ids[changes(cell)], cells.step, length)

    def _with_best_memory(self, target: Target, effects: Effects | None) -> Choice:
        values = self._values(target, effects)
        cells, cell, periods = self._cells(values, self.horizon)
        added = self._values(target, None) - values

        def tried(life: float, slower: int, trends: tuple[float, ...]) -> Iterator[Choice]:
            lives = np.array([life, life * slower, _ERROR_LIVES[0]])
            memory = replace(self.blank, decays=0.5 ** (1 / lives), growth=self._even())
            known = memory.walk(cells, periods).known
            for each in (replace(memory, trend=trend) for trend in trends):
                levels = np.where(known[:, FAST + COUNT], each.expected(known, cells.step), np.nan)
                forecasts = levels[cell] + added
                loss = self._loss(target, forecasts, cells.series[cell])
                yield Choice(
                    loss + _CLEAR_GAIN / 2 * bool(each.trend), target, each, effects, forecasts
                )

        def best(lives: np.ndarray, slowers: tuple[int, ...], *trends: float) -> Choice:
            found = (c for life in lives for s in slowers for c in tried(life, s, trends))
            return min(found, key=lambda choice: choice.loss)

        longest = max(np.ptp(cells.step), 2)
        rough = best(4.0 ** np.arange(np.log(longest) / np.log(4) + 1)[::-1], _SLOWER[:1], 0.0, 1.0)
        life = np.log(0.5) / np.log(rough.memory.decays[0])
        return best(life * np.array(_FINER_LIVES), _SLOWER, 0.0, 0.5, 1.0)

    def _even(self) -> np.ndarray:
        return np.ones(int(np.clip(_REACH_HORIZONS * self.horizon, _LEAST_REACH, _MOST_REACH)) + 1)

    def _loss(self, target: Target, forecasts: np.ndarray, series: np.ndarray) -> float:
        """The loss of a `Choice`. Through the log, a series' scale does not change its say."""
        labels = target.labels(self.data.features, forecasts[:, None])[:, 0]
        if not (known := ~np.isnan(labels)).any():
            return 0.0
        counts = np.bincount(series[known])
        errors = np.bincount(series[known], np.abs(labels - self.data.label)[known])
        sizes = np.bincount(series[known], np.abs(self.data.label)[known])
        # A series that never moves would count without limit.
        floor = 1e-4 * sizes + 1e-7 * sizes.mean() + 1e-300
        return float(np.average(np.log((errors + floor) / np.maximum(counts, 1)), weights=counts))

    def _with_growth(self, memory: Memory, values: np.ndarray) -> Memory:
        """Measure the errors at each distance, each over its series' scale at the end."""
        cells, _, periods = self._cells(values, 1)
        walk, reach = memory.walk(cells, periods), len(memory.growth) - 1
        scales = np.sqrt(walk.states[:, SQUARE])[cells.series]
        places = np.arange(len(scales))
        spacing = max(np.median(np.abs(np.diff(cells.step, prepend=0))), 1)
        gaps, sizes = [], []
        for later in 2 ** np.arange(max(np.ceil(np.log2(reach / spacing)), 0) + 1, dtype=int) - 1:
            old, new = places[: max(len(places) - later, 0)], places[later:]
            usable = (cells.series[old] == cells.series[new]) & (scales[old] > 0)
            usable &= walk.known[old, ERRORS] >= 2
            if usable.sum() < max(_MIN_ERRORS, len(places) / 4):
                break
            old, new = old[usable], new[usable]
            errors = cells.mean[new] - memory.expected(walk.known[old], cells.step[new])
            errors = np.sqrt(errors**2 + cells.variance[new]) / scales[new]
            gaps.append(np.median(cells.step[new] - walk.known[old, STEP]))
            sizes.append(np.minimum(errors, np.quantile(errors, _ERROR_QUANTILE)).mean())
        if len(gaps) < 2 or not sizes[0]:  # With nothing to go by, take it for a random walk.
            return replace(memory, growth=np.sqrt(np.maximum(np.arange(reach + 1) / spacing, 1)))
        logs, log_growth = np.log(gaps), np.log(np.maximum.accumulate(sizes) / sizes[0])
        every = np.log(np.maximum(np.arange(min(reach, gaps[-1]) + 1), 1))
        power = (log_growth[-1] - log_growth[-2]) / max(logs[-1] - logs[-2], 0.1)
        growth = np.exp(np.interp(every, logs, log_growth))
        return replace(memory, growth=growth, power=float(np.clip(power, _LEAST_POWER, 1)))

    def _with_error_life(self, memory: Memory, values: np.ndarray) -> Memory:
        cells, _, periods = self._cells(values, self.horizon)

        def loss(each: Memory) -> float:
            known = each.walk(cells, periods).known
            errors = cells.mean - each.expected(known, cells.step)
            scales = np.sqrt(known[:, SQUARE]) * each.widening(known, cells.step)
            firm = (known[:, ERRORS] >= _FIRM_ERRORS) & (scales > 0)
            errors, scales = np.sqrt(errors**2 + cells.variance)[firm], scales[firm]
            # This is a t law's loss, with 4 degrees of freedom. A few far rows cannot sway it.
            terms = np.log(scales) + 2.5 * np.log1p((errors / (0.8 * scales)) ** 2 / 4)
            return float(terms.mean()) if firm.any() else 0.0

        decays = (np.append(memory.decays[:2], 0.5 ** (1 / life)) for life in _ERROR_LIVES)
        return min((replace(memory, decays=each) for each in decays), key=loss)

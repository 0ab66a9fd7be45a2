"""The drift of a whole table's label. It is taken off before any learner, and carried forward."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cqrspark.learners.boosting.quick_model import QuickModel
from cqrspark.learners.interface import TrainingSet
from cqrspark.storable import check, check_array, storable

# So many rows are enough for the blocks' means, and so many for a quick model.
_ROWS, _TRIAL_ROWS = 200_000, 8000
# Fewer blocks than this cannot show a trend.
_MIN_BLOCKS = 6
# A path is judged on at most so many of the latest blocks, each with at least so many before it.
_JUDGED_BLOCKS, _LEAST_EARLIER = 10, 3
# A bending path takes its slope from so many of the latest blocks.
_SLOPE_BLOCKS = 5
# To replace a plainer forecast, one has to cut the blocks' errors and the rows' errors to these.
_OF_BLOCKS, _OF_ROWS = 0.5, 0.97


@storable("trend")
@dataclass(frozen=True)
class Trend:
    """A broken line over time, which serves as a `Baseline`.

    Attributes:
        column: The column of the matrix that holds the time.
        times: The times of the line's corners, ascending. It is level outside them.
        levels: Its values there, in the target's unit. That of the latest block is 0.
    """

    column: int
    times: np.ndarray
    levels: np.ndarray

    def __post_init__(self) -> None:
        check_array(self.times, np.float64, (None,), "trend")
        check_array(self.levels, np.float64, self.times.shape, "trend")
        check(len(self.times) > 2, "trend")

    def _at(self, features: np.ndarray) -> np.ndarray:
        """A row without a time is taken for one of the latest."""
        times = np.nan_to_num(features[:, self.column], nan=self.times[-2])
        return np.interp(times, self.times, self.levels)

    def removed(self, features: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values - self._at(features)

    def added(self, features: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return targets + self._at(features)[:, None]

    @classmethod
    def learn(cls, data: TrainingSet, column: int, others: np.ndarray) -> "Trend | None":
        """Learn the trend of what the `others` columns leave unexplained.

        `column` holds the time. The result is None unless a trend helps to forecast later blocks.
        """
        data = data.take(~np.isnan(data.features[:, column])).sample(_ROWS)
        assert data.blocks is not None
        _, blocks, sizes = np.unique(data.blocks, return_inverse=True, return_counts=True)
        if len(sizes) < _MIN_BLOCKS or not (scale := data.label.std()):
            return None
        times = np.array([np.median(data.features[blocks == b, column]) for b in range(len(sizes))])
        if not (np.diff(times) > 0).all():
            return None
        search = _TrendSearch(data, column, others, blocks, times, float(scale))
        first = search.refined(None)
        # A month that recurs takes each year's rise for a season, and leaves a step on 1 January
        # that no path foresees. So a second try takes a straight line off first.
        means = np.bincount(blocks, data.label) / sizes
        if first.trend or _best_path(times, means, first.noise)[0]:
            second = search.refined(search.along(_straight, means))
            if _is_clearly_better(second.error, second.noise, first.error, first.noise):
                return second.trend
        return first.trend


# From the blocks' times and means, a path gives their levels and the last slope.
Path = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float]]


def _flat(times: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, float]:
    return np.full(len(means), means.mean()), 0.0


def _wandering(times: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, float]:
    return means, 0.0


def _straight(times: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, float]:
    times = times - times.mean()
    slope = float(times @ means / (times @ times))
    return means.mean() + slope * times, slope


def _bending(times: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, float]:
    return means, _straight(times[-_SLOPE_BLOCKS:], means[-_SLOPE_BLOCKS:])[1]


class _Attempt(NamedTuple):
    trend: Trend | None
    error: float  # The mean square by which it misses a later block's mean.
    noise: float  # The variance of the rows within a block.


@dataclass(frozen=True)
class _TrendSearch:
    """`blocks` number each row's block from 0, and `times` are the blocks' median times."""

    data: TrainingSet
    column: int
    others: np.ndarray
    blocks: np.ndarray
    times: np.ndarray
    scale: float

    def refined(self, trend: Trend | None) -> _Attempt:
        """From a first guess, a quick model and the trend learn in turn what the other leaves."""
        data, rows = self.data, self.data.sampled_rows(_TRIAL_ROWS)
        for _ in range(2):
            label = trend.removed(data.features, data.label) if trend else data.label
            standard = ((label - label.mean()) / self.scale).astype(np.float32).astype(np.float64)
            some = TrainingSet(
                data.features[rows], standard[rows], data.categories, None, data.seed, data.threads
            )
            model = QuickModel.fit(some, self.others)[0]
            left = data.label - self.scale * model.predict(data.features)
            means = np.bincount(self.blocks, left) / np.bincount(self.blocks)
            noise = float(np.var(left - means[self.blocks]))
            path, error = _best_path(self.times, means, noise)
            if not path:
                break
            trend = self.along(path, means)
        return _Attempt(trend, error, noise)

    def along(self, path: Path, means: np.ndarray) -> Trend:
        """The path through the blocks' means. It runs on for twice as long as it has been seen."""
        times = self.times
        levels, slope = path(times, means)
        before, after = times[1] - times[0], 2 * (times[-1] - times[0])
        ends = [levels[0] - slope * before], levels, [levels[-1] + slope * after]
        every = np.concatenate([[times[0] - before], times, [times[-1] + after]])
        return Trend(self.column, every, np.concatenate(ends) - levels[-1])


def _is_clearly_better(error: float, noise: float, rival_error: float, rival_noise: float) -> bool:
    of_rows = noise + error < _OF_ROWS * (rival_noise + rival_error)
    return error < _OF_BLOCKS * rival_error and of_rows


def _best_path(times: np.ndarray, means: np.ndarray, noise: float) -> tuple[Path | None, float]:
    """The path that best forecasts a block's mean from earlier ones, or None, and its error."""

    def error(path: Path) -> float:
        errors = []
        for block in range(max(_LEAST_EARLIER, len(means) - _JUDGED_BLOCKS), len(means)):
            levels, slope = path(times[:block], means[:block])
            errors.append(means[block] - levels[-1] - slope * (times[block] - times[block - 1]))
        return float(np.mean(np.square(errors)))

    best, least = None, error(_flat)
    for path in (_wandering, _straight, _bending):
        if _is_clearly_better(own := error(path), noise, least, noise):
            best, least = path, own
    return best, least

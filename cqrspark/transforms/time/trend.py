"""The drift of a whole table's label. It is taken off before any learner, and carried forward."""

from collections.abc import Callable
from dataclasses import dataclass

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
        trend, rows = None, data.sampled_rows(_TRIAL_ROWS)
        for _ in range(2):  # The quick model sees more once the trend is gone.
            label = trend.removed(data.features, data.label) if trend else data.label
            standard = ((label - label.mean()) / scale).astype(np.float32).astype(np.float64)
            some = TrainingSet(
                data.features[rows], standard[rows], data.categories, None, data.seed, data.threads
            )
            left = data.label - scale * QuickModel.fit(some, others)[0].predict(data.features)
            means = np.bincount(blocks, left) / sizes
            if not (path := _best_path(times, means, float(np.var(left - means[blocks])))):
                return trend
            levels, slope = path(times, means)
            # It runs on for twice as long as it has been seen, and no longer.
            before, after = times[1] - times[0], 2 * (times[-1] - times[0])
            ends = [levels[0] - slope * before], levels, [levels[-1] + slope * after]
            every = np.concatenate([[times[0] - before], times, [times[-1] + after]])
            trend = cls(column, every, np.concatenate(ends) - levels[-1])
        return trend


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


def _best_path(times: np.ndarray, means: np.ndarray, noise: float) -> Path | None:
    """The path that best forecasts a block's mean from earlier ones, or None if a flat one does."""

    def error(path: Path) -> float:
        errors = []
        for block in range(max(_LEAST_EARLIER, len(means) - _JUDGED_BLOCKS), len(means)):
            levels, slope = path(times[:block], means[:block])
            errors.append(means[block] - levels[-1] - slope * (times[block] - times[block - 1]))
        return float(np.mean(np.square(errors)))

    best, least = None, error(_flat)
    for path in (_wandering, _straight, _bending):
        own = error(path)
        if own < _OF_BLOCKS * least and noise + own < _OF_ROWS * (noise + least):
            best, least = path, own
    return best

"""How a backtest cuts the history. It goes by the rows' times alone, and needs no Spark.

`workflows/splits/backtest.py` shows the blocks, the windows and the origins.
"""

from dataclasses import dataclass

import numpy as np

from cqrspark.data.time.horizon import UNITS, duration_text, length_of

# The rows before the first origin are cut into this many blocks, of which learners make their
# folds.
_EARLY_BLOCKS = 16
# Each origin costs the training of a fold model, so there are at most this many.
_ORIGINS = 4
# At most this many windows are reported. Without groups no more than these calibrate either, unless
# they hold fewer than `_ENOUGH_ROWS`.
_SHOWN_WINDOWS = 28
_ENOUGH_ROWS = 5000
# The spread of coverage needs several windows. There are this many, as far as they fit into the
# following share of the rows.
_FEWEST_WINDOWS = 3
_MAX_WINDOW_SHARE = 0.5
# A spacing whose log is this near to a round length's is taken for that length, as 31 days for a
# month.
_ROUNDING_TOLERANCE = 0.1
# A few rows may hold a far date that stands for none. So the latest twentieth of the windows'
# rows does not count towards the span from which a horizon is inferred.
_FAR_DATES_ONE_IN = 20
# An inferred numeric horizon of this many steps or more is rounded to two digits.
_MANY_STEPS = 50
# An inferred horizon is rounded to one of these lengths, in seconds.
_ROUND_LENGTHS = np.array(
    [
        count * UNITS[unit]
        for unit, counts in {
            "second": (1, 5, 15, 30),
            "minute": (1, 2, 5, 10, 15, 30),
            "hour": (1, 2, 3, 6, 12),
            "day": (1, 2, 3, 5, 7, 10, 14, 21),
            "month": (1, 2, 3, 6),
            "year": (1, 2, 5, 10),
        }.items()
        for count in counts
    ]
)


@dataclass(frozen=True)
class Timeline:
    """The blocks and windows of a backtest.

    Times and lengths are in seconds, or in the unit of a numeric `time_col`.

    Attributes:
        horizon: The given or inferred horizon, written as the setting is.
        length: The length of a window: the horizon's, and at least `spacing`.
        spacing: The usual distance between two successive times.
        end: The end of the last window, half a spacing after the last time.
        edges: (blocks - 1,). Block b holds the times above `edges[b - 1]`, up to `edges[b]`.
        first: The block that begins at the first origin.
        shown: The starts of the windows to report, ascending. Very many windows are joined.
    """

    horizon: str | float
    length: float
    spacing: float
    end: float
    edges: np.ndarray
    first: int
    shown: np.ndarray

    @classmethod
    def of(
        cls,
        times: np.ndarray,
        rows: np.ndarray,
        total: int,
        is_calendar: bool,
        horizon: str | float | None = None,
        train_fraction: float = 0.8,
        has_groups: bool = False,
    ) -> "Timeline":
        """Cut a history by its times.

        Args:
            times: The distinct times, ascending, or a sample of them that holds the last.
            rows: The number of rows at each of those times.
            total: The number of rows in the whole history.
            is_calendar: Whether the times are seconds, and not the user's own number.
            horizon: The setting. Without it a length is inferred.
            train_fraction: The share of the rows that is to lie before the first window.
            has_groups: Whether each group needs rows of its own in the windows.
        """
        known = np.isfinite(times) if np.isfinite(times).any() else slice(None)
        # This is the share of the rows that lie at or after each time.
        later = np.cumsum(rows[::-1])[::-1][known] / rows.sum()
        times, wanted = np.nan_to_num(times[known], posinf=0, neginf=0), 1 - train_fraction
        spacing = float(np.median(np.diff(times)[len(times) // 2 - 1 :])) if len(times) > 1 else 1.0
        if is_calendar and abs(np.log(_rounded(spacing) / spacing)) < _ROUNDING_TOLERANCE:
            spacing = _rounded(spacing)
        recent = times[(later <= wanted) & (later >= wanted / _FAR_DATES_ONE_IN)]
        span = np.ptp(recent) + spacing if len(recent) else spacing
        horizon = horizon or _inferred(span / _ORIGINS, spacing, is_calendar)
        length, end = max(length_of(horizon), spacing), times[-1] + spacing / 2

        # Each window that has rows, latest first, gets its start and the share of rows after that.
        back, places = np.unique(np.floor((end - times) / length), return_index=True)
        starts, above = end - (back + 1) * length, later[places]
        count = 1 + np.abs(above - wanted).argmin()
        count = max(count, min(_FEWEST_WINDOWS, (above <= _MAX_WINDOW_SHARE).sum()))
        # With more windows than this, a fold model would serve for too many horizons.
        if not has_groups:
            count = min(count, max(_SHOWN_WINDOWS, 1 + (above * total < _ENOUGH_ROWS).sum()))
        starts, above = starts[:count], above[:count]
        origins, shown = (_evenly(starts, above, most) for most in (_ORIGINS, _SHOWN_WINDOWS))
        is_early = times <= origins[0]
        cuts = np.linspace(1, above[-1], _EARLY_BLOCKS + 1)[1:-1]
        inner = (
            np.abs(later[is_early][1:, None] - cuts).argmin(axis=0) if is_early.sum() > 1 else []
        )
        early = np.unique(times[inner])
        return cls(horizon, length, spacing, end, np.append(early, origins), len(early) + 1, shown)

    @property
    def is_calendar(self) -> bool:
        """Whether the times are seconds, and not the user's own number."""
        return isinstance(self.horizon, str)

    @property
    def blocks(self) -> int:
        """The number of blocks."""
        return len(self.edges) + 1

    def blocks_of(self, times: np.ndarray) -> np.ndarray:
        """The block that each time falls into, counted from 0."""
        return np.searchsorted(self.edges, times)

    def windows_back(self, times: np.ndarray) -> np.ndarray:
        """Each time's window, counted from the end: 0 for the last, 1 for the one before it."""
        return np.floor(np.clip((self.end - times) / self.length, 0, 1e15))


def _evenly(starts: np.ndarray, above: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the windows' edges, ascending, with about equal rows between them."""
    if len(starts) <= most:
        return starts[::-1]
    wanted = above[-1] * np.arange(1, most + 1) / most
    return np.unique(starts[np.abs(above[:, None] - wanted).argmin(axis=0)])


def _rounded(seconds: float) -> float:
    return float(_ROUND_LENGTHS[np.abs(np.log(_ROUND_LENGTHS / seconds)).argmin()])


def _inferred(length: float, spacing: float, is_calendar: bool) -> str | float:
    if is_calendar:
        return duration_text(max(_rounded(length), spacing))
    steps = max(round(length / spacing), 1)
    number = float(f"{steps * spacing:.{12 if steps < _MANY_STEPS else 2}g}")
    return int(number) if number.is_integer() else number

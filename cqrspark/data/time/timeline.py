"""How a backtest cuts the history. It goes by the rows' times alone, and needs no Spark.

`workflows/splits/backtest.py` shows the blocks, the windows and the origins.
"""

from dataclasses import dataclass

import numpy as np

from cqrspark.data.time.horizon import UNITS, duration_text, length_of

_EARLY_BLOCKS, _ORIGINS, _SHOWN_WINDOWS = 16, 4, 28
_FEWEST_WINDOWS, _ENOUGH_ROWS = 3, 5000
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
    horizon: str | float  # as the setting spells it
    length: float  # of a window
    spacing: float  # between two times, as a rule
    end: float  # of the last window
    edges: np.ndarray  # block b holds the times above edges[b - 1], up to edges[b]
    first: int  # the block of the first origin
    shown: np.ndarray  # the edges that begin the windows to report. Very many are joined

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
        later = np.cumsum(rows[::-1])[::-1][known] / rows.sum()  # the share at or after each time
        times, wanted = np.nan_to_num(times[known], posinf=0, neginf=0), 1 - train_fraction
        spacing = float(np.median(np.diff(times)[len(times) // 2 - 1 :])) if len(times) > 1 else 1.0
        if is_calendar and abs(np.log(_rounded(spacing) / spacing)) < 0.1:
            spacing = _rounded(spacing)
        # A few rows may hold a far date that stands for none.
        recent = times[(later <= wanted) & (later >= wanted / 20)]
        span = np.ptp(recent) + spacing if len(recent) else spacing
        horizon = horizon or _inferred(span / _ORIGINS, spacing, is_calendar)
        length, end = max(length_of(horizon), spacing), times[-1] + spacing / 2

        # For each window that has rows, latest first: its edge, and the share of rows above that.
        back, places = np.unique(np.floor((end - times) / length), return_index=True)
        starts, above = end - (back + 1) * length, later[places]
        count = 1 + np.abs(above - wanted).argmin()
        count = max(count, min(_FEWEST_WINDOWS, (above <= 0.5).sum()))
        if not has_groups:  # past that, a model would serve for too many horizons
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
        return isinstance(self.horizon, str)

    @property
    def blocks(self) -> int:
        return len(self.edges) + 1

    def blocks_of(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, times)

    def windows_back(self, times: np.ndarray) -> np.ndarray:
        """0 for the last window, 1 for the one before it, and so on."""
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
    number = float(f"{steps * spacing:.{12 if steps < 50 else 2}g}")
    return int(number) if number.is_integer() else number

"""Up to when a backtest's model has had labels, and how far ahead of that it was tested."""

from typing import Any, NamedTuple

import numpy as np

from cqrspark.data.time.horizon import length_of


class Timing(NamedTuple):
    horizon: str | float  # as the setting spells it
    length: float  # of the horizon, and at least one step: in seconds, or in the time's own unit
    latest_label: float | None  # on the wall clock. It is unknown after a batch without times

    @classmethod
    def of(cls, facts: dict[str, Any]) -> "Timing | None":
        if not (backtest := facts.get("backtest")):
            return None
        horizon, latest = backtest["horizon"], facts.get("latest_label")
        if "latest_label" not in facts and "recalibrated_at" not in facts:  # format 2
            latest = _parsed(backtest["windows"][-1]["end"])
        return cls(horizon, backtest.get("horizon_length", length_of(horizon)), latest)

    @property
    def is_calendar(self) -> bool:
        return isinstance(self.horizon, str)


def _parsed(time: str) -> float:
    try:
        return float(time)
    except ValueError:
        return float(np.datetime64(time.replace(" ", "T"), "s").astype(np.int64))

"""What only models of earlier formats need. They stay as they were stored, so that their ids do."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cqrspark.data.time.horizon import length_of
from cqrspark.data.time.timing import Timing


def settings_of_format_1(plain_settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings, with `calibration` filled in. Format 1 had no backtest, and always split."""
    split = {"calibration": "split"} if plain_settings.get("time_col") else {}
    return {**split, **plain_settings}


def timing_of_format_2(facts: Mapping[str, Any]) -> Timing | None:
    """Read a backtest's timing from the facts, where format 2 kept it. Without one it is None.

    That format kept no time of a recalibration, so the latest label is then unknown.
    """
    if not (backtest := facts.get("backtest")):
        return None
    horizon = backtest["horizon"]
    latest = None if "recalibrated_at" in facts else _parsed(backtest["windows"][-1]["end"])
    return Timing(horizon, length_of(horizon), backtest["until"], latest)


def _parsed(time: str) -> float:
    try:
        return float(time)
    except ValueError:
        return float(np.datetime64(time.replace(" ", "T"), "s").astype(np.int64))

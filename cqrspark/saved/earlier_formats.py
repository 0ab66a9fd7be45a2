"""What only models of earlier formats need. They stay as they were stored, so that their ids do."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cqrspark.data.time.horizon import length_of
from cqrspark.data.time.timing import Timing


def settings_of_format_1(plain_settings: Mapping[str, Any]) -> dict[str, Any]:
    """Format 1 had no backtest. A model with a time names no `calibration`, and was split."""
    split = {"calibration": "split"} if plain_settings.get("time_col") else {}
    return {**split, **plain_settings}


def timing_of_format_2(facts: Mapping[str, Any]) -> Timing | None:
    """Format 2 kept a backtest's times only among the facts, and none of a recalibration's."""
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

"""What decisions need to know of a calibration row, besides its scores. Needs no Spark."""

from collections.abc import Sequence

import numpy as np

from cqrspark.conformal.distribution.ties import Ties
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.rule import Rule
from cqrspark.settings import Settings


def figure_names(settings: Settings) -> list[str]:
    of_distribution = ["place", "low_place", "high_place"] if settings.distribution else []
    names = [*settings.one_sided(), *of_distribution]
    return names + (["mean", "deviation"] if settings.total_cols else [])


def row_figures(
    names: Sequence[str],
    forecast: Forecast,
    rule: Rule,
    label: np.ndarray,
    ties: Ties | None,
    draws: np.ndarray | None,
) -> dict[str, np.ndarray]:
    """`rule` is that of the intervals, and `draws` place tied labels for a distribution."""
    found, curve, limits = {}, forecast.curve, forecast.limits
    assert curve
    down, up = rule.to_reach(label)
    if "upper" in names:
        found["upper"] = rule.rising_curve(forecast, "upper").places(up)
    if "lower" in names:
        found["lower"] = rule.rising_curve(forecast, "lower").places(-down)
    if ties and draws is not None:
        # A label at its row's limit stands for everything beyond it.
        low = curve.places(np.where(label <= limits.lowest, -np.inf, ties.under(label)))
        high = curve.last_places(np.where(label >= limits.highest, np.inf, ties.up_to(label)))
        found["low_place"], found["high_place"] = low, np.maximum(low, high)
        found["place"] = curve.between(low, found["high_place"], draws)
    if "mean" in names:
        found["mean"], found["deviation"] = forecast.moments()
    return found

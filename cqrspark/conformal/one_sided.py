"""What the one-sided bounds of rows and of totals share.

The bounds under and over the median are two *sides*, "lower" and "upper". A lower bound is
calibrated as an upper bound of the negated label, and its score's column has the side's name.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.calibrator import CalibrationContext
from cqrspark.conformal.guarantee import Guarantee
from cqrspark.conformal.ranks import one_sided_levels
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scored_rows import ScoredRows
from cqrspark.spark.deferred import together


def side_guarantees(quantiles: Sequence[float], guarantee: Guarantee) -> dict[str, Guarantee]:
    """What each side promises, given the intervals' `guarantee`. An unused side is left out."""
    return {
        side: replace(guarantee, coverage=levels, symmetric=True)
        for side, levels in one_sided_levels(quantiles).items()
    }


async def correct_sides(
    scores: ScoredRows, context: CalibrationContext, sides: Mapping[str, Guarantee], rule: Rule
) -> dict[str, Calibration]:
    """Each side's corrections, by name. `rule` is that of the same rows' intervals."""
    steps = []
    for side, guarantee in sides.items():
        # The rule matters only for its limit of zero, which may cost a lower bound one rank.
        own = Rule(never_negative=rule.never_negative) if side == "lower" else Rule()
        names = np.full((1, 1, len(guarantee.coverage)), side, object)
        steps.append(context.corrected(side, scores, names, own, guarantee))
    return dict(zip(sides, await together(*steps), strict=True))


def joined_sides(values: Mapping[str, np.ndarray], is_whole: bool) -> np.ndarray:
    """The bounds as (quantiles, rows), ascending, and rounded inwards if labels are whole.

    Args:
        values: Each side's corrected values, (levels, rows). Those of "lower" are negated.
    """
    found: list[np.ndarray] = []
    for side, sign in (("upper", 1), ("lower", -1)):
        if side in values:
            own = np.floor(values[side]) if is_whole else values[side]
            # A small group's levels, or the two sides, may cross. Moving outwards is safe.
            own = np.maximum(own, -found[0][0]) if found else own
            found.append((sign * np.maximum.accumulate(own))[::sign])
    return np.concatenate(found[::-1]) + 0.0  # Adding zero turns -0.0 into 0.0.

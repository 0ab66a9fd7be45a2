"""All that a source of bands says of some rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqrspark.conformal.band import Band
from cqrspark.conformal.curve import Curve
from cqrspark.conformal.limits import NO_LIMITS, Limits


class Forecast(NamedTuple):
    band: Band
    missing: np.ndarray  # the rows that have none
    curve: Curve | None = None  # a learner gives it only if its model needs it
    limits: Limits = NO_LIMITS

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean and deviation, within its limits. It needs the curve."""
        assert self.curve
        return replace(self.curve, knots=self.limits.clip(self.curve.knots)).moments()

"""The columns that series put after the features, and the baseline that two of them make."""

from dataclasses import dataclass

import numpy as np

from cqrspark.storable import storable

# These are their plain names, in order. `Follower.columns` computes them, and says what each is.
SERIES_COLUMNS = ("level", "scale", "maturity", "momentum", "headroom", "inverse_scale")
# They stand last in the matrix, so their places count from its end.
LEVEL, SCALE, MATURITY = (
    SERIES_COLUMNS.index(name) - len(SERIES_COLUMNS) for name in ("level", "scale", "maturity")
)


@storable("series_baseline")
@dataclass(frozen=True)
class SeriesBaseline:
    """A learner learns how far a label lies from its series' level, in its series' scale.

    Attributes:
        farthest: A greater distance than so many scales is cut to that.
    """

    farthest: float = 20.0

    def removed(self, features: np.ndarray, values: np.ndarray) -> np.ndarray:
        """How many scales each value lies above its series' level, as (rows,)."""
        distances = (values - features[:, LEVEL]) / features[:, SCALE]
        return np.clip(distances, -self.farthest, self.farthest)

    def added(self, features: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The values at these distances, (rows, quantiles)."""
        return features[:, LEVEL, None] + features[:, SCALE, None] * targets


def is_new(features: np.ndarray) -> np.ndarray:
    """A mask of the rows whose series has had no label."""
    return features[:, MATURITY] == 0

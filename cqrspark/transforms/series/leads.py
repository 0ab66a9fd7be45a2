"""How far ahead of its origin a training row lies, and how much of its series it may see.

Each row draws its own *lead*, so one model learns every step of the horizon. A few rows play a
series that is silent or short, which real histories have too few of.
"""

import numpy as np

from cqrspark.data.text.hashing import row_hashes
from cqrspark.transforms.series.config import SeriesConfig

# This share of the rows lies past the horizon: by up to so many horizons, or so many steps.
_FAR_SHARE, _FAR_HORIZONS, _FAR_STEPS = 0.04, 4, 32
# This share of the rows sees at most so many labels.
_SHORT_SHARE, _SHORT_LABELS = 0.04, 32


def drawn_leads(
    ids: np.ndarray, steps: np.ndarray, config: SeriesConfig, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's lead in steps, and the most labels that it may see. Both are (rows,).

    The draw depends only on the row's series and step, and on the seed.
    """
    named = [(ids >> 11).astype(float), steps.astype(float), np.full(len(ids), float(seed))]
    hashes = row_hashes(named).view(np.uint64)
    kind, lead, size = ((hashes >> np.uint64(n)) % np.uint64(2**20) / 2**20 for n in (0, 20, 40))
    # Near rows are drawn more often, since a forecast changes most over its first steps.
    leads = 1 + np.floor(config.horizon * lead**2)
    farthest = max(_FAR_HORIZONS * config.horizon, _FAR_STEPS)
    leads = np.where(kind < _FAR_SHARE, config.horizon + np.ceil(farthest * lead**2), leads)
    few = np.minimum(1 + np.floor(_SHORT_LABELS * size**3), config.lookback)
    most = np.where(kind >= 1 - _SHORT_SHARE, few, config.lookback)
    return leads.astype(np.int64), most.astype(np.int64)

"""Which columns a model leans on, and whether one of them gives the label away."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cqrspark.learners.bands import BandModel
from cqrspark.learners.interface import TrainingSet

# To bound the cost, all columns share about so many predictions, within these numbers of rows each.
_PREDICTIONS, _FEWEST_ROWS, _MOST_ROWS = 30_000, 20, 1000
# To bound the memory, about so many values are predicted from at a time.
_BATCH_CELLS = 5_000_000
# Two columns with a higher rank correlation say the same.
_TWINS = 0.97
# A leak is sought in a sample of `_LEAK_ROWS` rows. To be judged, a column needs a value in at
# least `_MIN_LEAK_ROWS` distinct ones, and in a twentieth of the sample.
_LEAK_ROWS, _MIN_LEAK_ROWS, _ONE_FILLED_IN = 20_000, 100, 20
# So many columns are enough to tell copies of a row.
_COPY_COLUMNS = 100
# A column leaks if the first share of its neighbours differ in their labels by less than the second
# share of what two random rows do.
_LEAK_SHARE, _LEAK_GAP = 0.7, 0.01


def importances(
    bands: BandModel, data: TrainingSet, places: Mapping[str, Sequence[int]]
) -> dict[str, list[float]]:
    """Each feature's shares in the centre and in the spread, given its `places` in the matrix.

    The column is shuffled among some rows, and the share is by how far their medians and their
    widths then move. That needs no label, and is the same measure for every learner.
    """
    rows = data.sample(int(np.clip(_PREDICTIONS // len(places), _FEWEST_ROWS, _MOST_ROWS))).features
    donors = rows[np.random.default_rng(data.seed).permutation(len(rows))]
    twins = _twins(data.sample(_MOST_ROWS).features)
    shuffles = [np.flatnonzero(twins[list(own)].any(axis=0)) for own in ([], *places.values())]
    step, found = max(1, _BATCH_CELLS // rows.size), []
    for start in range(0, len(shuffles), step):
        copies = np.repeat(rows[None], len(shuffles[start : start + step]), axis=0)
        for copy, columns in zip(copies, shuffles[start:], strict=False):
            copy[:, columns] = donors[:, columns]
        low, median, high = bands.bands(np.asfortranarray(np.concatenate(copies)))
        found.append(np.array([median[-1], high[-1] - low[-1]]).reshape(2, len(copies), -1))
    results = np.concatenate(found, axis=1)
    moves = np.abs(results[:, 1:] - results[:, :1]).mean(axis=2)
    moves[moves < 1e-6 * bands.label_scale.scale] = 0  # Such a move is only rounding.
    shares = moves / np.maximum(moves.sum(axis=1, keepdims=True), 1e-300)
    return dict(zip(places, shares.T.round(4).tolist(), strict=True))


def _twins(features: np.ndarray) -> np.ndarray:
    """Which pairs of columns say the same, as a month and a date do. They are shuffled together.

    A model may lean on their difference, and apart they would make rows that cannot exist.
    """
    ranks = pd.DataFrame(features).rank(na_option="top").to_numpy(np.float32)
    ranks = ranks - ranks.mean(axis=0)
    ranks /= np.maximum(np.linalg.norm(ranks, axis=0), 1e-9)
    return (np.abs(ranks.T @ ranks) > _TWINS) | np.eye(features.shape[1], dtype=bool)


def gives_label_away(data: TrainingSet, column: int) -> bool:
    """Whether seven rows in ten have nearly the label of their neighbour in this column."""
    sample = data.sample(_LEAK_ROWS)
    # Copies of a row agree in everything, which says nothing about this column.
    others = np.nan_to_num(sample.features[:, :_COPY_COLUMNS]).T
    _, rows = np.unique(np.vstack([others, sample.label]), axis=1, return_index=True)
    rows = np.random.default_rng(data.seed).permutation(rows)
    rows = rows[~np.isnan(sample.features[rows, column])]
    if len(rows) < max(_MIN_LEAK_ROWS, len(sample) / _ONE_FILLED_IN):
        return False
    label, order = sample.label[rows], np.argsort(sample.features[rows, column], kind="stable")
    near = np.quantile(np.abs(np.diff(label[order])), _LEAK_SHARE)
    return bool(near < _LEAK_GAP * np.median(np.abs(np.diff(label))))

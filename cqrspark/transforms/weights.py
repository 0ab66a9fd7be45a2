"""Keeping a few very heavy rows from being all that is learned (Ionides 2008)."""

from dataclasses import replace

import numpy as np

from cqrspark.transforms.transform import FoldRows, Transform, TransformedRows, Transforms


class CappedWeights(Transform):
    """Scales the weights to a mean of 1, and caps them at the root of the number of rows."""

    position = 40

    @classmethod
    def fit(cls, rows: FoldRows, earlier: Transforms) -> "CappedWeights":
        return cls()

    def forward(self, rows: TransformedRows) -> TransformedRows:
        if rows.data.weights is None:
            return rows
        every = rows.communicator.concatenate(rows.data.weights)
        weights = np.minimum(rows.data.weights / every.mean(), np.sqrt(len(every)))
        data, original = (replace(each, weights=weights) for each in (rows.data, rows.original))
        return replace(rows, data=data, original=original)

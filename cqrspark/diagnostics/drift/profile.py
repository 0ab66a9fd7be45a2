"""What a model remembers of its features: a small histogram for each of the learner's columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cqrspark.data.encoding import Encoding
from cqrspark.storable import check, check_array, storable
from cqrspark.transforms.entities.tables import EntityTable

# These are the first cells of a histogram. Only categories have the last two.
MISSING, NEW, FIRST_CODE = 0, 1, 2
# Edges are quantiles a twentieth apart, so only a tie on its upper edge gives a cell this share.
_TIED_SHARE = 0.1
# Such an edge is raised by at most this share of its value.
_LENIENCE = 0.05


@storable("histogram")
@dataclass(frozen=True)
class Histogram:
    """The training rows' counts in the cells of one column. The first counts missing values.

    Numbers then have a cell under the first edge, one between each two, and one over the last.
    Categories have one for new values, one for each common code, and one for all other codes.

    Attributes:
        feature: The feature's position in the encoding.
        column: The column of the matrix.
        counts: The rows in each cell.
        edges: The edges between cells. They are None for categories, and empty for a time feature.
        usual_missing: A rise in the share of missing values that nine in ten training days stayed
            within. That much is excused.
        usual_distance: How far the distribution of one training day, week or month lay from that of
            all rows, at most. It is 1 for a column that moves with time.
    """

    feature: int
    column: int
    counts: np.ndarray
    edges: np.ndarray | None = None
    usual_missing: float = 0.0
    usual_distance: float = 0.0

    def __post_init__(self) -> None:
        if self.edges is not None:
            check_array(self.edges, np.float64, (len(self.counts) - 2,), "profile")
        check_array(self.counts, np.int64, (None,), "profile")
        check(len(self.counts) > (FIRST_CODE if self.edges is None else 1), "profile")

    @cached_property
    def _lenient_edges(self) -> np.ndarray:
        """The edges, each raised a little where it lies on a common value, such as a list price.

        Otherwise a rise of one cent would carry all of that value's rows into the next cell.
        """
        assert self.edges is not None
        is_on_tie = self.counts[1:-1] > _TIED_SHARE * self.counts[1:].sum()
        half_gaps = np.diff(self.edges, append=self.edges[-1:]) / 2
        return self.edges + is_on_tie * np.minimum(half_gaps, _LENIENCE * np.abs(self.edges))

    def cells(self, values: np.ndarray, is_missing: np.ndarray, is_new: np.ndarray) -> np.ndarray:
        """The cell of each value, (rows,). The mask `is_new` matters only for categories."""
        if self.edges is not None:
            return np.where(is_missing, MISSING, 1 + np.searchsorted(self._lenient_edges, values))
        known = np.fmin(FIRST_CODE + np.maximum(values, 0), len(self.counts) - 1).astype(np.int64)
        return np.where(is_missing, MISSING, np.where(is_new, NEW, known))


@storable("profile")
@dataclass(frozen=True)
class Profile:
    """The histograms of all the features, in the encoding's order."""

    histograms: tuple[Histogram, ...]

    @property
    def ends(self) -> np.ndarray:
        """Where each histogram ends, when all their cells stand in a row."""
        return np.cumsum([len(each.counts) for each in self.histograms])

    def count(
        self, encoding: Encoding, entities: Sequence[EntityTable], columns: Mapping[str, Any]
    ) -> np.ndarray:
        """Count a batch's rows in all the histograms' cells, laid end to end.

        `columns` are the features' Arrow forms by name. The counts of several batches add up.
        """
        matrix, counts = encoding.matrix(columns), []
        new_ids = {table.column: table.places(matrix) < 0 for table in entities}
        for each in self.histograms:
            feature, values = encoding.features[each.feature], matrix[:, each.column]
            is_missing = np.isnan(values)
            is_new = new_ids.get(encoding.places[feature][-1], is_missing)
            # A text's null may have a code, and its new values have none.
            if feature.kind == "text":
                is_missing = np.asarray(columns[feature.name].is_null())
            cells = each.cells(values, is_missing, is_new)
            counts.append(np.bincount(cells, minlength=len(each.counts)))
        return np.concatenate(counts)

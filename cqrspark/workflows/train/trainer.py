"""Where the folds train. `on_driver.py` and `on_workers.py` each provide a `Trainer`."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from cqrspark.conformal.rule import Rule
from cqrspark.data.encoding import Encoding
from cqrspark.diagnostics.overlap.fingerprints import sampled_fingerprints
from cqrspark.learners.bands import BandModel
from cqrspark.learners.interface import TrainingSet
from cqrspark.spark.checksum import Part
from cqrspark.transforms.entities.in_spark import sums_in_spark
from cqrspark.transforms.entities.transform import Entities, SumsByBlock
from cqrspark.workflows.splits.folds import Fold
from cqrspark.workflows.train.findings import Findings
from cqrspark.workflows.train.model import FrozenHyperparameters, UntunedModel
from cqrspark.workflows.train.preprocessing import Preprocessing


class FoldModel(NamedTuple):
    """One fold's trained and tuned model.

    Attributes:
        rule: The rule that its scores are to be made by.
        tune: The objective that chose its bands.
        notes: What the learner and the transforms have to say, as JSON values.
        findings: What its training rows show. Only the final model has them.
        fingerprints: Those of its training rows that the final model is to keep.
    """

    bands: BandModel
    rule: Rule
    tune: str
    notes: dict[str, Any]
    findings: Findings | None = None
    fingerprints: np.ndarray = np.empty(0, np.uint64)

    @classmethod
    def of(
        cls,
        untuned: UntunedModel,
        preprocessing: Preprocessing,
        fold: Fold,
        examined: TrainingSet | None = None,
    ) -> "FoldModel":
        """Tune a trained learner for the settings' method.

        Args:
            examined: The rows to take the findings from, if not the learner's own.
        """
        bands, rule = untuned.tuned(preprocessing.rule)
        rows = untuned.data if examined is None else examined
        findings = Findings.of(bands, rows, preprocessing) if fold.is_final else None
        return cls(bands, rule, untuned.tune, untuned.learned.notes, findings)

    @property
    def frozen(self) -> FrozenHyperparameters:
        """Its choices, for the later folds to keep."""
        return FrozenHyperparameters(self.tune, self.bands.windows, self.rule, self.notes)


class Trainer(Protocol):
    """The training rows, wherever they are held, with the preprocessing that was fitted on them."""

    @property
    def part(self) -> Part:
        """The training rows in Spark."""

    @property
    def preprocessing(self) -> Preprocessing:
        """The preprocessing as it was fitted, whose entities have no sums yet."""

    async def entity_sums(self, entities: Entities) -> SumsByBlock:
        """The entities' sums over the training rows."""

    async def train(
        self,
        fold: Fold,
        preprocessing: Preprocessing,
        frozen: FrozenHyperparameters | None,
        remembered: float,
    ) -> FoldModel:
        """Train one fold.

        Args:
            preprocessing: The trainer's own, with the entities' sums added.
            frozen: What the first fold chose, unless this is the first.
            remembered: The share of the training rows whose fingerprints a final model keeps.
        """


def kept_fingerprints(data: TrainingSet, encoding: Encoding, share: float) -> np.ndarray:
    """The fingerprints of a share of the rows. They leave out the columns that transforms add."""
    own = data.features[:, : len(encoding.categories)]
    prints, is_kept = sampled_fingerprints(own, data.label, share)
    return prints[is_kept]


async def sums_of_part(
    part: Part, preprocessing: Preprocessing, entities: Entities, remembered: float
) -> tuple[SumsByBlock, np.ndarray]:
    """The entities' sums over rows that stay in Spark, and the fingerprints of a share of them."""
    first_origin = next(iter(preprocessing.transforms)).end
    given = part, preprocessing.schema, preprocessing.encoding, entities, first_origin
    return await sums_in_spark(*given, partial(sampled_fingerprints, share=remembered))

"""The pyspark.ml Model."""

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import pandas as pd
from pyspark.ml import Model
from pyspark.sql import DataFrame, SparkSession

from cqrspark.declared import checked
from cqrspark.errors import DataError
from cqrspark.lake.csv.column_use import ColumnUse
from cqrspark.lake.lineage import Lineage
from cqrspark.lake.model_store import ModelStore
from cqrspark.lake.reading import Source, frame_and_facts
from cqrspark.report import description
from cqrspark.report.coverage_range import coverage_ranges
from cqrspark.report.report import Report
from cqrspark.saved import model_format
from cqrspark.saved.contents import ModelContents
from cqrspark.settings import AdaptSettings, GateSettings, Settings, threshold_type
from cqrspark.spark import shipping
from cqrspark.spark.aggregates import run
from cqrspark.spark.checksum import on_steady_rows
from cqrspark.stage_storage import SavedStage
from cqrspark.warning import collected, warn
from cqrspark.workflows.drift import drift
from cqrspark.workflows.evaluate.evaluation import evaluate
from cqrspark.workflows.recalibrate import recalibrate
from cqrspark.workflows.score import dataframe
from cqrspark.workflows.score.pandas_frame import pandas_outputs, pandas_probability, pandas_totals
from cqrspark.workflows.score.totals import totals

Frame = TypeVar("Frame", DataFrame, pd.DataFrame)


class ConformalQuantileModel(Model, SavedStage):
    """A fitted learner with its corrections. It never changes: its methods return new models."""

    def __init__(self, contents: ModelContents) -> None:
        super().__init__()
        self._contents = contents
        self._shipped: dict[str, Any] = {}

    @property
    def settings(self) -> Settings:
        return self._contents.settings

    @property
    def feature_cols(self) -> list[str]:
        """The columns that scoring reads, besides `group_cols` and `weight_col`."""
        return [*dict.fromkeys(f.column for f in self._contents.source.encoding.features)]

    @property
    def output_cols(self) -> list[str]:
        return self.settings.output_cols

    @property
    def facts(self) -> dict[str, Any]:
        """Row counts, the learner's choices, the source and its version."""
        return copy.deepcopy(self._contents.facts)

    @property
    def corrections(self) -> pd.DataFrame:
        """A row for each level: for all rows together, then for each group with its own."""
        return description.corrections(self._contents)

    @property
    def feature_importances(self) -> pd.DataFrame:
        """A row for each column: its share in the intervals' `centre`, and in their `spread`."""
        table = description.feature_importances(self._contents)
        if table.empty:
            warn(
                "This model holds no importances: it has no learner, or an earlier release fitted "
                "it. Fit it again to get them.",
                raised=True,
            )
        return table

    @cached_property
    def id(self) -> str:
        """A hash of the model's content, by which Delta commits and reports name it."""
        return model_format.model_id(self._contents)

    def coverage_range(self) -> dict[float, tuple[float, float]]:
        """For each level, where this model's true coverage lies with 90% probability."""
        if caveat := description.uncounted_keys(self._contents):
            warn(caveat, raised=True)
        return coverage_ranges(self._contents.calibration, self.settings)

    def with_output_prefix(self, prefix: str) -> "ConformalQuantileModel":
        return self._with(output_prefix=prefix)

    def with_label_col(self, name: str) -> "ConformalQuantileModel":
        """To evaluate or recalibrate on a table whose label has another name."""
        return self._with(label_col=name)

    def _with(self, **changes: Any) -> "ConformalQuantileModel":
        # Settings that are newer than the model stay out of it, or its id would change.
        settings = {**self._contents.plain_settings, **changes}
        return self._derived(replace(self._contents, plain_settings=settings))

    @cached_property
    def _lineage(self) -> Lineage:
        return Lineage()

    def _derived(self, contents: ModelContents) -> "ConformalQuantileModel":
        """A model made from this one. Its saves check that they replace no newer model."""
        model = ConformalQuantileModel(contents)
        model._lineage = self._lineage.child()
        return model

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return dataframe.transform(dataset, self._contents, self._handle)

    def predict_pandas(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns that `transform` appends, for a pandas frame and without Spark."""
        return pandas_outputs(self._contents, frame)

    def probability_above(self, frame: Frame, threshold: float | str) -> Frame:
        """The Spark or pandas frame, with the probability that each label exceeds the threshold.

        That is a number, or the name of a column. The model needs `distribution=True`.
        """
        threshold = checked("threshold", threshold, threshold_type)
        if not isinstance(frame, pd.DataFrame):
            return dataframe.probability_above(frame, self._contents, self._handle, threshold)
        found = pandas_probability(self._contents, frame, threshold)
        if found.name in frame.columns:
            raise DataError(f"The frame has a column {found.name!r} already. Rename or drop it.")
        return pd.concat([frame, found], axis=1)

    def totals(self, frame: Frame) -> Frame:
        """For a Spark or pandas frame: a row for each bundle, with an interval for its total."""
        if isinstance(frame, pd.DataFrame):
            return pandas_totals(self._contents, frame)
        return totals(frame, self._contents, self._handle)

    def unreadable(self, frame: DataFrame) -> dict[str, int]:
        """For the numbers and dates that are stored as text: how many count as missing here."""
        return dataframe.unreadable(frame, self._contents.source.encoding)

    def drift(self, frame: DataFrame | Source) -> pd.DataFrame:
        """A row for each feature: whether it is `flagged`, and what `moved` since training.

        It needs no labels, and takes one pass. docs/drift.md has the other columns.
        """
        table = run(drift(frame_and_facts(frame)[0], self._contents))
        if table.empty:
            warn(
                "This model holds no profile of its training rows, so drift is not checked: it has "
                "no learner, or an earlier release fitted it. Fit it again to get one.",
                raised=True,
            )
        return table

    def evaluate(
        self, labelled: DataFrame | Source, *, time_col: str | None = None, **gate: Any
    ) -> Report:
        """Measure the intervals against labels. A table that was scored earlier is not rescored.

        `time_col` sets the report's periods, in place of the model's own. The other keywords are
        `tolerance`, `false_alarm_rate` and `period`.
        """
        frame, _ = frame_and_facts(labelled)
        return run(evaluate(frame, self._contents, self._handle, GateSettings.of(gate), time_col))

    def recalibrate(
        self, recent: DataFrame | Source, **adaptation: Any
    ) -> "ConformalQuantileModel":
        """The same learner with corrections from `recent`, apart from rows that trained it.

        Series take in the new labels. With `adapt=True` the corrections also rest on earlier
        batches, and make up for their misses. The same rows, or the same `batch_id`, count once.
        """
        chosen = AdaptSettings.of(adaptation)
        step = chosen.adapt_step if chosen.adapt else None
        frame, facts = frame_and_facts(recent)
        work = partial(
            recalibrate,
            model=self._contents,
            adapt_step=step,
            batch_id=chosen.batch_id,
            source=facts,
        )
        with collected():
            return self._derived(on_steady_rows(frame, work))

    def __str__(self) -> str:
        return description.describe(self._contents, self.id)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_shipped": {}}

    def _column_use(self) -> ColumnUse:
        return ColumnUse.of_model(self._contents)

    def _handle(self, spark: SparkSession) -> Any:
        """The model on the executors. It is sent once for each session."""
        if self._shipped.get("session") is not spark:
            self._shipped = {"session": spark, "handle": shipping.shipped(spark, self._contents)}
        return self._shipped["handle"]

    def _save_to(self, store: ModelStore, stage: dict[str, Any], overwrite: bool) -> None:
        store.save(self._contents, stage, overwrite, self._lineage)

    @classmethod
    def _load_from(cls, store: ModelStore, trust_code: bool) -> "ConformalQuantileModel":
        lineage = Lineage()
        model = cls(store.load(trust_code, lineage))
        model._lineage = lineage
        return model

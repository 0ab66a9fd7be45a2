"""What the nightly job has been asked to do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import SparkSession

from cqrspark.errors import SettingsError
from cqrspark.lake.csv.column_use import ColumnUse
from cqrspark.lake.reading import Source
from cqrspark.saved.contents import ModelContents
from cqrspark.settings import GateSettings, Settings

AS_OF, MODEL_ID = "as_of", "model_id"


@dataclass(frozen=True)
class NightPlan:
    """The job's settings. Those that are not described here are the commands' of the same name.

    Attributes:
        read: Reads the labelled table, and the one that holds the rows to score.
        scores_input: Whether those two are one table, whatever their filters.
        given: The settings of a fit that the user gave, without `horizon`.
        horizon: How far ahead to score. By default the model says.
        limits: They decide when coverage is too low.
        adapt_step: It is None without adaptation.
        output: The table that gets the scored rows. None merges them into the table to score.
    """

    spark: SparkSession
    read: Callable[[ColumnUse], tuple[Source, Source]]
    scores_input: bool
    model: str
    given: dict[str, Any]
    horizon: str | float | None
    as_of: Any
    refit: str
    keep_models: int
    trust_code: bool
    gate: bool
    limits: GateSettings
    adapt_step: float | None
    output: str | None
    output_format: str | None
    output_options: dict[str, Any] | None
    partition_by: tuple[str, ...]
    keys_only: bool
    threshold: float | str | None
    history: str | None
    report: str | None

    def settings(self, model: ModelContents | None) -> Settings:
        """The settings of the next fit: the live model's, and over them those that were given."""
        settings = Settings.of({**(model.settings.to_plain() if model else {}), **self.given})
        if not settings.time_col:
            raise SettingsError(
                "nightly needs time_col, to tell tonight's rows from the history. Set it."
            )
        has_horizon = self.horizon and settings.backtests
        return replace(settings, horizon=self.horizon) if has_horizon else settings

    def adopted(self, model: ModelContents) -> ModelContents:
        """A saved model with the job's names for its columns. Refuse one that cannot serve it."""
        asked = self.settings(model)
        names = {name: getattr(asked, name) for name in ("label_col", "output_prefix")}
        model = replace(model, plain_settings={**model.plain_settings, **names})
        own = model.settings
        if own.output_cols != asked.output_cols:
            raise SettingsError(
                f"These settings give the columns {', '.join(asked.output_cols)}, and the model "
                f"gives {', '.join(own.output_cols)}. For other columns, start again with a new "
                "model directory and a new output."
            )
        if own.time_col and own.time_col.lower() != str(asked.time_col).lower():
            raise SettingsError(
                f"The model's time_col is {own.time_col!r}, and not {asked.time_col!r}. For "
                "another one, start again with a new model directory."
            )
        return model


def identity_cols(settings: Settings) -> list[str]:
    """The columns by which a row is known again on a later night. The time comes last."""
    names = [*(settings.key_cols or ()), *(settings.series_cols or ())]
    time = str(settings.time_col)
    return [*{name.lower(): name for name in names if name.lower() != time.lower()}.values(), time]


def has_keys(settings: Settings) -> bool:
    """Whether the user has said what names a row."""
    return bool(settings.key_cols or settings.series_cols)

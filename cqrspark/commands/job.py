"""All the settings of one command, from its files, `--set` and flags, in rising precedence."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from cqrspark import declared, redaction
from cqrspark.commands import config_file
from cqrspark.declared import (
    Declared,
    Needs,
    SettingType,
    flag,
    mapping,
    names,
    one_of,
    setting,
    setting_type,
    text,
    whole,
)
from cqrspark.errors import SettingsError
from cqrspark.estimator import ConformalQuantileRegressor
from cqrspark.lake.csv.cells import CsvOptions
from cqrspark.lake.location import READ_FORMATS, WRITE_FORMATS
from cqrspark.lake.writing.plan import MODES
from cqrspark.setting_types import threshold_type
from cqrspark.settings import AdaptSettings, GateSettings, Settings
from cqrspark.study.design import StudySettings


@setting_type("Mapping[str, Any]")
def _options(value: Any) -> dict[str, Any]:
    options = mapping(value)
    redaction.remember(options)
    return options


@setting_type("str | PathLike[str]", is_text=True)
def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise Needs("a path or a table's name")
    return os.fspath(value)


@setting_type("str | date | float", is_text=True)
def _as_of(value: Any) -> Any:
    """What it has to be depends on `time_col`, so the night checks the rest."""
    if not (isinstance(value, str | date) or declared.is_number(value)):
        raise Needs("a date such as 2026-01-31, or a number if time_col is one")
    return value


@dataclass(frozen=True)
class JobSettings(Declared):
    """The settings that only commands have: what they read, and where and how they write."""

    input: str | None = setting(None, _path, "A file, a directory or a catalog table.")
    input_format: str | None = setting(
        None, one_of(*READ_FORMATS), "The input's format, where it cannot be recognized."
    )
    input_options: dict[str, Any] | None = setting(
        None, _options, "Options for Spark's reader, or for a CSV file."
    )
    where: str | None = setting(None, text, "A SQL condition on the input.")
    score_input: str | None = setting(
        None, _path, "What `run` and `nightly` score, if it is not the input."
    )
    score_where: str | None = setting(
        None,
        text,
        "A SQL condition on the rows to score. With it or with `score_input`, `where` does not "
        "apply to them.",
    )
    model: str | None = setting(None, _path, "The model's directory.")
    version: str | None = setting(
        None, text, "The id of a kept model, to open in place of the current one."
    )
    keep_models: int | None = setting(
        None,
        whole(1),
        "How many versions the model's directory keeps. The default is 14 for `nightly`, and else "
        "one, or as many as it keeps already.",
    )
    trust_code: bool = setting(
        False, flag, "Allow a model with a custom learner, whose pickle can run any code."
    )
    output: str | None = setting(
        None,
        _path,
        "The table to write. For `recalibrate` it is the new model's directory, and for `compare` "
        "a folder. Without it, `nightly` merges into its input.",
    )
    output_format: str | None = setting(
        None,
        one_of(*WRITE_FORMATS),
        "The format of a new output. By default a path is Parquet, and a catalog table takes its "
        "catalog's format.",
    )
    output_options: dict[str, Any] | None = setting(None, _options, "Options for Spark's writer.")
    mode: str = setting("error", one_of(*MODES), "What to do if the output exists.")
    partition_by: tuple[str, ...] | None = setting(None, names, "The output's partition columns.")
    replace_where: str | None = setting(
        None, text, "With `overwrite`, a SQL condition for the one slice to replace."
    )
    allow_empty: bool = setting(False, flag, "Let an empty input wipe what it replaces.")
    keys_only: bool = setting(
        False, flag, "Write only `key_cols`, `partition_by` and the new columns."
    )
    threshold: float | str | None = setting(
        None, threshold_type, "A number or a column. Scoring then adds `probability_above`."
    )
    test_fraction: float | None = setting(
        None,
        declared.share_or_zero,
        "The share of the rows that is held out to measure coverage: the latest ones, with "
        "`time_col`. The default is 0.2, but `fit` holds none out without `gate` or `report`.",
    )
    gate: bool = setting(
        False,
        flag,
        "Publish and write nothing if held-out coverage is too low, or if the rows to score have "
        "drifted. `nightly` stops only for a feature that has broken.",
    )
    report: str | None = setting(
        None,
        _path,
        "A folder for `report.html` and `report.json`, or for a night's `history.html`.",
    )
    as_of: Any = setting(
        None, _as_of, "The first time that `nightly` scores. By default it is the start of today."
    )
    history: str | None = setting(None, _path, "The table that gains rows each night.")
    refit: str = setting(
        "auto",
        one_of("auto", "never", "always"),
        "When `nightly` fits again. `always` tries that on every night with new labels.",
    )
    mlflow_experiment: str | None = setting(None, text, "Log each fit to this MLflow experiment.")
    registered_model: str | None = setting(
        None,
        text,
        "With `mlflow_experiment`, register each logged model under this name, such as "
        "`main.sales.delivery`.",
    )
    spark_conf: dict[str, Any] | None = setting(
        None, _options, "Spark's settings, for a Spark that the command starts itself."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.registered_model and not self.mlflow_experiment:
            raise SettingsError("registered_model needs mlflow_experiment. Name an experiment.")


KINDS = (Settings, JobSettings, GateSettings, AdaptSettings, StudySettings)
_TYPES = {name: each for kind in KINDS for name, each in kind.types().items()}


@dataclass(frozen=True)
class Job:
    """The settings of one run of a command.

    Attributes:
        command: The command's name.
        given: The settings that the user gave, of every kind, as they were given.
        io: The `JobSettings` among them, checked and with their defaults.
        verbose: Whether Spark's own log is shown.
        horizon: For `nightly`, that setting. It is then not among the `given` ones, since it also
            serves a model that has no backtest.
    """

    command: str
    given: dict[str, Any]
    io: JobSettings
    verbose: bool
    horizon: str | float | None = None

    @classmethod
    def load(
        cls,
        command: str,
        files: Sequence[str],
        assignments: Sequence[str],
        flags: Mapping[str, Any],
        verbose: bool = False,
    ) -> "Job":
        """Gather the settings, and raise a `SettingsError` if any is unknown or malformed.

        Args:
            command: The command's name.
            files: The paths of YAML files. A later one overrides an earlier one.
            assignments: The KEY=VALUE texts of `--set`, which override the files.
            flags: The other flags' values by their settings' names, which override both.
            verbose: Whether Spark's own log is shown.
        """
        given: dict[str, Any] = {}
        for file in files:
            given.update(config_file.read(file))
        for assignment in assignments:
            _assign(given, assignment)
        given.update(flags)
        declared.refuse_unknown(given, list(_TYPES))
        horizon = given.pop("horizon", None) if command == "nightly" else None
        if horizon is not None:
            horizon = declared.checked("horizon", horizon, _TYPES["horizon"])
        job = cls(command, given, JobSettings.of(_only(given, JobSettings)), verbose, horizon)
        for kind in KINDS:
            kind.of(_only(given, kind))
        return job

    def values(self, *kinds: type[Declared]) -> dict[str, Any]:
        """Return the given settings that belong to these classes, without defaults."""
        return {name: value for kind in kinds for name, value in _only(self.given, kind).items()}

    @property
    def settings(self) -> Settings:
        """The settings of a fit, with defaults for those that were not given."""
        return Settings.of(self.values(Settings))

    @property
    def estimator(self) -> ConformalQuantileRegressor:
        """A new estimator with the job's settings."""
        return ConformalQuantileRegressor(**self.values(Settings))

    def needs(self, name: str) -> str:
        """Return one of the `JobSettings`, or raise a `SettingsError` if it is not set."""
        if (value := getattr(self.io, name)) is None:
            raise SettingsError(
                f"{name} is not set. Pass --{name}, or put it in the settings file."
            )
        return value


def _only(given: Mapping[str, Any], kind: type[Declared]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if name in kind.names()}


def _assign(given: dict[str, Any], assignment: str) -> None:
    key, equals, raw = assignment.partition("=")
    if not equals:
        raise SettingsError(f"--set needs KEY=VALUE, such as coverage=0.8, and got {key!r}.")
    name, dot, option = key.strip().partition(".")
    declared.refuse_unknown({name: raw}, list(_TYPES))
    if not dot:
        given[name] = None if raw == "null" else _read(raw, _TYPES[name], key)
        return
    # Spark takes its own options as text. A learner's are numbers and flags, which YAML reads.
    kind = mapping if name == "learner_params" else text
    if name == "input_options":
        kind = CsvOptions.types().get(option, text)
    earlier = given.get(name)
    given[name] = {**(earlier if isinstance(earlier, dict) else {}), option: _read(raw, kind, key)}


def _read(raw: str, kind: SettingType, key: str) -> Any:
    """Read a `--set` value. Text stays as typed, a list needs no brackets, the rest is YAML."""
    where, in_brackets = f"--set {key}", re.fullmatch(r"\s*\[(.*)\]\s*", raw, re.DOTALL)
    if not kind.is_list:
        return raw if kind.is_text else config_file.parse(raw, where)
    if not kind.is_text:
        items = raw if in_brackets else f"[{raw.strip('()')}]"
        return config_file.parse(items.replace("None", "null"), where)
    if in_brackets and "." not in key:  # An option lists cells, and YAML would misread ? and \N.
        return config_file.parse(raw, where, as_text=True)
    parts = map(str.strip, (in_brackets[1] if in_brackets else raw).split(","))
    return [re.sub(r"^(['\"])(.*)\1$", r"\2", part) for part in parts if part]

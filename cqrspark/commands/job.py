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
from cqrspark.settings import AdaptSettings, GateSettings, Settings, threshold_type
from cqrspark.study.design import StudySettings


@setting_type()
def _options(value: Any) -> dict[str, Any]:
    options = mapping(value)
    redaction.remember(options)
    return options


@setting_type(is_text=True)
def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise Needs("a path or a table's name")
    return os.fspath(value)


@setting_type(is_text=True)
def _as_of(value: Any) -> Any:
    """What it has to be depends on `time_col`, so the night checks the rest."""
    if not (isinstance(value, str | date) or declared.is_number(value)):
        raise Needs("a date such as 2026-01-31, or a number if time_col is one")
    return value


@dataclass(frozen=True)
class JobSettings(Declared):
    """The settings that only commands have: what they read, and where and how they write."""

    input: str | None = setting(None, _path, "a file, a directory or a catalog table")
    input_format: str | None = setting(None, one_of(*READ_FORMATS), "where it cannot be seen")
    input_options: dict[str, Any] | None = setting(None, _options, "for the reader")
    where: str | None = setting(None, text, "a SQL condition on the input")
    score_input: str | None = setting(None, _path, "what `run` scores, if not the input")
    score_where: str | None = setting(None, text, "a SQL condition on what `run` scores")
    model: str | None = setting(None, _path, "the model's directory")
    version: str | None = setting(None, text, "the id of a kept model, in place of the current one")
    keep_models: int | None = setting(None, whole(1), "the versions that a model's directory keeps")
    trust_code: bool = setting(False, flag, "allow a model with a custom learner")
    output: str | None = setting(None, _path, "where the result goes")
    output_format: str | None = setting(None, one_of(*WRITE_FORMATS), "if not Parquet")
    output_options: dict[str, Any] | None = setting(None, _options, "for the writer")
    mode: str = setting("error", one_of(*MODES), "what to do if the output exists")
    partition_by: tuple[str, ...] | None = setting(None, names, "the output's partition columns")
    replace_where: str | None = setting(None, text, "with overwrite, the one slice to replace")
    allow_empty: bool = setting(False, flag, "let an empty input wipe what it replaces")
    keys_only: bool = setting(False, flag, "write only the keys and the new columns")
    threshold: float | str | None = setting(None, threshold_type, "add probability_above this")
    test_fraction: float | None = setting(None, declared.share_or_zero, "rows held out to evaluate")
    gate: bool = setting(False, flag, "publish nothing on low held-out coverage, or on drift")
    report: str | None = setting(None, _path, "where report.html and report.json go")
    as_of: Any = setting(None, _as_of, "the first time that `nightly` scores; by default today")
    history: str | None = setting(None, _path, "the table that gains rows each night")
    refit: str = setting("auto", one_of("auto", "never", "always"), "when `nightly` fits again")
    mlflow_experiment: str | None = setting(None, text, "log the fit to this MLflow experiment")
    spark_conf: dict[str, Any] | None = setting(None, _options, "for a Spark that a command starts")


KINDS = (Settings, JobSettings, GateSettings, AdaptSettings, StudySettings)
_TYPES = {name: each for kind in KINDS for name, each in kind.types().items()}


@dataclass(frozen=True)
class Job:
    """The settings of one run of a command.

    Attributes:
        given: The settings that the user gave, of every kind, as they were given.
        io: The `JobSettings` among them, checked and with their defaults.
        verbose: Whether Spark's own log is shown.
        horizon: For `nightly`, that setting. It is then not among the `given` ones, since it also
            serves a model that has no backtest.
    """

    given: dict[str, Any]
    io: JobSettings
    verbose: bool
    horizon: str | float | None = None

    @classmethod
    def load(
        cls,
        files: Sequence[str],
        assignments: Sequence[str],
        flags: Mapping[str, Any],
        verbose: bool = False,
        is_nightly: bool = False,
    ) -> "Job":
        """Gather the settings, and raise a `SettingsError` if any is unknown or malformed.

        Args:
            files: The paths of YAML files. A later one overrides an earlier one.
            assignments: The KEY=VALUE texts of `--set`, which override the files.
            flags: The other flags' values by their settings' names, which override both.
            verbose: Whether Spark's own log is shown.
            is_nightly: Whether the command is `nightly`.
        """
        given: dict[str, Any] = {}
        for file in files:
            given.update(config_file.read(file))
        for assignment in assignments:
            _assign(given, assignment)
        given.update(flags)
        declared.refuse_unknown(given, list(_TYPES))
        horizon = given.pop("horizon", None) if is_nightly else None
        if horizon is not None:
            horizon = declared.checked("horizon", horizon, _TYPES["horizon"])
        job = cls(given, JobSettings.of(_only(given, JobSettings)), verbose, horizon)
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

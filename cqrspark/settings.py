"""The settings of fitting, evaluation and adaptation, each declared once."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from cqrspark import declared
from cqrspark.conformal.calibrator import Calibrator, calibrator_kinds
from cqrspark.conformal.columns import PREDICTION, PROBABILITY, STATUS, Output, interval_columns
from cqrspark.conformal.guarantee import Guarantee
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scores import METHODS
from cqrspark.data.time.horizon import horizon_type
from cqrspark.declared import Declared, names, one_of, setting, share, whole
from cqrspark.errors import SettingsError, require, require_lightgbm
from cqrspark.learners.interface import MIN_TRAINING_ROWS
from cqrspark.learners.registry import ON_WORKERS, make_learner
from cqrspark.learners.tuning import OBJECTIVES
from cqrspark.setting_types import (
    CUSTOM,
    Limit,
    batch_id_type,
    bounds_type,
    fixed_limits,
    learner_type,
    levels_type,
    quantile_cols_type,
)

# Wherever rows are held out by default, it is this share of them.
TEST_FRACTION = 0.2


def _are_among(some: Iterable[str] | None, others: Iterable[str] | None) -> bool:
    """Whether `some` names a column, and `others` holds all of its names in any case."""
    return bool(some) and {*map(str.lower, some or ())} <= {*map(str.lower, others or ())}


@dataclass(frozen=True)
class Settings(Declared):
    """The settings of a fit, checked one by one and against each other on construction.

    Each field states its default, its type and its meaning. After a change, run `make reference`.
    """

    label_col: str = setting("label", declared.text, "The numeric column to cover.")
    feature_cols: tuple[str, ...] | None = setting(
        None, names, "The columns to learn from. By default they are all the usable ones."
    )
    exclude_cols: tuple[str, ...] | None = setting(None, names, "Columns not to learn from.")
    coverage: tuple[float, ...] = setting(
        0.9,
        levels_type,
        "The share of the labels that the intervals cover. A list gives several levels.",
    )
    method: str = setting("cqr", one_of(*METHODS), "The conformity score.")
    symmetric: bool = setting(True, declared.flag, "False calibrates each tail by itself.")
    learner: Any = setting(
        "boosting",
        learner_type,
        "What predicts the quantiles: a built-in learner, a scikit-learn regressor or your own.",
    )
    learner_params: dict[str, Any] | None = setting(
        None, declared.mapping, "The options of a built-in learner, such as `max_rounds`."
    )
    quantile_cols: tuple[str, ...] | None = setting(
        None,
        quantile_cols_type,
        "Another model's (lower, median, upper) or (lower, upper), in place of a learner.",
    )
    tune: str = setting("score", one_of(*OBJECTIVES), "What chooses the two quantiles of a band.")
    train_fraction: float = setting(
        0.8,
        share,
        "The share that trains, of the labelled rows that are not held out. In a backtest it is "
        "the share before the first window.",
    )
    max_train_rows: int | None = setting(
        None,
        whole(MIN_TRAINING_ROWS),
        "The most rows that train on the driver. The default is a million, or as many as fit in "
        "800 MB and in `spark.driver.maxResultSize`.",
    )
    train_on: str = setting(
        "driver",
        one_of("driver", "workers"),
        "Where the learner trains. Workers take every training row, for boosting or the network.",
    )
    num_workers: int | None = setting(
        None,
        whole(1),
        "The tasks that train on workers. The default is every slot, but at most 8 without GPUs, "
        "and 2 under Spark Connect.",
    )
    worker_timeout: int = setting(
        120, whole(1), "How many seconds to wait for slots, or for a silent worker."
    )
    key_cols: tuple[str, ...] | None = setting(
        None, names, "The columns that name a row, or that tie rows together, as a customer does."
    )
    time_col: str | None = setting(
        None,
        declared.text,
        "A date, a time or a number. Set it if the rows to score come after the history.",
    )
    group_cols: tuple[str, ...] | None = setting(
        None, names, "Coverage holds within each group of rows that are equal in these columns."
    )
    confidence: float | None = setting(
        None, share, "The chance that this very model reaches `coverage`. It widens the intervals."
    )
    bounds: tuple[Limit, Limit] = setting(
        (None, None),
        bounds_type,
        "Known limits of the label, each a number or a column, such as `(0, 'seats')`. Without a "
        "lower one, a label that is never negative gets 0.",
    )
    output_prefix: str = setting("", declared.text, "It is put before each new column's name.")
    seed: int = setting(0, whole(0), "It decides the split and the learner's random choices.")
    point_col: str | None = setting(
        None,
        declared.text,
        "Your own model's prediction, made without these rows' labels. The learner learns its "
        "error.",
    )
    calibration: str = setting(
        "auto",
        one_of("auto", "backtest", "split"),
        "`auto` is a backtest if there are a `time_col` and a learner, and else a split.",
    )
    horizon: str | float | None = setting(
        None,
        horizon_type,
        "How far ahead rows are scored, such as `7 days`, or a number if the time is one. By "
        "default it is a quarter of the backtest's span.",
    )
    series_cols: tuple[str, ...] | None = setting(
        None, names, "The columns that name a series. Each series is forecast from its own past."
    )
    quantiles: tuple[float, ...] | None = setting(
        None, levels_type, "One-sided bounds to add: 0.95 gives the column `quantile_95`."
    )
    distribution: bool = setting(False, declared.flag, "True allows `probability_above`.")
    total_cols: tuple[str, ...] | None = setting(
        None, names, "The columns that name a bundle of rows, whose sum `totals` covers."
    )
    weight_col: str | None = setting(
        None, declared.text, "How much each row counts. Coverage is then a share of the weight."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_columns()
        self._check_limits()
        self._check_time()
        self._check_decisions()
        if self.quantile_cols and (self.learner != "boosting" or self.learner_params):
            raise SettingsError("quantile_cols stands in for a learner. Set only one of the two.")
        if self.quantile_cols and self.point_col:
            raise SettingsError("point_col needs a learner, and quantile_cols has none. Set one.")
        if self.train_on == "workers" and (self.learner not in ON_WORKERS or self.quantile_cols):
            raise SettingsError(
                "Only the learners 'boosting' and 'network' can train on workers. Use one of them, "
                "or train_on='driver'."
            )
        if self.learner_params and not isinstance(self.learner, str):
            raise SettingsError("learner_params is for built-in learners. Configure yours itself.")
        if self.learner != CUSTOM:
            self.make_learner()

    def check_trainable(self) -> None:
        """Raise unless the learner can be trained here. A fitted model does not need that."""
        if self.learner == CUSTOM:
            raise SettingsError(
                "learner='custom' only describes a fitted model. Pass the learner itself."
            )
        if self.learner == "network" or (
            self.learner == "auto" and not self.make_learner().learners
        ):
            require("torch", extra="torch")
        if not self.quantile_cols:  # Every learner's trials use LightGBM.
            require_lightgbm()

    def check_threshold(self, threshold: float | str | None) -> None:
        """Refuse a `threshold` if the model with these settings has no distribution."""
        if threshold is not None and not self.distribution:
            raise SettingsError(
                "threshold needs a model with distribution=true. Fit one with that."
            )

    def added_cols(self, threshold: float | str | None) -> list[str]:
        """The `output_cols`, and with a `threshold` its probability's column."""
        asked = [] if threshold is None else [self.output_prefix + PROBABILITY]
        return [*self.output_cols, *asked]

    def _check_columns(self) -> None:
        def lowered(setting_name: str) -> set[str]:
            return {name.lower() for name in names(getattr(self, setting_name) or ()) or ()}

        roles = ("feature_cols", "quantile_cols", "point_col", "group_cols", "key_cols", "time_col")
        for name in (*roles, "series_cols", "total_cols", "weight_col"):
            if self.label_col.lower() in lowered(name):
                raise SettingsError(f"{name} holds the label {self.label_col!r}. Take it out.")
        if self.total_cols and lowered("total_cols") <= lowered("group_cols"):
            raise SettingsError(
                "group_cols would give each bundle of total_cols a group of its own, with nothing "
                "to compare its total with. Use coarser groups, or none."
            )
        if self.key_cols and not (self.counted_keys or self.quantile_cols or self.time_col):
            raise SettingsError(
                "key_cols would put each of the group_cols' groups wholly in training or wholly in "
                "calibration, and most would get no correction. Use a finer key, or none."
            )

    def _check_limits(self) -> None:
        named = [name.lower() for name in self.limit_cols if name]
        if len(set(named)) < len(named):
            raise SettingsError("bounds names one column on both sides. Name two, or only one.")
        for role in ("label_col", "quantile_cols", "exclude_cols"):
            for name in (n for n in names(getattr(self, role) or ()) or () if n.lower() in named):
                raise SettingsError(
                    f"bounds names {name!r}, which makes it an input of its own, and {role} holds "
                    "it too. Take it out of one of the two."
                )

    def _check_time(self) -> None:
        asked = [name for name in ("series_cols", "horizon") if getattr(self, name)]
        asked += ["calibration='backtest'"] if self.calibration == "backtest" else []
        if asked and not self.time_col:
            raise SettingsError(f"{asked[0]} needs time_col. Name the column that holds the time.")
        if asked and not self.backtests:
            other = "quantile_cols" if self.quantile_cols else "calibration='split'"
            raise SettingsError(
                f"{asked[0]} needs a backtest of a learner, and {other} has none. Set only one of "
                "the two." + " Your own forecast can be point_col." * bool(self.quantile_cols)
            )
        series = {name.lower() for name in self.series_cols or ()}
        for name in ("time_col", "point_col"):
            if (getattr(self, name) or "").lower() in series:
                raise SettingsError(f"series_cols holds the {name}. Take it out.")
        needed = series | {(self.time_col or "").lower()} if series else set()
        if excluded := [name for name in self.exclude_cols or () if name.lower() in needed]:
            raise SettingsError(
                f"With series_cols, {excluded[0]!r} is a feature. Take it out of exclude_cols."
            )

    def _check_decisions(self) -> None:
        if self.weight_col and self.total_cols:
            raise SettingsError(
                "weight_col weighs rows, and a bundle of total_cols has no weight. Set only one of "
                "the two. For a weighted sum, multiply the label by the weight."
            )
        if self.weight_col and self.confidence:
            raise SettingsError(
                "confidence counts rows that are all alike, and has no exact form with weight_col. "
                "Set only one of the two. coverage_range() still works with weights."
            )
        taken = {"rows", *(name.lower() for name in self.total_output_cols)}
        if clashes := [name for name in self.total_cols or () if name.lower() in taken]:
            raise SettingsError(f"totals adds a column {clashes[0]!r}. Rename yours in total_cols.")

    @property
    def guarantee(self) -> Guarantee:
        """What the intervals promise."""
        weighted, counts_keys = bool(self.weight_col), bool(self.counted_keys)
        return Guarantee(self.coverage, self.symmetric, self.confidence, weighted, counts_keys)

    @cached_property
    def calibrators(self) -> tuple[Calibrator, ...]:
        """A calibrator for each kind of output that is asked for, with the intervals' first."""
        return tuple(filter(None, (kind.of(self) for kind in calibrator_kinds())))

    @property
    def needs_curve(self) -> bool:
        """Whether more of a row's distribution is used than its bands."""
        return any(calibrator.needs_curve for calibrator in self.calibrators)

    @property
    def totals_have_groups(self) -> bool:
        """Whether each bundle lies in one group."""
        return _are_among(self.group_cols, self.total_cols)

    @property
    def total_output_cols(self) -> list[str]:
        """The columns that `totals` adds, besides those of any `quantiles`."""
        status = [STATUS.name()] if self.totals_have_groups else []
        return [self.output_prefix + name for name in (*interval_columns(self.coverage), *status)]

    @property
    def tied_cols(self) -> tuple[str, ...]:
        """The columns that tie rows: those that are equal in them stay together in a split."""
        keys_are_coarser = _are_among(self.key_cols, self.total_cols)
        return (None if keys_are_coarser else self.total_cols) or self.key_cols or ()

    @property
    def backtests(self) -> bool:
        """Whether the fit calibrates by a backtest, and not by a split."""
        return bool(self.time_col) and not self.quantile_cols and self.calibration != "split"

    @property
    def counted_keys(self) -> tuple[str, ...]:
        """The tied columns that lower the effective sample size.

        There are none if they are all among `group_cols`, since each key then has its own
        correction.
        """
        return () if _are_among(self.tied_cols, self.group_cols) else self.tied_cols

    def keys_recur(self, features: Iterable[str]) -> bool:
        """Whether later rows bring the same keys again. The fit has then kept them as features."""
        known = {name.lower() for name in features} - {(self.time_col or "").lower()}
        return bool(self.time_col) and known.issuperset(map(str.lower, self.tied_cols))

    def make_learner(self) -> Any:
        """Build the learner with its options. It is a `learners.interface.Trainable`."""
        return make_learner(self.learner, self.learner_params or {})

    @property
    def may_transform_label(self) -> bool:
        """Whether the learner may be given the label's root or log. Its option `warp` says so."""
        return getattr(self.make_learner(), "warp", False)

    @property
    def rule(self) -> Rule:
        """The conformity score's rule as the settings give it, before any rows are seen."""
        lowest, highest = fixed_limits(self.bounds)
        return Rule(self.method, self.symmetric, lowest=lowest, highest=highest)

    @property
    def limit_cols(self) -> tuple[str | None, str | None]:
        """The columns that the lower and the upper side of `bounds` name, each or else None."""
        lowest, highest = (side if isinstance(side, str) else None for side in self.bounds)
        return lowest, highest

    @property
    def may_stop_at_zero(self) -> bool:
        """Whether labels that are never negative in training get bounds that are never negative."""
        return self.bounds[0] is None and self.rule.highest > 0

    @property
    def output_cols(self) -> list[str]:
        """The names of the columns that scoring adds to a table, with their prefix."""
        return [self.output_prefix + name for name in self.outputs]

    @property
    def all_outputs(self) -> dict[str, Output]:
        """Every column that scoring computes, in order and by its name without the prefix."""
        columns = {name: kind for each in self.calibrators for name, kind in each.columns().items()}
        return {**columns, STATUS.name(): STATUS}

    @property
    def outputs(self) -> dict[str, Output]:
        """The columns that scoring adds to a table, by their names without the prefix.

        The prediction is left out if `point_col` has its name, so that the user's column stays.
        """
        columns = self.all_outputs
        if (self.point_col or "").lower() == (self.output_prefix + PREDICTION.name()).lower():
            del columns[PREDICTION.name()]
        return columns

    def differences(self, values: Mapping[str, Any]) -> list[str]:
        """The names of those `values` that differ from these settings in their normal form."""

        def plain(value: Any) -> str:
            return json.dumps(value, sort_keys=True, default=lambda _: CUSTOM)

        kinds = self.types()
        normal = {
            n: v if v is None and n != "bounds" else declared.checked(n, v, kinds[n])
            for n, v in values.items()
        }
        return [n for n, value in normal.items() if plain(value) != plain(getattr(self, n))]

    def to_plain(self) -> dict[str, Any]:
        """Return the settings as JSON values. A custom learner needs pickle, and is only named."""
        values = {name: getattr(self, name) for name in self.names()}
        if not isinstance(self.learner, str):
            values["learner"] = CUSTOM
        if self.bounds[0] == -math.inf:
            values["bounds"] = "-inf", self.bounds[1]
        return json.loads(json.dumps(values, default=lambda number: number.item()))


@dataclass(frozen=True)
class GateSettings(Declared):
    """The settings of an evaluation, and of the test that fails low coverage."""

    tolerance: float = setting(
        0.01, declared.share_or_zero, "The share of the rows whose misses are forgiven."
    )
    false_alarm_rate: float = setting(
        0.01, share, "The most often that a sound model fails, over all its levels."
    )
    period: str = setting(
        "auto",
        one_of("auto", "day", "week", "month"),
        "The step of the report's coverage over time.",
    )


@dataclass(frozen=True)
class AdaptSettings(Declared):
    """The settings of a recalibration."""

    adapt: bool = setting(
        False,
        declared.flag,
        "Remember earlier batches, and make up for their misses. `nightly` does so by default.",
    )
    adapt_step: float = setting(
        0.25, share, "The share of a batch's shortfall by which the working level moves."
    )
    batch_id: str | None = setting(
        None,
        batch_id_type,
        "It names the batch, so that a rerun with a few more rows takes its place.",
    )

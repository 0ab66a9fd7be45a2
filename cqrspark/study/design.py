"""The paper's study on the user's own table: methods, learners and training fractions, crossed."""

from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import DataFrame

from cqrspark.conformal.scores import METHODS
from cqrspark.declared import (
    Declared,
    checked,
    one_of,
    refuse_unknown,
    setting,
    several,
    share,
    whole,
)
from cqrspark.errors import SettingsError
from cqrspark.lake.reading import Source, frame_and_facts
from cqrspark.learners.registry import LEARNERS
from cqrspark.setting_types import CUSTOM
from cqrspark.settings import TEST_FRACTION, Settings
from cqrspark.spark.checksum import on_steady_rows
from cqrspark.spark.job_descriptions import described
from cqrspark.study.baselines import BASELINES
from cqrspark.study.comparison import Comparison
from cqrspark.study.trial import Trial
from cqrspark.study.trial_tasks import run_trials

_NOT_COMPARED = (
    *("quantile_cols", "group_cols", "time_col"),
    *("quantiles", "distribution", "total_cols", "weight_col"),
)


@dataclass(frozen=True)
class StudySettings(Declared):
    """The settings that only `compare` has: what is compared, how often, and on how many rows."""

    methods: tuple[str, ...] = setting(
        (*METHODS, *BASELINES),
        several(one_of(*METHODS, *BASELINES)),
        "The methods and the baselines to compare.",
    )
    learners: tuple[str, ...] | None = setting(
        None,
        several(one_of(*LEARNERS)),
        "The learners to compare. By default they are `learner`, the forest and the linear model.",
    )
    train_fractions: tuple[float, ...] = setting(
        (0.5, 0.7, 0.9), several(share), "The training fractions to compare."
    )
    splits: int = setting(5, whole(1), "On how many random splits each is tried.")
    max_rows: int = setting(50_000, whole(20), "A larger table is sampled.")


def compare(
    frame: DataFrame | Source, test_fraction: float = TEST_FRACTION, **settings: Any
) -> Comparison:
    """Compare methods, learners and training fractions on random splits of a table.

    Each learner, fraction and split is a Spark task, which trains once for all the methods.

    Args:
        frame: The labelled rows, as a Spark DataFrame or as what `lake.read_table` returns.
        test_fraction: The share of the rows on which each trial is measured.
        **settings: The estimator's settings, and those of `StudySettings`: `methods`, `learners`,
            `train_fractions`, `splits` and `max_rows`. Without `learners`, `learner` is compared
            with the forest and the linear model. `learner_params` applies to `learner` alone.

    Returns:
        The trials' results, with their summary and plots.

    Raises:
        SettingsError: A setting is unknown or malformed, or does not apply to plain intervals on
            random splits, as `time_col`, `group_cols` and `quantiles` do not.
        DataError: The rows cannot be used, or are too few for some trial.
    """
    refuse_unknown(settings, [*Settings.names(), *StudySettings.names()])
    study = StudySettings.of({k: v for k, v in settings.items() if k in StudySettings.names()})
    base = Settings.of({k: v for k, v in settings.items() if k in Settings.names()})
    for name in (name for name in _NOT_COMPARED if getattr(base, name)):
        raise SettingsError(
            f"compare judges plain intervals on random splits, so it takes no {name}. Leave it out."
        )
    if any(base.limit_cols):
        raise SettingsError("compare takes only numbers in bounds. Leave the column out.")
    test_fraction = checked("test_fraction", test_fraction, share)
    own = base.learner if isinstance(base.learner, str) else CUSTOM
    base = replace(base, train_on="driver")
    trials = {}
    for name in study.learners or dict.fromkeys([own, "forest", "linear"]):
        chosen = base if name == own else replace(base, learner=name, learner_params=None)
        chosen.check_trainable()
        for fraction in study.train_fractions:
            for split in range(study.splits):
                varied = replace(chosen, train_fraction=fraction)
                trials[name, fraction, split] = Trial(varied, split, study.methods, test_fraction)
    frame, _ = frame_and_facts(frame)
    with described(frame, "compare"):
        return Comparison(
            on_steady_rows(frame, lambda rows: run_trials(rows, base, trials, study.max_rows))
        )

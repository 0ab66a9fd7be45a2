"""The learner that the settings `learner` and `learner_params` describe."""

from importlib.util import find_spec
from typing import Any

from cqrspark.declared import Declared
from cqrspark.errors import SettingsError, suggestion
from cqrspark.learners.auto import Auto
from cqrspark.learners.boosting.stages import Boosting
from cqrspark.learners.custom import Custom, ScikitLearnQuantiles
from cqrspark.learners.forest import Forest
from cqrspark.learners.linear import Linear
from cqrspark.learners.network.ensemble import Network

SINGLE_LEARNERS: dict[str, type[Declared]] = {
    "boosting": Boosting,
    "forest": Forest,
    "network": Network,
    "linear": Linear,
}
LEARNERS = (*SINGLE_LEARNERS, "auto")
# These can train in a barrier stage.
ON_WORKERS = ("boosting", "network")


def make_learner(learner: Any, params: dict[str, Any]) -> Any:
    """The `Trainable` for these settings. Raises `SettingsError` for a wrong option.

    Args:
        learner: One of `LEARNERS`, a scikit-learn regressor, or a user's own `Learner`.
        params: The options of a built-in learner.
    """
    if not isinstance(learner, str):
        return Custom(ScikitLearnQuantiles(learner) if hasattr(learner, "get_params") else learner)
    try:
        return _auto(params) if learner == "auto" else _single(learner, params)
    except SettingsError as error:
        raise SettingsError(f"learner_params: {error}") from None


def _single(name: str, options: dict[str, Any]) -> Any:
    return SINGLE_LEARNERS[name].of(options, unknown=f"{name} has no option")


def _auto(params: dict[str, Any]) -> Auto:
    """Build the contest. `params` maps a learner's name to its options, or to false to skip it."""
    for name, value in params.items():
        if name not in SINGLE_LEARNERS or not isinstance(value, dict | bool):
            raise SettingsError(
                "auto takes a learner's name with its options, or with false to leave it out, "
                f"and got {name!r}: {value!r}. {suggestion(name, SINGLE_LEARNERS)}"
            )
    skipped = {name: "left out" for name, value in params.items() if value is False}
    if len(skipped) == len(SINGLE_LEARNERS):
        raise SettingsError("auto has no learner left. Keep at least one.")
    if find_spec("torch") is None:
        skipped["network"] = "torch is not installed"
    options = {name: value for name, value in params.items() if isinstance(value, dict)}
    names = (name for name in SINGLE_LEARNERS if name not in skipped)
    return Auto({name: _single(name, options.get(name, {})) for name in names}, skipped)

"""A learner's `learner_params` are the fields of its dataclass, each with a range."""

import dataclasses
import typing
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from cqrspark.errors import SettingsError, suggestion


def option(default: Any, lowest: float, highest: float) -> Any:
    return dataclasses.field(default=default, metadata={"range": (lowest, highest)})


def configure(learner: Any, params: Mapping[str, Any]) -> Any:
    """Build the dataclass `learner` from `params`, refusing what it does not take."""
    fields = {field.name: field for field in dataclasses.fields(learner)}
    hints = typing.get_type_hints(learner)
    for name, value in params.items():
        if name not in fields:
            raise SettingsError(
                f"learner_params: {learner.__name__.lower()} has no option {name!r}. "
                + suggestion(name, fields)
            )
        if value is None and fields[name].default is None:
            continue
        if hints[name] is bool and not isinstance(value, bool):
            raise SettingsError(f"learner_params: {name} needs true or false, and got {value!r}.")
        if "range" in fields[name].metadata:
            lowest, highest = fields[name].metadata["range"]
            whole = hints[name] in (int, int | None)
            is_number = isinstance(value, Integral if whole else Real) and type(value) is not bool
            if not (is_number and lowest <= value <= highest):
                raise SettingsError(
                    f"learner_params: {name} needs a {'whole ' if whole else ''}number "
                    f"from {lowest} to {highest}, and got {value!r}."
                )
    return learner(**params)

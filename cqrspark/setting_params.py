"""The settings as pyspark.ml `Param`s, of the estimator and of its model."""

import inspect
import textwrap
from typing import Any, TypeVar

from pyspark.ml.param import Param, Params

from cqrspark.settings import Settings

P = TypeVar("P", bound="SettableParams")
_DECLARED = {each.name: each for each in Settings.declarations()}
_HELP_WIDTH = 100


def settings_help(indent: int) -> str:
    """Each setting with its meaning, as the lines under a docstring's `Args:`."""
    first, rest = " " * indent, " " * (indent + 4)
    return "\n".join(
        textwrap.fill(
            f"{each.name}: {each.meaning}",
            _HELP_WIDTH,
            initial_indent=first,
            subsequent_indent=rest,
        )
        for each in _DECLARED.values()
    )


class SettingParams(Params):
    """Has a `Param` for each setting.

    pyspark finds its params among the attributes. These are made on request instead, since a
    model's attribute `feature_cols` is a list.
    """

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(**{name: each.default for name, each in _DECLARED.items()})

    @property
    def params(self) -> list[Param]:
        """A `Param` for each setting, in the order of their names."""
        return [self.getParam(name) for name in sorted(_DECLARED)]

    def hasParam(self, paramName: str) -> bool:
        """Whether there is a setting of this name."""
        return paramName in _DECLARED

    def getParam(self, paramName: str) -> Param:
        """The `Param` of the setting of this name."""
        if paramName not in _DECLARED:
            raise ValueError(f"Cannot find param with name {paramName}.")
        return Param(self, paramName, _DECLARED[paramName].meaning)

    def __getattr__(self, name: str) -> Param:
        if name not in _DECLARED:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self.getParam(name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_DECLARED})

    def _set(self, **settings: Any) -> Any:
        self._paramMap.update({self.getParam(name): value for name, value in settings.items()})
        return self

    def _setDefault(self, **settings: Any) -> Any:
        self._defaultParamMap.update({self.getParam(n): value for n, value in settings.items()})
        return self

    def _resetUid(self, newUid: Any) -> Any:
        self.uid = str(newUid)
        self._paramMap, self._defaultParamMap = (
            {self.getParam(param.name): value for param, value in values.items()}
            for values in (self._paramMap, self._defaultParamMap)
        )
        return self


class _Text(str):
    """An annotation that a signature shows without quotes."""

    __repr__ = str.__str__


def _taking_settings(method: Any) -> Any:
    """Show `help()` and a notebook the keywords that a method takes as `**settings`."""
    kind = inspect.Parameter
    keywords = (
        kind(each.name, kind.KEYWORD_ONLY, default=each.default, annotation=_Text(each.annotation))
        for each in _DECLARED.values()
    )
    method.__signature__ = inspect.Signature([kind("self", kind.POSITIONAL_OR_KEYWORD), *keywords])
    method.__doc__ = f"{method.__doc__}\n\n        Args:\n{settings_help(indent=12)}"
    return method


class SettableParams(SettingParams):
    """Takes the settings as keywords. `keywords.py` spells them out for editors."""

    @_taking_settings
    def __init__(self, **settings: Any) -> None:
        """Choose the settings. A wrong one raises a `SettingsError`."""
        super().__init__()
        self.setParams(**settings)

    @_taking_settings
    def setParams(self: P, **settings: Any) -> P:
        """Change some settings and keep the others. If one is wrong, none is changed."""
        Settings.of({**self._given, **settings})
        return self._set(**settings)

    @property
    def _given(self) -> dict[str, Any]:
        return {param.name: value for param, value in self._paramMap.items()}

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value!r}" for name, value in self._given.items())
        return f"{type(self).__name__}({given})"

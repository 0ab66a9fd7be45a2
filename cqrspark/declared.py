"""The one validator: of settings, learners' options and CSV options, from Python, YAML or `--set`.

It is not pydantic, since Databricks 15.4 ships pydantic 1 and later runtimes ship pydantic 2.
"""

import dataclasses
import json
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeVar

from cqrspark.errors import SettingsError, suggestion

D = TypeVar("D", bound="Declared")


class Needs(Exception):
    """Raised by a check, with a phrase for what the setting needs and an optional hint."""


@dataclasses.dataclass(frozen=True)
class SettingType:
    """A check of a setting's value, and how `--set` reads that value from text.

    Attributes:
        check: Takes a value and returns its normal form, or raises `Needs`.
        accepts: The annotation of what a user may give, as an editor is to show it.
        is_text: The value stays as it was typed, so that 007 and `no` are not read as YAML.
        is_list: Commas separate the value's items.
    """

    check: Callable[[Any], Any]
    accepts: str
    is_text: bool = False
    is_list: bool = False

    def __call__(self, value: Any) -> Any:
        return self.check(value)


def setting_type(
    accepts: str, is_text: bool = False, is_list: bool = False
) -> Callable[[Any], SettingType]:
    """Return a decorator that turns a checking function into a `SettingType`."""
    return lambda check: SettingType(check, accepts, is_text, is_list)


def setting(default: Any, kind: SettingType, meaning: str) -> Any:
    """Declare a field of a `Declared` class. `meaning` goes into `help()` and the reference."""
    return dataclasses.field(default=default, metadata={"type": kind, "meaning": meaning})


class Declaration(NamedTuple):
    """A setting as `help()`, an editor and the reference show it."""

    name: str
    annotation: str
    default: Any
    meaning: str


@dataclasses.dataclass(frozen=True)
class Declared:
    """A frozen dataclass of `setting` fields, each checked and normalized on construction."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is None and field.default is None:
                continue
            object.__setattr__(self, field.name, checked(field.name, value, field.metadata["type"]))

    @classmethod
    def types(cls) -> dict[str, SettingType]:
        """Return each setting's type by its name."""
        return {field.name: field.metadata["type"] for field in dataclasses.fields(cls)}

    @classmethod
    def declarations(cls) -> list[Declaration]:
        """Return what a user is told of each setting, in the order of their declaration."""
        return [
            Declaration(
                field.name,
                field.metadata["type"].accepts + " | None" * (field.default is None),
                field.default,
                field.metadata["meaning"],
            )
            for field in dataclasses.fields(cls)
        ]

    @classmethod
    def names(cls) -> list[str]:
        """Return the settings' names, in the order of their declaration."""
        return list(cls.types())

    @classmethod
    def of(cls: type[D], values: Mapping[str, Any], unknown: str = "There is no setting") -> D:
        """Build the settings from a mapping. `unknown` begins the error for an unknown name."""
        refuse_unknown(values, cls.names(), unknown)
        return cls(**values)


def checked(name: str, value: Any, kind: SettingType) -> Any:
    """Return the value's normal form, or raise a `SettingsError` that names the setting."""
    try:
        return kind(value)
    except Needs as needs:
        what, *hint = needs.args
        # Options may hold credentials.
        secret = isinstance(value, Mapping) or name.endswith(("_options", "_conf"))
        got = "another kind of value" if secret else f"{value!r:.200}"
        raise SettingsError(" ".join([f"{name} needs {what}, and got {got}.", *hint])) from None


def refuse_unknown(
    values: Mapping[str, Any], valid: list[str], unknown: str = "There is no setting"
) -> None:
    """Raise a `SettingsError` for a name that is not `valid`. `unknown` begins its message."""
    for name in values:
        if name not in valid:
            raise SettingsError(f"{unknown} {name!r}. {suggestion(name, valid)}")


def is_number(value: Any) -> bool:
    """Whether the value is a real number. Infinities are, and booleans and NaN are not."""
    return isinstance(value, Real) and not isinstance(value, bool) and value == value


def _is_whole(value: Any) -> bool:
    exact = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    return exact and not isinstance(value, bool)


@setting_type("bool")
def flag(value: Any) -> bool:
    """Accept only True or False."""
    if not isinstance(value, bool):
        raise Needs("true or false")
    return value


@setting_type("str", is_text=True)
def text(value: Any) -> str:
    """Accept only a string."""
    if not isinstance(value, str):
        raise Needs("text", "In YAML, put it in quotes.")
    return value


@setting_type("str | Sequence[str]", is_text=True, is_list=True)
def names(value: Any) -> tuple[str, ...] | None:
    """Accept a column's name or a list of names, and return a tuple. An empty list gives None."""
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise Needs("a list of column names", "In YAML, quote a name that looks like a number.")
    return tuple(items) or None


@setting_type("float")
def share(value: Any) -> float:
    """Accept a number strictly between 0 and 1."""
    if not (is_number(value) and 0 < value < 1):
        raise Needs("a number between 0 and 1, such as 0.9")
    # The number goes through its text, so that NumPy's float32 0.9 is 0.9 too.
    return float(str(value))


@setting_type("float")
def share_or_zero(value: Any) -> float:
    """Accept a number from 0 up to, but not including, 1."""
    return 0.0 if is_number(value) and value == 0 else share(value)


def whole(lowest: int, highest: int | None = None) -> SettingType:
    """Return the type of a whole number from `lowest` to `highest`, both included."""

    def check(value: Any) -> int:
        if not (_is_whole(value) and lowest <= value <= (highest or 2**63 - 1)):
            limits = f"from {lowest} to {highest}" if highest else f"of at least {lowest}"
            raise Needs(f"a whole number {limits}")
        return int(value)

    return SettingType(check, "int")


def number(lowest: float, highest: float) -> SettingType:
    """Return the type of a number from `lowest` to `highest`, both included."""

    def check(value: Any) -> float:
        if not (is_number(value) and lowest <= value <= highest):
            raise Needs(f"a number from {lowest} to {highest}")
        return value

    return SettingType(check, "float")


def one_of(*options: str) -> SettingType:
    """Return the type of a string that has to be one of `options`."""

    def check(value: Any) -> str:
        if not isinstance(value, str) or value not in options:
            raise Needs(f"one of {', '.join(options)}", suggestion(value, options))
        return value

    accepts = f"Literal[{', '.join(map(json.dumps, options))}]"
    # YAML reads a word, quoted or not, but not a lone comma.
    return SettingType(check, accepts, is_text=not options[0][0].isalpha())


def several(each: SettingType) -> SettingType:
    """Return the type of one value or a list of them. It gives a tuple without repeats."""

    def check(value: Any) -> tuple[Any, ...]:
        items = list(value) if isinstance(value, list | tuple) else [value]
        if not items:
            raise Needs("at least one value")
        return tuple(dict.fromkeys(map(each, items)))

    return SettingType(
        check, f"{each.accepts} | Sequence[{each.accepts}]", each.is_text, is_list=True
    )


@setting_type("Mapping[str, Any]")
def mapping(value: Any) -> dict[str, Any]:
    """Accept a mapping whose keys are strings, and return it as a new dictionary."""
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise Needs("a mapping from names to values", "With --set, write SETTING.NAME=VALUE.")
    return dict(value)

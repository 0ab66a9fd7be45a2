"""How a setting is declared and checked. Python, YAML and the command line all go through here."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

from cqrspark.errors import SettingsError, suggestion

Parser = Callable[[Any], Any]
D = TypeVar("D", bound="Declared")


class Needs(Exception):
    """Raised by a parser, with a phrase for what the setting needs and an optional hint."""


def setting(default: Any, parse: Parser, meaning: str) -> Any:
    return dataclasses.field(default=default, metadata={"parse": parse, "meaning": meaning})


@dataclasses.dataclass(frozen=True)
class Declared:
    """A frozen dataclass of `setting` fields, each checked and normalized on construction."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is None and field.default is None:
                continue
            object.__setattr__(self, field.name, parsed(field.name, value, field.metadata["parse"]))

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def of(cls: type[D], values: Mapping[str, Any]) -> D:
        refuse_unknown(values, cls.names())
        return cls(**values)


def parsed(name: str, value: Any, parse: Parser) -> Any:
    try:
        return parse(value)
    except Needs as needs:
        what, *hint = needs.args
        # Options may hold credentials.
        secret = isinstance(value, Mapping) or name.endswith(("_options", "_conf"))
        got = "another kind of value" if secret else f"{value!r:.200}"
        raise SettingsError(" ".join([f"{name} needs {what}, and got {got}.", *hint])) from None


def refuse_unknown(values: Mapping[str, Any], valid: list[str]) -> None:
    for name in values:
        if name not in valid:
            raise SettingsError(f"There is no setting {name!r}. {suggestion(name, valid)}")


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise Needs("true or false")
    return value


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise Needs("text", "In YAML, put it in quotes.")
    return value


def names(value: Any) -> tuple[str, ...] | None:
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise Needs("a list of column names", "In YAML, quote a name that looks like a number.")
    return tuple(items) or None


def share(value: Any) -> float:
    if not (is_number(value) and 0 < value < 1):
        raise Needs("a number between 0 and 1, such as 0.9")
    # Through its text, so that NumPy's float32 0.9 is 0.9 too.
    return float(str(value))


def share_or_zero(value: Any) -> float:
    return 0.0 if is_number(value) and value == 0 else share(value)


def whole(lowest: int) -> Parser:
    def parse(value: Any) -> int:
        exact = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        if isinstance(value, bool) or not (exact and lowest <= value < 2**63):
            raise Needs(f"a whole number of at least {lowest}")
        return int(value)

    return parse


def one_of(*options: str) -> Parser:
    def parse(value: Any) -> str:
        if not isinstance(value, str) or value not in options:
            raise Needs(f"one of {', '.join(options)}", suggestion(value, options))
        return value

    return parse


def several(parse_one: Parser) -> Parser:
    """One value or a list of them, without repeats."""

    def parse(value: Any) -> tuple[Any, ...]:
        items = list(value) if isinstance(value, list | tuple) else [value]
        if not items:
            raise Needs("at least one value")
        return tuple(dict.fromkeys(map(parse_one, items)))

    return parse


def mapping(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise Needs("a mapping from names to values", "With --set, write SETTING.NAME=VALUE.")
    return dict(value)

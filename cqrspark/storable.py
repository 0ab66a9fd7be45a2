"""Fitted objects as plain JSON values, and back, without pickle.

Only dataclasses marked with `storable` can be rebuilt, so a file cannot name code to run. Their
tags and field names are the model format: a change to one needs a new `format_version`.
"""

import base64
import dataclasses
import math
import types
import typing
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T", bound=type)

_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}
_DTYPES = ("|b1", "|u1", "<u2", "<u4", "<i4", "<i8", "<f4", "<f8")
# An array has to be smaller than this, so that a small file cannot unpack without limit.
_MAX_ARRAY_BYTES = 2**31


class UnknownTypeError(LookupError):
    """A stored value has a tag that no imported class has registered."""


def storable(tag: str) -> Callable[[T], T]:
    """Return a decorator that lets a dataclass be saved. `tag` stands for the class in the file."""

    def register(cls: T) -> T:
        if repr(_CLASSES.get(tag, cls)) != repr(cls):  # A reloaded module may take its tag again.
            raise TypeError(
                f"{cls} and {_CLASSES[tag]} are both stored as {tag!r}. Rename one tag."
            )
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def check(condition: object, what: str) -> None:
    """Guard an invariant that the kernels rely on, since they do not check array bounds."""
    if not condition:
        raise ValueError(f"inconsistent {what}")


def check_array(array: np.ndarray, dtype: type, shape: tuple[int | None, ...], what: str) -> None:
    """`check` an array's type and shape. None stands for any length."""
    check(array.dtype == dtype and array.ndim == len(shape), what)
    check(all(want in (None, got) for want, got in zip(shape, array.shape, strict=True)), what)


def within(indices: np.ndarray, stop: int) -> bool:
    """Whether every index lies from 0 up to, but not including, `stop`."""
    return bool(((indices >= 0) & (indices < stop)).all())


def to_plain(value: Any) -> Any:
    """Turn storable objects, arrays, tuples and numbers into values that JSON can hold."""
    if type(value) in _TAGS:
        # A field of a later format is None in an earlier model, and must not change its id.
        fields = {
            field.name: to_plain(item)
            for field in dataclasses.fields(value)
            if (item := getattr(value, field.name)) is not None or field.default is not None
        }
        return {"type": _TAGS[type(value)], **fields}
    if isinstance(value, np.ndarray):
        data = base64.b64encode(zlib.compress(value.tobytes(), 1)).decode()
        return {"type": "array", "dtype": value.dtype.str, "shape": value.shape, "data": data}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def from_plain(plain: Any, expected: Any) -> Any:
    """Rebuild what `to_plain` gave, and raise ValueError unless it has the type `expected`."""
    origin, arguments = typing.get_origin(expected), typing.get_args(expected)
    if origin in (types.UnionType, typing.Union):
        # Only `str | float` has a second choice besides None.
        chosen = float if float in arguments and not isinstance(plain, str) else arguments[0]
        return None if plain is None else from_plain(plain, chosen)
    if origin is tuple:
        check(isinstance(plain, list), "list")
        return tuple(from_plain(item, arguments[0]) for item in plain)
    if origin is dict:
        check(isinstance(plain, dict), "mapping")
        return plain
    value = _rebuild(plain) if isinstance(plain, dict) else plain
    check(isinstance(value, float | int if expected is float else expected), expected.__name__)
    return value


def _rebuild(plain: dict[str, Any]) -> Any:
    fields = dict(plain)
    tag = fields.pop("type")
    if tag == "array":
        return _array(**fields)
    if tag == "float":
        return float(fields["value"])
    if tag not in _CLASSES:
        raise UnknownTypeError(tag)
    cls = _CLASSES[tag]
    hints = typing.get_type_hints(cls)
    return cls(**{name: from_plain(value, hints[name]) for name, value in fields.items()})


def _array(dtype: str, shape: list[int], data: str) -> np.ndarray:
    check(dtype in _DTYPES and all(0 <= length < _MAX_ARRAY_BYTES for length in shape), "array")
    size = math.prod(shape) * np.dtype(dtype).itemsize
    check(size < _MAX_ARRAY_BYTES, "array size")
    raw = zlib.decompressobj().decompress(base64.b64decode(data), size + 1)
    return np.frombuffer(raw, dtype).reshape(shape).copy()

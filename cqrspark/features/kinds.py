"""The kinds of column that a model can learn from."""

from typing import Any

from cqrspark.features.duration import Duration
from cqrspark.features.kind import Feature, Kind
from cqrspark.features.number import Number
from cqrspark.features.number_text import NumberText
from cqrspark.features.text import Text
from cqrspark.features.time_formats import FORMATS
from cqrspark.features.time_text import DateText, TimestampText
from cqrspark.features.times import Date, Timestamp
from cqrspark.features.vector import Vector

_BY_TYPE = (Number(), Text(), Date(), Timestamp(), Vector(), Duration())
_BY_VALUES = (NumberText(), DateText(), TimestampText(), *FORMATS.values())
KINDS: dict[str, Kind] = {kind.name: kind for kind in (*_BY_TYPE, *_BY_VALUES)}
TIMES = tuple(name for name, kind in KINDS.items() if kind.is_time)
MOMENTS = (*TIMES, DateText.name, TimestampText.name, *FORMATS)  # the kinds whose value is a time


def kind_of(data_type: Any) -> str | None:
    """The kind that holds a Spark type."""
    return next((name for name, kind in KINDS.items() if kind.holds(data_type)), None)


def width_of(*features: Feature) -> int:
    """How many of the learner's columns they make."""
    return sum(KINDS[feature.kind].width(feature) for feature in features)

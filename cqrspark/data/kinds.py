"""The kinds of column that a model can learn from."""

from typing import Any

from cqrspark.data.kind import Feature, Kind
from cqrspark.data.numbers import Duration, Number, Vector
from cqrspark.data.text.categories import Text
from cqrspark.data.text.numbers import NumberText
from cqrspark.data.time.formats import FORMATS
from cqrspark.data.time.iso import DateText, TimestampText
from cqrspark.data.time.kinds import Date, Timestamp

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

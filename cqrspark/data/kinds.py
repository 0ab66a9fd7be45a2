"""The kinds of column that a model can learn from."""

from typing import Any

from cqrspark.data.kind import Feature, Kind
from cqrspark.data.numbers import Duration, Number, Vector
from cqrspark.data.text.categories import Text
from cqrspark.data.text.numbers import NumberText
from cqrspark.data.time.formats import FORMATS
from cqrspark.data.time.iso import DateText, TimestampText
from cqrspark.data.time.kinds import Date, Timestamp

# A column's Spark type shows the first kinds, and only its values show the second.
_BY_TYPE = (Number(), Text(), Date(), Timestamp(), Vector(), Duration())
_BY_VALUES = (NumberText(), DateText(), TimestampText(), *FORMATS.values())
KINDS: dict[str, Kind] = {kind.name: kind for kind in (*_BY_TYPE, *_BY_VALUES)}
TIMES = tuple(name for name, kind in KINDS.items() if kind.is_time)
# These are all the kinds whose value is a time, including those that are read from text.
MOMENTS = (*TIMES, DateText.name, TimestampText.name, *FORMATS)


def kind_of(data_type: Any) -> str | None:
    """The name of the kind that holds a Spark type, or None if no kind does."""
    return next((name for name, kind in KINDS.items() if kind.holds(data_type)), None)


def width_of(*features: Feature) -> int:
    """How many columns of the learner's matrix the features make, not counting texts' hashes."""
    return sum(KINDS[feature.kind].width(feature) for feature in features)

"""Up to when a backtest's model has had labels, and how far ahead of that it was tested."""

from dataclasses import dataclass

from cqrspark.storable import storable


@storable("timing")
@dataclass(frozen=True)
class Timing:
    """What a model keeps of its backtest's times.

    Times and lengths are in seconds, or in the unit of a numeric `time_col`.

    Attributes:
        horizon: The horizon, written as the setting is.
        length: The horizon's length, and at least one step of the table's times.
        until: The end of the history that trained the model.
        latest_label: The time of the latest label, on the wall clock. It is None after a batch
            without times.
        new_series: The share of the backtest's rows whose series had no label yet.
    """

    horizon: str | float
    length: float
    until: float
    latest_label: float | None = None
    new_series: float | None = None

    @property
    def is_calendar(self) -> bool:
        """Whether the times are seconds."""
        return isinstance(self.horizon, str)

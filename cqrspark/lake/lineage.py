"""Where a model in memory came from, so that saving it cannot undo another run's save."""

from dataclasses import dataclass, field

from cqrspark.errors import ModelError


class ModelReplacedError(ModelError):
    """A directory no longer holds the model that the one to be saved there was made from."""

    def __init__(self, path: str) -> None:
        super().__init__(
            f"Another model has been saved to {path} since this one was made from it, and would "
            "be lost. Load the model again, repeat the change, and save that. To replace the newer "
            "model on purpose, save this one to a new directory, load it from there, and save that."
        )


@dataclass
class Lineage:
    """The saved models that a model in memory descends from.

    Each field maps a model's directory to a model's checksum.

    Attributes:
        stored: The directories that have held this very model. Saving it there again is a roll
            back, which is always allowed.
        made_from: The nearest ancestor that was loaded from the directory or saved to it.
        latest: What any model with the same first ancestor last saved there. They all share this
            dictionary, so that a program is never stopped by its own saves.
    """

    stored: dict[str, str | None] = field(default_factory=dict)
    made_from: dict[str, str | None] = field(default_factory=dict)
    latest: dict[str, str | None] = field(default_factory=dict)

    def child(self) -> "Lineage":
        """Return the lineage of a model that is made from this one."""
        return Lineage({}, {**self.made_from, **self.stored}, self.latest)

    def replaceable(self, directory: str) -> set[str | None] | None:
        """Return the checksums of the models that this one may replace there, or None for any."""
        if directory in self.stored or directory not in self.made_from:
            return None
        return {self.made_from[directory], self.latest[directory]}

    def record(self, directory: str, checksum: str | None) -> None:
        """Note that this model was loaded from the directory, or saved to it."""
        self.stored[directory] = self.latest[directory] = checksum

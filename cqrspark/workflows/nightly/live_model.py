"""The job's model directory: the live model, those of earlier nights, and which night finished."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from cqrspark.lake.lineage import Lineage
from cqrspark.lake.model_store import ModelStore
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.model_format import model_id
from cqrspark.saved.nightly_state import NightEntry, NightlyState
from cqrspark.workflows.nightly.plan import NightPlan
from cqrspark.workflows.nightly.start import latest_label

# This gives pyspark.ml's metadata for a model that is to be saved.
Metadata = Callable[[ModelContents], dict[str, Any]]
# This file holds the `as_of` of the latest night that made all its writes. A rollback leaves it.
_MARK = "nightly.json"


class LiveModel:
    """A model's directory while one run has it.

    Attributes:
        model: The current model, or None before the first night.
        finished: The `as_of` of the latest night that has finished.
        furthest: The greatest `as_of` of any night that has. It is later after a rollback.
    """

    def __init__(self, plan: NightPlan, metadata: Metadata) -> None:
        self.model: ModelContents | None = None
        self.finished = self.furthest = -math.inf
        self._plan, self._metadata = plan, metadata
        self._store, self._lineage = ModelStore(plan.spark, plan.model), Lineage()

    @contextmanager
    def opened(self) -> Iterator["LiveModel"]:
        """Load the model, and keep other nights out during a block where the store has locks."""
        store, plan = self._store, self._plan
        store.check_target(overwrite=True)
        with store.files.lock(f"{store.path}/nightly") if store.files else nullcontext():
            if store.has_model():
                self.model = plan.adopted(store.load(plan.trust_code, self._lineage))
            if _MARK in store.directory.names():
                with suppress(ValueError, KeyError, TypeError):  # A kill may have cut it short.
                    mark = json.loads(store.directory.read(_MARK))
                    self.finished, self.furthest = float(mark["finished"]), float(mark["furthest"])
            yield self

    @property
    def state(self) -> NightlyState | None:
        """What the job remembers, or None if no night has made the model."""
        return self.model.nightly if self.model else None

    @property
    def nights(self) -> tuple[NightEntry, ...]:
        """The nights that have led to the model, oldest first."""
        return self.state.nights if self.state else ()

    def is_later_than(self, as_of: float) -> bool:
        """Whether the model is a later night's, or has had labels from `as_of` on."""
        return bool(self.model and _is_later(self.model, as_of))

    def made_on(self, as_of: float) -> ModelContents | None:
        """The model that a night made, if it has run and its version is kept."""
        found = self._after(as_of)
        return found if found and found.nightly and found.nightly.as_of == as_of else None

    def before(self, as_of: float) -> ModelContents | None:
        """The model that a night goes on from, if that is kept."""
        found = self._after(as_of)
        if found and found.nightly and found.nightly.as_of == as_of:
            return self._version(found.nightly.nights[-1].parent)
        return None if found is None or _is_later(found, as_of) else found

    def follows_rollback(self, as_of: float) -> bool:
        """Whether this is the first night after a rollback."""
        if not (state := self.state) or state.as_of > as_of:
            return False
        if state.as_of == as_of:
            return state.record.follows_rollback
        return self.finished > state.as_of

    def save(self, model: ModelContents, version: str) -> bool:
        """Make this the live model, and return False if it is that already."""
        assert model.nightly
        is_again = self.state and self.state.as_of == model.nightly.as_of
        if is_again and self.model and model_id(self.model) == version:
            return False
        self._lineage, keep = self._lineage.child(), self._plan.keep_models
        self._store.save(model, self._metadata(model), True, self._lineage, keep)
        self.model = model
        return True

    def mark_finished(self, as_of: float) -> None:
        """Note that a night has made all its writes."""
        self.finished, self.furthest = as_of, max(as_of, self.furthest)
        mark = {"finished": self.finished, "furthest": self.furthest}
        self._store.directory.write(_MARK, json.dumps(mark).encode())

    def _after(self, as_of: float) -> ModelContents | None:
        """The model that was live until the first night after `as_of`."""
        later = [each for each in self.nights if each.as_of > as_of]
        return self._version(later[0].parent) if later else self.model

    def _version(self, version: str | None) -> ModelContents | None:
        if not version or version not in self._store.versions():
            return None
        return self._plan.adopted(self._store.load(self._plan.trust_code, version=version))


def _is_later(model: ModelContents, as_of: float) -> bool:
    latest = latest_label(model)
    has_later_labels = latest is not None and latest >= as_of
    return has_later_labels or bool(model.nightly and model.nightly.as_of > as_of)

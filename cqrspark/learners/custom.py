"""A user's own learner. Its fitted form is the one part of a model that needs pickle."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cqrspark.errors import ModelError, SettingsError
from cqrspark.learners.dense_model import Designed
from cqrspark.learners.design import Design
from cqrspark.learners.interface import (
    ALONE,
    Learner,
    LearnerResult,
    Predictor,
    QuantileGrid,
    TrainingContext,
    TrainingSet,
    fit_with_out_of_fold,
)
from cqrspark.storable import storable

_trusted = ContextVar("trusted", default=True)


@contextmanager
def trusting_code(trust: bool) -> Iterator[None]:
    """Decide whether a model that is rebuilt inside the block may hold pickled code."""
    token = _trusted.set(trust)
    try:
        yield
    finally:
        _trusted.reset(token)


def pickled(value: Any) -> np.ndarray:
    """A value's pickle as an array of bytes, which the model format can store."""
    # This is imported here because a saved model has to load without pyspark.
    from cqrspark.spark import compat

    return np.frombuffer(compat.pickled_by_value(value), np.uint8)


@storable("pickled")
@dataclass(frozen=True)
class PickledPredictor:
    """A user's fitted predictor. It is unpickled when it first predicts.

    Building one raises `ModelError` inside `trusting_code(False)`.

    Attributes:
        code: The pickle, as bytes.
        outputs: The number of quantiles that it has to predict.
    """

    code: np.ndarray
    outputs: int

    def __post_init__(self) -> None:
        if not _trusted.get():
            raise ModelError(
                "This model holds a custom learner, and loading it runs pickled code. If you "
                "trust its author, load it with trust_code=True (--trust-code)."
            )

    @cached_property
    def _predictor(self) -> Predictor:
        try:
            return pickle.loads(self.code.tobytes())
        except (ImportError, AttributeError) as error:
            raise ModelError(
                f"This model's custom learner cannot be unpickled here ({error}). Install the "
                "libraries that it was fitted with, in the same versions, NumPy included."
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        return {"code": self.code, "outputs": self.outputs}

    def predict(self, features: np.ndarray) -> np.ndarray:
        """The user's (rows, quantiles), rounded to float32's precision.

        Raises `SettingsError` if they have another shape, or are not finite.
        """
        if not len(features):
            return np.empty((0, self.outputs))
        quantiles = np.asarray(self._predictor.predict(features), np.float64)
        if quantiles.shape != (len(features), self.outputs) or not np.isfinite(quantiles).all():
            raise SettingsError(
                "learner: predict() has to return finite numbers of shape (rows, levels) = "
                f"{(len(features), self.outputs)}, and returned shape {quantiles.shape}."
            )
        # A library's last bits can depend on the batch, which would untie tied scores.
        return quantiles.astype(np.float32).astype(np.float64)


@dataclass(frozen=True)
class Custom:
    """Makes a user's `Learner` trainable as the built-in ones are."""

    learner: Learner

    def train(
        self, data: TrainingSet, grid: QuantileGrid, context: TrainingContext = ALONE
    ) -> LearnerResult:
        """Fit the user's learner on a `Design` of rows that are drawn by their weights."""

        def fit(rows: TrainingSet) -> Predictor:
            rows = rows.drawn()
            design = Design.learn(rows)
            fitted = self.learner.fit(design.apply(rows.features).T, rows.label, grid.probabilities)
            if not isinstance(fitted, Predictor):
                raise SettingsError(
                    f"learner: fit() has to return an object with predict(), and gave {fitted!r}."
                )
            return Designed(design, PickledPredictor(pickled(fitted), len(grid.probabilities)))

        return fit_with_out_of_fold(fit, data, grid)


@dataclass(frozen=True)
class ScikitLearnQuantiles:
    """Adapts a scikit-learn regressor of one quantile: a clone is fitted for each level.

    `level_param` names the parameter that takes the level. Left out, it is `quantile` where the
    regressor has one, and else `alpha`.
    """

    regressor: Any
    level_param: str | None = None

    def fit(self, features: np.ndarray, label: np.ndarray, levels: np.ndarray) -> Predictor:
        """Fit a clone for each quantile level, on features of (rows, columns) and their labels."""
        from sklearn.base import clone

        name = self.level_param or self._level_param()
        return _PerLevel(
            [
                clone(self.regressor).set_params(**{name: float(level)}).fit(features, label)
                for level in levels
            ]
        )

    def _level_param(self) -> str:
        params = self.regressor.get_params()
        for name in params:
            prefix, _, last = name.rpartition("__")
            losses = [params.get(f"{prefix}__{k}" if prefix else k) for k in ("loss", "objective")]
            if last == "quantile" and losses[0] in (None, "quantile"):
                return name
            if last == "alpha" and "quantile" in losses:
                return name
        if params.get("objective") == "quantile":
            return "alpha"
        raise SettingsError(
            f"learner: {type(self.regressor).__name__} is not set up to fit a quantile. Give it "
            "loss='quantile', or name its level parameter with ScikitLearnQuantiles(level_param=)."
        )


@dataclass(frozen=True)
class _PerLevel:
    """A regressor for each level. Saved models' pickles name this class, so it cannot move."""

    regressors: list[Any]

    def predict(self, features: np.ndarray) -> np.ndarray:
        return np.column_stack([regressor.predict(features) for regressor in self.regressors])

"""Guaranteed prediction intervals on every row of a Spark table."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cqrspark.errors import (
    CqrSparkError,
    DataError,
    MissingDependencyError,
    ModelError,
    SettingsError,
    WorkerError,
    require,
)
from cqrspark.version import __version__

if TYPE_CHECKING:
    from cqrspark.commands.nightly import nightly
    from cqrspark.estimator import ConformalQuantileRegressor
    from cqrspark.evaluator import IntervalEvaluator
    from cqrspark.model import ConformalQuantileModel
    from cqrspark.report.report import Report
    from cqrspark.study.comparison import Comparison
    from cqrspark.study.design import compare

__all__ = [
    "Comparison",
    "ConformalQuantileModel",
    "ConformalQuantileRegressor",
    "CqrSparkError",
    "DataError",
    "IntervalEvaluator",
    "MissingDependencyError",
    "ModelError",
    "Report",
    "SettingsError",
    "WorkerError",
    "__version__",
    "compare",
    "nightly",
]

# Imported on first use, so that the maths and the learners load without pyspark.
_NEEDS_SPARK = {
    "ConformalQuantileModel": "model",
    "ConformalQuantileRegressor": "estimator",
    "Comparison": "study.comparison",
    "IntervalEvaluator": "evaluator",
    "Report": "report.report",
    "compare": "study.design",
    "nightly": "commands.nightly",
}
_PUBLIC_MODULES = ("lake", "learners", "tracking")


def __dir__() -> list[str]:
    return sorted({*__all__, *_PUBLIC_MODULES, *(name for name in globals() if name[:2] == "__")})


def __getattr__(name: str) -> Any:
    if name in _PUBLIC_MODULES:
        return import_module(f"cqrspark.{name}")
    if name not in _NEEDS_SPARK:
        raise AttributeError(f"module 'cqrspark' has no attribute {name!r}")
    require("pyspark", extra="spark")
    return getattr(import_module(f"cqrspark.{_NEEDS_SPARK[name]}"), name)

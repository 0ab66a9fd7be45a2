"""MLflow: logging a model with its settings and metrics, and loading it as a pyfunc."""

import math
import os
import tempfile
from collections.abc import Mapping, Sequence
from inspect import signature
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cqrspark.conformal.columns import STATUS
from cqrspark.conformal.ranks import level_name
from cqrspark.errors import require
from cqrspark.saved import model_format
from cqrspark.saved.contents import ModelContents
from cqrspark.version import __version__
from cqrspark.workflows.score.pandas_frame import pandas_outputs, pandas_probability, pandas_totals

if TYPE_CHECKING:
    from cqrspark.model import ConformalQuantileModel
    from cqrspark.report.report import Report

_METRICS = ("coverage", "mean_width", "median_width", "interval_score")
# MLflow refuses long parameters, so each is cut to so many characters.
_MAX_PARAM_LENGTH = 500
_TAG, _FIRST_NAME = "cqrspark_model", "cqrspark_name"


def log_model(
    model: "ConformalQuantileModel",
    report: "Report | None" = None,
    name: str = "model",
    **options: Any,
) -> str:
    """Log a model with its settings and row counts to the active MLflow run, or to a new one.

    The model loads as a pyfunc that needs no Spark. Its `predict` returns what
    `model.predict_pandas` does. A model with a distribution also takes the params `threshold` and
    `threshold_col`, and one with `total_cols` takes `totals`.

    Args:
        model: The fitted model.
        report: If given, its overall figures are logged as metrics, and its HTML and JSON as files.
        name: The model's name in the run. A second model of that name gets `_2` after it. A key
            that the run already holds, and each key of a second model, gets `name.` before it.
        **options: Keywords for `mlflow.pyfunc.log_model`, such as `signature`, `input_example` or
            `pip_requirements`.

    Returns:
        The model's URI, for `mlflow.pyfunc.load_model`.

    Raises:
        MissingDependencyError: MLflow is not installed.
    """
    require("mlflow", extra="mlflow")
    import mlflow

    if (run := mlflow.active_run()) is None:
        with mlflow.start_run():
            return log_model(model, report, name, **options)
    there = mlflow.get_run(run.info.run_id).data
    name, own = _free_name(name, there.tags)
    prefix = f"{name}." if own else ""
    facts = model.facts
    settings = {**model.settings.to_plain(), "learner": facts["learner"]["name"]}
    settings.update({f"source_{key}": value for key, value in facts.get("source", {}).items()})
    metrics = {f"{part}_rows": rows for part, rows in facts["rows"].items()}
    if report:
        for level, figures in report.overall.items():
            metrics.update({f"{key}_{level_name(level)}": figures[key] for key in _METRICS})
        mlflow.log_text(report.to_html(), f"{prefix}report.html")
        mlflow.log_text(report.to_json(), f"{prefix}report.json")

    def key_for(key: str, taken: Mapping[str, Any]) -> str:
        return f"{name}.{key}" if own or key in taken else key

    texts = {key: str(value)[:_MAX_PARAM_LENGTH] for key, value in settings.items()}
    mlflow.log_params({key_for(key, there.params): text for key, text in texts.items()})
    mlflow.log_metrics({key_for(key, there.metrics): value for key, value in metrics.items()})
    mlflow.set_tags({prefix + _TAG: model.id, **({} if own else {_FIRST_NAME: name})})

    options["signature"] = _signature(model, options)
    # MLflow 3 renamed this argument.
    named = "name" if "name" in signature(mlflow.pyfunc.log_model).parameters else "artifact_path"
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, model_format.FILE_NAME)
        file.write_bytes(model_format.dumps(model._contents))
        logged = mlflow.pyfunc.log_model(
            loader_module=__name__,
            data_path=str(file),
            **{named: name, "pip_requirements": [f"cqrspark=={__version__}"], **options},
        )
    return logged.model_uri


def _free_name(name: str, tags: Mapping[str, str]) -> tuple[str, bool]:
    """A name that no other model of ours has in this run, and whether there is such a model."""
    taken = {tags.get(_FIRST_NAME), *(key.removesuffix(f".{_TAG}") for key in tags if _TAG in key)}
    names = chain([name], (f"{name}_{number}" for number in count(2)))
    return next(each for each in names if each not in taken), _TAG in tags


def _signature(model: "ConformalQuantileModel", options: Mapping[str, Any]) -> Any:
    """Build the model's MLflow signature, keeping what the user's own signature states.

    `spark_udf` returns only the outputs that it names, and `predict` gets only its params.
    """
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    given, settings = options.get("signature"), model.settings
    takes_params = settings.distribution or settings.total_cols
    if given is False and not takes_params:
        return given
    status = settings.output_prefix + STATUS.name()
    outputs = [ColSpec("string" if n == status else "double", n) for n in model.output_cols]
    specs = (
        ("threshold", "double", math.nan),
        ("threshold_col", "string", ""),
        ("totals", "boolean", False),
    )
    params = ParamSchema([ParamSpec(*spec) for spec in specs]) if takes_params else None
    # MLflow drops the columns that a signature lacks, and `threshold_col` may name any.
    example = options.get("input_example") if given is None and not settings.distribution else None
    return ModelSignature(
        given.inputs if given else _inputs(example, settings.total_cols or ()),
        (given and given.outputs) or Schema(outputs),
        params or (given.params if given else None),
    )


def _inputs(example: Any, total_cols: Sequence[str]) -> Any:
    """List the example's columns and the bundles', which MLflow infers for no loader module.

    They take any type and may be absent, so that the model's own checks decide. MLflow's would
    refuse a long for a double, a null among whole numbers, or rows without the example's label.
    """
    from mlflow.models import infer_signature
    from mlflow.types import ColSpec, Schema, schema

    # A tuple's second item holds the params.
    rows = example[0] if isinstance(example, tuple) else example
    first = rows[0] if isinstance(rows, list) and rows else rows
    if not isinstance(first, pd.DataFrame | Mapping):
        return None
    if not hasattr(schema, "AnyType"):  # MLflow has it from 2.19 on.
        return infer_signature(rows).inputs
    given = {str(name).lower() for name in first}
    names = [*first, *(name for name in total_cols if name.lower() not in given)]
    return Schema([ColSpec(schema.AnyType(), name, required=False) for name in names])


class _PandasModel:
    def __init__(self, contents: ModelContents) -> None:
        self._contents = contents

    def predict(self, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        """Return the output columns, with a threshold's probability, or else the totals."""
        params = params or {}
        if params.get("totals"):
            return pandas_totals(self._contents, model_input)
        outputs = pandas_outputs(self._contents, model_input)
        threshold = params.get("threshold_col") or params.get("threshold", math.nan)
        if not isinstance(threshold, str) and math.isnan(threshold):
            return outputs
        return pd.concat(
            [outputs, pandas_probability(self._contents, model_input, threshold)], axis=1
        )


def _load_pyfunc(data_path: str) -> _PandasModel:
    """MLflow's entry point. Logged models name this module, so it cannot move."""
    # Trust comes from the environment, since a logged model could put it in its own settings.
    trust_code = os.environ.get("CQRSPARK_TRUST_CODE") == "1"
    return _PandasModel(model_format.loads(Path(data_path).read_bytes(), data_path, trust_code))

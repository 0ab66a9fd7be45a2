"""A model's MLflow signature.

`spark_udf` returns only the outputs that it names. `predict` gets only its params, and if it names
inputs, only those columns.
"""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cqrspark.conformal.columns import STATUS
from cqrspark.saved.contents import ModelContents

_PARAMS = (
    ("threshold", "double", math.nan),
    ("threshold_col", "string", ""),
    ("totals", "boolean", False),
)


def signature_of(model: ModelContents, options: Mapping[str, Any]) -> Any:
    """Build the signature, keeping what the user's own states. `options` are `log_model`'s."""
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    given, settings = options.get("signature"), model.settings
    takes_params = settings.distribution or settings.total_cols
    if given is False and not takes_params:
        return given
    status = settings.output_prefix + STATUS.name()
    outputs = [ColSpec("string" if n == status else "double", n) for n in settings.output_cols]
    params = ParamSchema([ParamSpec(*spec) for spec in _PARAMS]) if takes_params else None
    return ModelSignature(
        _inputs(model, options) if given is None else (given and given.inputs) or None,
        (given and given.outputs) or Schema(outputs),
        params or (given.params if given else None),
    )


def _inputs(model: ModelContents, options: Mapping[str, Any]) -> Any:
    """The columns that the model reads, and as optional ones those that it may read.

    They take any type, so that the model's own checks decide. MLflow's would refuse a long for a
    double, or a null among whole numbers.
    """
    from mlflow.models import infer_signature
    from mlflow.types import ColSpec, Schema, schema

    settings, features = model.settings, model.source.encoding.features
    is_registered, example = options.get("registered_model_name"), options.get("input_example")
    if settings.distribution and not is_registered:  # `threshold_col` may name any column.
        return None
    rows = example[0] if isinstance(example, tuple) else example  # The second item is the params.
    first = rows[0] if isinstance(rows, list) and rows else rows
    shown = [*first] if isinstance(first, pd.DataFrame | Mapping) else []
    if not hasattr(schema, "AnyType"):  # MLflow has it from 2.19 on.
        return infer_signature(rows).inputs if shown else None

    # A struct may come whole, or as a column for each field.
    needed = {f.name.lower() for f in features if not f.parent}
    optional = [f.name for f in features if f.parent]
    optional += [*(settings.total_cols or ()), settings.time_col or ""]
    optional += ["threshold"] if settings.distribution else []
    names: dict[str, Any] = {}
    for name in filter(None, [*shown, *model.input_cols, *optional]):
        names.setdefault(str(name).lower(), name)
    return Schema([ColSpec(schema.AnyType(), name, key in needed) for key, name in names.items()])

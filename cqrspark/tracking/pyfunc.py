"""A model behind MLflow's `predict`, in a Python process or a server."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cqrspark.errors import DataError
from cqrspark.saved.contents import ModelContents
from cqrspark.workflows.score.pandas_frame import pandas_outputs, pandas_probability, pandas_totals


class PandasModel:
    """Scores without Spark."""

    def __init__(self, contents: ModelContents) -> None:
        self._contents = contents

    def predict(self, model_input: Any, params: Any = None) -> pd.DataFrame:
        """Return the output columns, with a threshold's probability, or else the totals."""
        model_input, params = _as_frame(model_input), params or {}
        if params.get("totals"):
            return pandas_totals(self._contents, model_input)
        outputs = pandas_outputs(self._contents, model_input)
        threshold = params.get("threshold_col") or params.get("threshold", math.nan)
        if not isinstance(threshold, str) and math.isnan(threshold):
            return outputs
        return pd.concat(
            [outputs, pandas_probability(self._contents, model_input, threshold)], axis=1
        )


def _as_frame(rows: Any) -> pd.DataFrame:
    """A server's `instances` and `inputs` come as a list of rows, or as values by column."""
    if isinstance(rows, pd.DataFrame):
        return rows
    rows = _plain(rows)
    if isinstance(rows, dict):
        is_one_row = not all(isinstance(values, list) for values in rows.values())
        return pd.DataFrame([rows] if is_one_row else rows)
    if isinstance(rows, list) and all(isinstance(row, dict) for row in rows):
        return pd.DataFrame(rows)
    raise DataError("The rows have no column names. Send each as a mapping from name to value.")


def _plain(value: Any) -> Any:
    """The value without NumPy's arrays, in which the server wraps even a single number."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    return [*map(_plain, value)] if isinstance(value, list) else value

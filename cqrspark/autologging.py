"""Keeping MLflow's autologging, which Databricks turns on, out of a fit's inner models."""

import sys
from contextlib import AbstractContextManager, nullcontext


def paused() -> AbstractContextManager[None]:
    """Return a context in which autologging is off. It does nothing unless MLflow is imported.

    Each of scikit-learn's fits would otherwise log its own parameters, and save a model.
    """
    switches = sys.modules.get("mlflow.utils.autologging_utils")
    return getattr(switches, "disable_autologging", nullcontext)()

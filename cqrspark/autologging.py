"""Keeping MLflow's autologging, which Databricks turns on, out of a fit's inner models."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext


class _Pause:
    """MLflow has one switch for all threads, so only the last fit to end may turn it back."""

    def __init__(self) -> None:
        self._lock, self._switch, self._fits = threading.Lock(), ExitStack(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Turn autologging off during a block. It does nothing unless MLflow is imported.

        Each of scikit-learn's fits would otherwise log its own parameters, and save a model.
        """
        switches = sys.modules.get("mlflow.utils.autologging_utils")
        with self._lock:
            self._switch.enter_context(getattr(switches, "disable_autologging", nullcontext)())
            self._fits += 1
        try:
            yield
        finally:
            with self._lock:
                self._fits -= 1
                if not self._fits:
                    self._switch.close()


paused = _Pause()

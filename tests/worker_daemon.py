"""Spark's daemon of Python workers, with the libraries imported once and not in every worker."""

import gc
import sys
from types import SimpleNamespace

if __name__ == "__main__":
    # The installed pyspark has compiled files, and Python rereads no archive before each task.
    sys.path[:] = [path for path in sys.path if not path.endswith((".zip", ".jar"))]
    sys.path_importer_cache.clear()

    import lightgbm  # noqa: F401
    from numba.core.registry import cpu_target
    from pyspark import daemon

    import cqrspark.workflows.fit  # noqa: F401

    cpu_target.target_context.refresh()
    gc.freeze()
    # Spark collects garbage after each task. What a test's own imports made need not be walked.
    daemon.gc = SimpleNamespace(collect=lambda: gc.collect(1))
    daemon.manager()

"""Changes to a Python worker that make scoring faster. Other jobs may share that worker."""

import gc
import os
import sys
from collections.abc import Callable
from typing import TypeVar
from zipimport import zipimporter

import numpy as np

T = TypeVar("T")
# Once glibc has seen a block this large freed, it keeps a batch's arrays for the next batch.
# Otherwise it returns them to the system, and every batch pays for a thousand page faults.
_FREED_BLOCK_BYTES = 30 * 2**20
_is_tuned = False


def batch_runner() -> Callable[[Callable[[], T]], T]:
    """A function that runs a batch's work on a worker, and tunes the worker the first time.

    Call this on the driver, where CQRSPARK_TUNE_WORKERS=0 leaves the workers as they are.
    """
    return (lambda batch: batch()) if os.environ.get("CQRSPARK_TUNE_WORKERS") == "0" else _tuned


def _tuned(batch: Callable[[], T]) -> T:
    global _is_tuned
    if _is_tuned:
        return batch()
    # A worker's first batch compiles the kernels. Collections would take an eighth of that time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        result = batch()
    finally:
        if collecting:
            gc.enable()
    _keep_freed_memory()
    # Spark collects garbage after every task, and would walk all of Numba's objects each time.
    gc.freeze()
    _drop_zip_importers()
    _is_tuned = True
    return result


def _keep_freed_memory() -> None:
    np.empty(_FREED_BLOCK_BYTES, np.uint8)


def _drop_zip_importers() -> None:
    # Before every task Spark has each importer reread its archive, and pyspark.zip has one for
    # each subpackage. Python makes them again if they are needed.
    for path, importer in list(sys.path_importer_cache.items()):
        if isinstance(importer, zipimporter) and importer.prefix:
            del sys.path_importer_cache[path]

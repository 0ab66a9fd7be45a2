"""Training independent models at the same time, where that beats LightGBM's own threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")
# One model keeps a further thread busy only for each so many rows.
_ROWS_PER_THREAD = 25_000


def trains_side_by_side(models: int, rows: int, threads: int) -> bool:
    """Whether so many models of so many rows get further with a thread each than in turn."""
    return threads > 1 and models > 1 and models >= min(threads, rows / _ROWS_PER_THREAD)


def side_by_side(
    train: Callable[[T, int], R], items: Sequence[T], rows: int, threads: int
) -> list[R]:
    """`train(item, its threads)` for each item, in order. No result depends on the threads.

    LightGBM keeps one number of threads for the whole process. So models that run at the same time
    all get one, and each of them trains its own inner models in turn.
    """
    if not trains_side_by_side(len(items), rows, threads):
        return [train(item, threads) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return [*pool.map(lambda item: train(item, 1), items)]

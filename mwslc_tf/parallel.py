"""Spread NumPy work over threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_THREADS = 8


def map_in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` on each item, on as many threads as BLAS may use, so that OMP_NUM_THREADS applies.

    BLAS itself is held to one thread meanwhile: the matrices here are too small for it to share out.
    """
    allowed = max((library["num_threads"] for library in _blas().info()), default=os.cpu_count() or 1)
    if allowed == 1:
        return [work(item) for item in items]
    with _blas().limit(limits=1), ThreadPoolExecutor(min(allowed, _MAX_THREADS)) as pool:
        return list(pool.map(work, items))


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")

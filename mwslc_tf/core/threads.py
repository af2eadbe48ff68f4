"""Spread NumPy work over threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_THREADS = 8
_threads: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def threads_from_blas() -> Iterator[None]:
    """Give `map_in_threads` as many threads as BLAS may use (so OMP_NUM_THREADS applies), and hold BLAS to one.

    The matrices here are too small for BLAS to share out, and its idle threads would spin on the cores.
    """
    allowed = max((library["num_threads"] for library in _blas().info()), default=os.cpu_count() or 1)
    token = _threads.set(min(allowed, _MAX_THREADS))
    try:
        with _blas().limit(limits=1) if allowed > 1 else nullcontext():
            yield
    finally:
        _threads.reset(token)


def map_in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` on each item, started in order. Outside `threads_from_blas` this is a plain loop."""
    if _threads.get() == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(_threads.get()) as pool:
        return list(pool.map(work, items))


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")

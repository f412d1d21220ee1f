"""Threads and scratch arrays for dense kernels.

BLAS threads a large product well and a stack of small ones not at all. So the stack is shared among as many
threads as BLAS is allowed (``OMP_NUM_THREADS``, ``threadpoolctl``), and each of them runs BLAS serially.
"""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import LibController, ThreadpoolController

type Array = NDArray[np.float64]

# Waking a thread costs about as much as this many operations.
_FLOPS_PER_THREAD = 4e6

_in_task = ContextVar("in_task", default=False)


class Workspace(threading.local):
    """Named scratch arrays, allocated once for each thread. Operators that run in turn can share one."""

    def __init__(self) -> None:
        self._buffers: dict[str, Array] = {}

    def array(self, name: str, shape: tuple[int, ...]) -> Array:
        """A contiguous array with arbitrary contents, valid until the next request for ``name``."""
        size = math.prod(shape)
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers[name] = np.empty(size)
        return self._buffers[name][:size].reshape(shape)


def thread_count() -> int:
    """How many threads the kernels may use."""
    return max((library.num_threads for library in _blas_libraries()), default=1)


def in_parallel(task: Callable[[range], None], count: int, *, flops: float) -> None:
    """Call ``task`` on consecutive ranges that cover ``range(count)``. Nested calls run serially."""
    if flops < _FLOPS_PER_THREAD / 2 or _in_task.get():
        task(range(count))
        return

    def run(part: range) -> None:
        token = _in_task.set(True)
        try:
            task(part)
        finally:
            _in_task.reset(token)

    limits = [(library, threads) for library in _blas_libraries() if (threads := library.num_threads) > 1]
    allowed = max((threads for _, threads in limits), default=1)
    threads = max(1, min(allowed, count, int(flops / _FLOPS_PER_THREAD)))
    first, *others = (range(count * i // threads, count * (i + 1) // threads) for i in range(threads))
    futures = []
    try:
        for library, _ in limits:
            library.set_num_threads(1)
        futures = [_pool(allowed - 1).submit(run, part) for part in others]
        run(first)
    finally:
        for future in futures:
            future.exception()  # waits
        for library, limit in limits:
            library.set_num_threads(limit)
    for future in futures:
        future.result()


@cache
def _blas_libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="kernel", initializer=_serial_blas)


def _serial_blas() -> None:
    """A BLAS built on OpenMP keeps a limit for each thread, so a worker does not inherit the caller's."""
    for library in _blas_libraries():
        library.set_num_threads(1)

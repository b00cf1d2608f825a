"""The threads of this process: ours, and those of NumPy's matrix products."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import dask
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController


def local_threads() -> int:
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


@contextmanager
def threads() -> Iterator[Callable[..., Iterator[Any]]]:
    """A ``map`` over this machine's cores, or as many as Dask's ``num_workers`` allows."""
    pool = ThreadPoolExecutor(local_threads())
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialProducts:
    """While any thread is inside this context, matrix products start no threads of their own.

    On small matrices those threads gain nothing, and between products they spin, which takes the
    cores from ours. The limit holds for the whole process, so the last to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_blas().limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


serial_products = _SerialProducts()

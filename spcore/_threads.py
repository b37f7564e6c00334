"""How many threads the kernels use, and keeping BLAS threads out of their way."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from spcore._kernels.openmp_info import max_threads


def thread_count() -> int:
    """Threads for a kernel: OpenMP's limit, set by ``OMP_NUM_THREADS`` or threadpoolctl."""
    return max_threads()


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the search)
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    # An OpenBLAS built on OpenMP shares our threads, and limiting it would limit the kernels too.
    return [
        library
        for library in found
        if not (library.internal_api == "openblas" and library.threading_layer == "openmp")
    ]


class _BlasLimit:
    """A counted limit, since the BLAS setting is process-wide and fits may overlap in threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._saved: list[tuple[Any, int]] = []

    def acquire(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._saved = [(blas, blas.get_num_threads()) for blas in _blas_libraries()]
                for blas, _ in self._saved:
                    blas.set_num_threads(1)
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                for blas, threads in self._saved:
                    blas.set_num_threads(threads)


_limit = _BlasLimit()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, as a context or a decorator.

    Idle BLAS threads spin for milliseconds after each call and take cores from our own. Wrap a
    fit in this when its time goes to the kernels rather than to large dense products.
    """
    _limit.acquire()
    try:
        yield
    finally:
        _limit.release()

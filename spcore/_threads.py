"""How many threads the kernels use, and keeping BLAS threads out of their way."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from spcore._kernels import OPENMP_INHERITED
from spcore._kernels.openmp_info import max_threads

_forked = OPENMP_INHERITED


def thread_count() -> int:
    """Threads for any kernel: OpenMP's limit, set by ``OMP_NUM_THREADS`` or threadpoolctl.

    A fork copies OpenMP's record of its threads but not the threads, and a team of two or more
    would wait for them for ever. So a forked process gets one.
    """
    return 1 if _forked else max_threads()


@cache
def _libraries(api: str) -> list[Any]:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the search)
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api=api).lib_controllers
    # An OpenBLAS built on OpenMP shares our threads, and limiting it would limit the kernels too.
    return [
        library
        for library in found
        if not (library.internal_api == "openblas" and library.threading_layer == "openmp")
    ]


class _BlasLimit:
    """The least of the limits now held: the setting is process-wide, and fits may overlap."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._holds: list[tuple[int, int]] = []
        self._saved: list[tuple[Any, int]] = []
        self._applied: int | None = None

    def acquire(self, threads: int) -> tuple[int, int]:
        hold = threading.get_ident(), threads
        with self.lock:
            if not self._holds:
                found = [(blas, blas.get_num_threads()) for blas in _libraries("blas")]
                self._saved = [(blas, count) for blas, count in found if count > 1]
            self._holds.append(hold)
            self._apply()
        return hold

    def release(self, hold: tuple[int, int]) -> None:
        with self.lock:
            self._holds.remove(hold)
            self._apply()

    def after_fork(self) -> None:
        """Drop the holds of the threads that the fork left behind, and the lock taken for it."""
        self._holds = [hold for hold in self._holds if hold[0] == threading.get_ident()]
        self.lock.release()
        self._apply()

    def _apply(self) -> None:
        least = min([threads for _, threads in self._holds]) if self._holds else None
        if least != self._applied:
            self._applied = least
            for blas, threads in self._saved:
                blas.set_num_threads(threads if least is None else min(least, threads))
                # From threadpoolctl 3.8 the thread that sets OpenBLAS keeps the sole right to,
                # and the last fit to leave may be on another.
                if hasattr(blas, "clear_controlling_thread"):
                    blas.clear_controlling_thread()


_limit = _BlasLimit()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, as a context or a decorator.

    Idle BLAS threads spin for milliseconds after each call and take cores from our own. Wrap a
    fit in this when its time goes to the kernels rather than to large dense products.
    """
    hold = _limit.acquire(1)
    try:
        yield
    finally:
        _limit.release(hold)


@dataclass(frozen=True)
class ThreadLimits:
    """Limits to carry to a worker. OpenMP's belongs to one thread, and BLAS's to one process."""

    openmp: int
    blas: int

    @classmethod
    def current(cls, most: int) -> "ThreadLimits":
        """The calling thread's limits, lowered to `most`."""
        # In a build without OpenMP the kernels' single thread is no limit on other libraries.
        openmp = [library.get_num_threads() for library in _libraries("openmp")]
        blas = [library.get_num_threads() for library in _libraries("blas")]
        return cls(min([most, *openmp]), min([most, *blas]))

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Lower the calling thread's limits to these."""
        saved = [(library, library.get_num_threads()) for library in _libraries("openmp")]
        lowered = [(library, threads) for library, threads in saved if threads > self.openmp]
        hold = _limit.acquire(self.blas)
        try:
            for library, _ in lowered:
                library.set_num_threads(self.openmp)
            yield
        finally:
            for library, threads in lowered:
                library.set_num_threads(threads)
            _limit.release(hold)


def _renew_property_locks() -> None:
    """In Python 3.11 each cached property has one lock, which a thread left behind may hold."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("spcore.")]
    classes = {item for one in modules for item in vars(one).values() if isinstance(item, type)}
    for member in (member for owner in classes for member in vars(owner).values()):
        if isinstance(member, cached_property):
            vars(member)["lock"] = threading.RLock()


def _after_fork() -> None:
    global _forked
    _forked = True
    _limit.after_fork()
    if sys.version_info < (3, 12):
        _renew_property_locks()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_limit.lock.acquire, after_in_parent=_limit.lock.release, after_in_child=_after_fork
    )

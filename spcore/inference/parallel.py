"""The one way to spread work over joblib's workers."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import TypeVar

from spcore._progress import Stage
from spcore._threads import ThreadLimits
from spcore.exceptions import InputError

Item = TypeVar("Item")
Value = TypeVar("Value")

# Enough batches to balance the workers and move a bar, few enough to send the function cheaply.
_BATCHES_PER_WORKER = 16


def parallel_map(
    function: Callable[[Item], Value], items: Sequence[Item], n_jobs: int | None
) -> Iterator[Value]:
    """``map(function, items)`` on whichever back end ``joblib.parallel_config`` selects.

    A worker has no more threads than the caller, nor than its share of the cores.
    """
    if n_jobs == 1:
        return map(function, items)
    if n_jobs is not None and (not isinstance(n_jobs, Integral | float) or not abs(n_jobs) >= 1):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    return _map_on_workers(function, items, None if n_jobs is None else int(n_jobs))


def _map_on_workers(
    function: Callable[[Item], Value], items: Sequence[Item], n_jobs: int | None
) -> Iterator[Value]:
    import joblib

    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        # The multiprocessing back end returns everything at once, and cannot pickle a closure.
        parallel = joblib.Parallel(n_jobs=n_jobs)
        function = joblib.wrap_non_picklable_objects(function, keep_wrapper=False)
    workers = max(min(joblib.effective_n_jobs(n_jobs), len(items)), 1)
    limits = ThreadLimits.current(most=max(joblib.cpu_count() // workers, 1))
    size = max(-(-len(items) // (_BATCHES_PER_WORKER * workers)), 1)
    for batch in parallel(
        joblib.delayed(_map_batch)(function, items[first : first + size], limits)
        for first in range(0, len(items), size)
    ):
        yield from batch


def _map_batch(
    function: Callable[[Item], Value], items: Sequence[Item], limits: ThreadLimits
) -> list[Value]:
    with limits.applied(), Stage("", progress=False):
        return [function(item) for item in items]

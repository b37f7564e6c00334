"""Answering signals inside kernels; see interrupts.pxd."""

from threading import main_thread

cdef extern from "Python.h":
    unsigned long PyThread_get_thread_ident() nogil

cdef extern from "interrupts.h" nogil:
    double seconds_now()
    void nap()
    bint handler_raised()
    void add_atomically(volatile int* count, int change)

# Taking the GIL from a busy thread costs milliseconds, so the gaps between looks grow.
cdef double FIRST_GAP = 0.002, LONGEST_GAP = 0.1


cdef Watch new_watch() except *:
    cdef Watch watch
    watch.stopped, watch.lanes, watch.main_thread = False, 0, main_thread().ident
    watch.due, watch.gap = seconds_now() + FIRST_GAP, FIRST_GAP
    return watch


cdef bint interrupted(Watch* watch) noexcept nogil:
    """Whether a signal's handler has raised, so that the work should be dropped."""
    if watch.stopped or PyThread_get_thread_ident() != watch.main_thread:
        return watch.stopped
    if seconds_now() >= watch.due:
        watch.stopped = handler_raised()
        watch.gap = min(2 * watch.gap, LONGEST_GAP)
        watch.due = seconds_now() + watch.gap
    return watch.stopped


cdef int raise_if_interrupted(Watch* watch) except -1 nogil:
    """Pass on the handler's exception. Call it outside any parallel loop."""
    return -interrupted(watch)


cdef void enter_lane(Watch* watch) noexcept nogil:
    add_atomically(&watch.lanes, 1)


cdef void leave_lane(Watch* watch) noexcept nogil:
    add_atomically(&watch.lanes, -1)
    if PyThread_get_thread_ident() == watch.main_thread:
        while watch.lanes > 0 and not interrupted(watch):
            nap()

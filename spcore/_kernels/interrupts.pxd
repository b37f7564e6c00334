# Answering Ctrl-C, and any other signal, from a loop that has released the GIL.
#
#     cdef Watch watch = new_watch()
#     for i in prange(n, nogil=True, num_threads=threads):
#         if not interrupted(&watch):
#             ...
#     raise_if_interrupted(&watch)
#
# Any thread may ask. Only Python's main thread runs the handlers, as it does everywhere else, and
# the others learn of it from the watch. A serial loop may call `raise_if_interrupted` directly.
# Asking costs about 30 ns, so loops of shorter steps use the forms that take the step's number.

from libc.stdint cimport int64_t


cdef struct Watch:
    volatile int stopped
    volatile int lanes  # how many are running
    unsigned long main_thread
    double due, gap


cdef Watch new_watch() except *
cdef bint interrupted(Watch* watch) noexcept nogil
cdef int raise_if_interrupted(Watch* watch) except -1 nogil

# Around one thread's whole share of a long job, so that the main thread, if it finishes first,
# goes on answering.
cdef void enter_lane(Watch* watch) noexcept nogil
cdef void leave_lane(Watch* watch) noexcept nogil


cdef inline bint interrupted_at(Watch* watch, int64_t step) noexcept nogil:
    return watch.stopped or (step % 64 == 0 and interrupted(watch))


cdef inline int raise_if_interrupted_at(Watch* watch, int64_t step) except -1 nogil:
    return raise_if_interrupted(watch) if step % 256 == 0 else 0

"""A sparse matrix times a dense block of columns."""

from cython.parallel cimport prange
from libc.stdint cimport int64_t

from spcore._kernels.interrupts cimport Watch, interrupted_at, new_watch, raise_if_interrupted

cdef extern from "row_product.h" nogil:
    double rows_times(
        const int64_t* indptr, const int64_t* indices, const double* data, int64_t low,
        int64_t high, const double* x, int64_t width, double* out,
    )

cdef enum:
    CHUNK = 64


def multiply(
    const int64_t[::1] indptr, const int64_t[::1] indices, const double[::1] data,
    const double[:, ::1] x, double[:, ::1] out, int threads,
):
    """Write the product to `out`. The matrix must have an entry, and x a column."""
    cdef int64_t low, rows = out.shape[0]
    cdef Watch watch = new_watch()
    for low in prange(0, rows, CHUNK, nogil=True, num_threads=threads, schedule="guided"):
        if interrupted_at(&watch, low // CHUNK):
            continue
        rows_times(
            &indptr[0], &indices[0], &data[0], low, min(low + CHUNK, rows), &x[0, 0], x.shape[1],
            &out[0, 0],
        )
    raise_if_interrupted(&watch)

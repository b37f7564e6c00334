"""The bivariate normal distribution function. The method is described in bvn_core.h."""

from cython.parallel cimport prange

from spcore._kernels.interrupts cimport Watch, interrupted_at, new_watch, raise_if_interrupted

ctypedef void (*Block)(
    int n, const double* h, const double* k, const double* r, int log,
    double* out, double* dh, double* dk, double* dr,
) noexcept nogil

cdef extern from "bvn_core.h" nogil:
    enum: BVN_BLOCK
    Block bvn_block_portable
    Block bvn_block_avx2
    bint cpu_has_avx2()

cdef Block fastest = bvn_block_portable
if cpu_has_avx2():
    fastest = bvn_block_avx2


cdef inline double* advance(double* pointer, Py_ssize_t by) noexcept nogil:
    return pointer + by if pointer != NULL else NULL


cdef inline void run_block(
    Block block, Py_ssize_t index, Py_ssize_t n, const double* h, const double* k,
    const double* r, bint log, double* out, double* dh, double* dk, double* dr,
) noexcept nogil:
    cdef Py_ssize_t at = index * BVN_BLOCK
    block(
        <int>min(n - at, <Py_ssize_t>BVN_BLOCK), h + at, k + at, r + at, log,
        advance(out, at), advance(dh, at), advance(dk, at), advance(dr, at),
    )


cdef void bvn_many(
    Py_ssize_t n, const double* h, const double* k, const double* r, bint log,
    double* out, double* dh, double* dk, double* dr,
) noexcept nogil:
    cdef Py_ssize_t index
    for index in range((n + BVN_BLOCK - 1) // BVN_BLOCK):
        run_block(fastest, index, n, h, k, r, log, out, dh, dk, dr)


cdef double bvn_cdf(double h, double k, double r) noexcept nogil:
    cdef double out
    fastest(1, &h, &k, &r, False, &out, NULL, NULL, NULL)
    return out


cdef double bvn_logcdf(double h, double k, double r) noexcept nogil:
    cdef double out
    fastest(1, &h, &k, &r, True, &out, NULL, NULL, NULL)
    return out


def evaluate(
    const double[::1] h, const double[::1] k, const double[::1] r, bint log,
    double[::1] values, double[:, ::1] gradient, int threads, bint portable=False,
):
    """Fill `values` (n,) and `gradient` (3, n). Either may be None, but `log` needs `values`."""
    cdef Py_ssize_t n = h.shape[0], blocks = (n + BVN_BLOCK - 1) // BVN_BLOCK, index
    if n == 0:
        return
    cdef Block block = fastest
    if portable:
        block = bvn_block_portable
    cdef double* out = NULL if values is None else &values[0]
    cdef double* dh = NULL if gradient is None else &gradient[0, 0]
    cdef double* dk = advance(dh, n)
    cdef double* dr = advance(dh, 2 * n)
    cdef Watch watch = new_watch()
    with nogil:
        if threads == 1:
            for index in range(blocks):
                if interrupted_at(&watch, index):
                    break
                run_block(block, index, n, &h[0], &k[0], &r[0], log, out, dh, dk, dr)
        else:
            for index in prange(blocks, num_threads=threads, schedule="dynamic", chunksize=8):
                if interrupted_at(&watch, index):
                    continue
                run_block(block, index, n, &h[0], &k[0], &r[0], log, out, dh, dk, dr)
    raise_if_interrupted(&watch)


def instruction_set():
    return "avx2" if cpu_has_avx2() else "portable"

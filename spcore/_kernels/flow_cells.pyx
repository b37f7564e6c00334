"""One pass over the cells of a flow Tobit: log-likelihood, slopes and curvatures."""

from cython.parallel cimport prange
from libc.math cimport erfc, exp, log, log1p

from spcore._kernels.interrupts cimport Watch, interrupted, new_watch, raise_if_interrupted

cdef enum:
    CENSORED = 1
    UNCENSORED = 2

cdef double SQRT_HALF = 0.70710678118654752440
cdef double NORMAL_PEAK = 0.39894228040143267794
# Above this the censoring probability is 1 in double precision. Exact zeros from here on also keep
# subnormal numbers, which are slow, out of the matrix products that follow.
cdef double CERTAIN = 8.5
# Below this z + φ(z)/Φ(z) cancels, and a short continued fraction gives it to full accuracy.
cdef double FAR_TAIL = -6.0


cdef inline double censored_cell(double z, double* slope, double* weight) noexcept nogil:
    """log Φ(z); its derivative and minus its second derivative go to the pointers."""
    cdef double excess = 0.0, tail, value
    cdef int term
    if z < FAR_TAIL:
        for term in range(30, 0, -1):
            excess = term / (excess - z)
        slope[0] = excess - z
        weight[0] = slope[0] * excess
        return log(NORMAL_PEAK / slope[0]) - 0.5 * z * z
    if z > 0.0:
        tail = 0.5 * erfc(z * SQRT_HALF)
        value = -tail * (1.0 + 0.5 * tail) if tail < 1e-8 else log1p(-tail)
        tail = 1.0 - tail
    else:
        tail = 0.5 * erfc(-z * SQRT_HALF)
        value = log(tail)
    slope[0] = NORMAL_PEAK * exp(-0.5 * z * z) / tail
    weight[0] = slope[0] * (z + slope[0])
    return value


cdef double row_terms(
    const double* z, const unsigned char* state, double* slope, double* weight, Py_ssize_t size
) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t j
    for j in range(size):
        if state[j] == UNCENSORED:
            total -= 0.5 * z[j] * z[j]
            slope[j] = -z[j]
            weight[j] = 1.0
        elif state[j] == CENSORED and not z[j] > CERTAIN:
            total += censored_cell(z[j], slope + j, weight + j)
        else:
            slope[j] = 0.0
            weight[j] = 0.0
    return total


def cell_terms(
    const double[:, ::1] z,
    const unsigned char[:, ::1] state,
    double[:, ::1] slope,
    double[:, ::1] weight,
    double[::1] row_totals,
    int threads,
):
    """Evaluate f(z) = log Φ(z) where `state` is 1, −z²/2 where it is 2, and 0 elsewhere.

    Writes f′ to `slope`, −f″ to `weight`, and each row's sum of f to `row_totals`.
    """
    cdef Py_ssize_t i
    cdef Watch watch = new_watch()
    for i in prange(z.shape[0], nogil=True, num_threads=threads, schedule="static"):
        if interrupted(&watch):
            continue
        row_totals[i] = row_terms(&z[i, 0], &state[i, 0], &slope[i, 0], &weight[i, 0], z.shape[1])
    raise_if_interrupted(&watch)

"""Each pair's log-probability in the pairwise probit, and the pieces of its derivatives."""

from spcore._kernels.bvn cimport bvn_many

cdef enum:
    BLOCK = 256


cdef inline void log_curvature(
    double h, double k, double r, const double* slope, double* out
) noexcept nogil:
    """The 3 × 3 Hessian of log Φ₂(h, k; r), all of which follows from its gradient."""
    cdef double scale = 1 / (1 - r * r), density = slope[2]
    cdef double u = (r * k - h) * scale, v = (r * h - k) * scale
    out[0] = -(h + slope[0]) * slope[0] - r * density
    out[4] = -(k + slope[1]) * slope[1] - r * density
    out[8] = density * (u * v + r * scale - density)
    out[1] = out[3] = density - slope[0] * slope[1]
    out[2] = out[6] = density * (u - slope[0])
    out[5] = out[7] = density * (v - slope[1])


def pair_terms(
    const double[:, :, ::1] arguments, const double[:, ::1] signs,
    const double[:, :, ::1] design, double[:, ::1] local,
    double[:, :, ::1] jacobian, double[:, :, ::1] weighted,
):
    """Σ log Φ₂ over the pairs' `arguments[0]` (3, G), each multiplied by its sign.

    Fills `local` (3, G) with the scores in the arguments; `jacobian` (3, G, p) with the arguments'
    derivatives, which are `design` (2, G, k) and then `arguments[1:]`; and `weighted` with each
    pair's Hessian in the arguments times its Jacobian.
    """
    cdef Py_ssize_t groups = design.shape[1], k = design.shape[2], p = jacobian.shape[2]
    cdef Py_ssize_t start = 0, size, i, g, a, b, j
    cdef double point[3][BLOCK]
    cdef double slopes[3][BLOCK]
    cdef double log_p[BLOCK]
    cdef double slope[3]
    cdef double bend[9]
    cdef double total = 0, part, x, y, z
    with nogil:
        while start < groups:
            size = min(groups - start, <Py_ssize_t>BLOCK)
            for a in range(3):
                for i in range(size):
                    point[a][i] = arguments[0, a, start + i] * signs[a, start + i]
            bvn_many(size, point[0], point[1], point[2], True, log_p, slopes[0], slopes[1], slopes[2])
            part = 0
            for i in range(size):
                g = start + i
                part += log_p[i]
                for a in range(3):
                    slope[a] = slopes[a][i]
                    local[a, g] = slope[a] * signs[a, g]
                log_curvature(point[0][i], point[1][i], point[2][i], slope, bend)
                for a in range(3):
                    for b in range(3):
                        bend[3 * a + b] *= signs[a, g] * signs[b, g]
                for j in range(p):
                    if j < k:
                        x, y, z = design[0, g, j], design[1, g, j], 0
                    else:
                        a = 1 + j - k
                        x, y, z = arguments[a, 0, g], arguments[a, 1, g], arguments[a, 2, g]
                    jacobian[0, g, j], jacobian[1, g, j], jacobian[2, g, j] = x, y, z
                    for a in range(3):
                        weighted[a, g, j] = bend[3 * a] * x + bend[3 * a + 1] * y + bend[3 * a + 2] * z
            total += part
            start += size
    return total

"""Each pair's log-probability in the pairwise probit, and the pieces of its derivatives."""

import numpy as np

from libc.stdint cimport int64_t

from spcore._kernels.blocks cimport prefetch
from spcore._kernels.bvn cimport bvn_many
from spcore._kernels.interrupts cimport Watch, new_watch, raise_if_interrupted, raise_if_interrupted_at

cdef enum:
    BLOCK = 256
    AHEAD = 4  # pairs whose rows are on their way from memory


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
    cdef Watch watch = new_watch()
    with nogil:
        while start < groups:
            raise_if_interrupted(&watch)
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


cdef inline void add_pairwise(const double* source, double* target, int64_t count) noexcept nogil:
    """Add an even count of numbers, in steps that the compiler makes one instruction."""
    cdef int64_t j
    cdef double first, second
    for j in range(0, count, 2):
        first, second = target[j] + source[j], target[j + 1] + source[j + 1]
        target[j], target[j + 1] = first, second


def add_outcome_scores(
    const double[:, ::1] noise, const int64_t[:, ::1] members, const double[:, :, ::1] cuts,
    const double[:, :, ::1] scores, double[:, ::1] totals,
):
    """Add each pair's score to the row of `totals` (2F, p) for each field, and then for its mirror.

    A member's grade y counts its `cuts` (J − 1, 2, G) that lie below its `noise` (n, F). `scores`
    (G, J², p) numbers a pair's outcomes J y₁ + y₂, and p must be even.
    """
    cdef int64_t g, f, cut, member, groups = members.shape[1], fields = noise.shape[1]
    cdef int64_t grades = cuts.shape[0] + 1, p = scores.shape[2]
    # Doubles, so that the comparisons vectorise on every processor.
    cdef double[::1] offsets = np.zeros(2 * fields)
    cdef double* offset = &offsets[0]
    cdef const double* row
    cdef double limit, step
    cdef Watch watch = new_watch()
    with nogil:
        for g in range(groups):
            raise_if_interrupted_at(&watch, g)
            for member in range(2):
                prefetch(&noise[members[member, min(g + AHEAD, groups - 1)], 0], fields)
                row, step = &noise[members[member, g], 0], p * (1 if member else grades)
                for cut in range(grades - 1):
                    limit = cuts[cut, member, g]
                    for f in range(fields):
                        offset[f] += step if row[f] > limit else 0
                        offset[fields + f] += step if -row[f] > limit else 0
            row = &scores[g, 0, 0]
            for f in range(2 * fields):
                add_pairwise(row + <int64_t>offset[f], &totals[f, 0], p)
                offset[f] = 0

"""Symmetric sparsity patterns in compressed rows, and values placed on them."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t

from spcore._kernels.interrupts cimport Watch, new_watch, raise_if_interrupted_at

ctypedef fused index_t:
    int32_t
    int64_t


def symmetric_union(int64_t n, const int64_t[::1] rows, const int64_t[::1] cols):
    """The sorted pattern of the entries, their mirror images and the diagonal: (indptr, indices)."""
    cdef int64_t[::1] start = np.zeros(n + 2, np.int64)
    cdef int32_t[::1] listed = np.empty(2 * rows.shape[0] + n, np.int32)
    cdef int64_t[::1] last = np.full(n, -1, np.int64)
    indptr_array = np.zeros(n + 2, np.int64)
    cdef int64_t[::1] indptr = indptr_array
    cdef int64_t e, i, j
    cdef Watch watch = new_watch()
    with nogil:
        # Counts go two places on, so that filling leaves each row's start in its own place.
        for e in range(rows.shape[0]):
            raise_if_interrupted_at(&watch, e)
            start[rows[e] + 2] += 1
            start[cols[e] + 2] += 1
        for i in range(n):
            start[i + 2] += start[i + 1] + 1
        for i in range(n):
            listed[start[i + 1]] = i
            start[i + 1] += 1
        for e in range(rows.shape[0]):
            raise_if_interrupted_at(&watch, e)
            i, j = rows[e], cols[e]
            listed[start[i + 1]] = j
            start[i + 1] += 1
            listed[start[j + 1]] = i
            start[j + 1] += 1
        for i in range(n):
            raise_if_interrupted_at(&watch, i)
            indptr[i + 2] = indptr[i + 1]
            for e in range(start[i], start[i + 1]):
                indptr[i + 2] += last[listed[e]] != i
                last[listed[e]] = i
    indices_array = np.empty(indptr[n + 1], np.int64)
    cdef int64_t[::1] indices = indices_array
    with nogil:
        # Transposing a symmetric pattern sorts it.
        last[:] = -1
        for i in range(n):
            raise_if_interrupted_at(&watch, i)
            for e in range(start[i], start[i + 1]):
                j = listed[e]
                if last[j] != i:
                    last[j] = i
                    indices[indptr[j + 1]] = i
                    indptr[j + 1] += 1
    return indptr_array[: n + 1], indices_array


def mirror_positions(const int64_t[::1] indptr, const int64_t[::1] indices):
    """For the entry (i, j) at each position, the position of (j, i)."""
    cdef int64_t[::1] cursor = np.array(indptr)
    mirror_array = np.empty(indices.shape[0], np.int64)
    cdef int64_t[::1] mirror = mirror_array
    cdef int64_t e
    cdef Watch watch = new_watch()
    with nogil:
        for e in range(indices.shape[0]):
            raise_if_interrupted_at(&watch, e)
            mirror[e] = cursor[indices[e]]
            cursor[indices[e]] += 1
    return mirror_array


def locate(
    const int64_t[::1] indptr, const int64_t[::1] indices,
    const int64_t[::1] rows, const int64_t[::1] cols,
):
    """The position of each entry, or −1 where the pattern lacks it."""
    found_array = np.full(rows.shape[0], -1, np.int64)
    cdef int64_t[::1] found = found_array
    cdef int64_t e, low, size, half, n = indptr.shape[0] - 1
    cdef Watch watch = new_watch()
    with nogil:
        for e in range(rows.shape[0]):
            raise_if_interrupted_at(&watch, e)
            if not 0 <= rows[e] < n:
                continue
            low = indptr[rows[e]]
            size = indptr[rows[e] + 1] - low
            while size > 1:
                half = size // 2
                low += half * (indices[low + half] <= cols[e])
                size -= half
            if indices[low] == cols[e]:
                found[e] = low
    return found_array


def place(
    const int64_t[::1] indptr, const int64_t[::1] indices,
    const index_t[::1] their_indptr, const index_t[::1] their_indices, const double[::1] data,
    double[::1] out,
):
    """Add a compressed-row matrix to `out`. Returns a row with a non-zero off the pattern, or −1."""
    cdef int64_t i, j, e, n = indptr.shape[0] - 1, stray = -1
    cdef int64_t stored = min(their_indices.shape[0], data.shape[0])
    cdef int64_t[::1] position = np.full(n, -1, np.int64)
    cdef Watch watch = new_watch()
    with nogil:
        for i in range(n):
            raise_if_interrupted_at(&watch, i)
            for e in range(indptr[i], indptr[i + 1]):
                position[indices[e]] = e
            for e in range(max(their_indptr[i], 0), min(their_indptr[i + 1], stored)):
                j = their_indices[e]
                if 0 <= j < n and position[j] >= indptr[i]:
                    out[position[j]] += data[e]
                elif data[e] != 0:
                    stray = i
    return stray


cdef void measure_asymmetry(
    const double* values, const int64_t* mirror, int64_t low, int64_t high, double* out
) noexcept nogil:
    cdef int64_t e
    cdef double gap = 0, largest = 0
    for e in range(low, high):
        gap = max(gap, fabs(values[e] - values[mirror[e]]))
        largest = max(largest, fabs(values[e]))
    out[0], out[1] = gap, largest


def is_symmetric(const double[::1] values, const int64_t[::1] mirror, double tolerance, int threads):
    """Whether mirrored entries agree to `tolerance` times the largest entry."""
    cdef int64_t size = values.shape[0]
    cdef double[:, ::1] found = np.empty((threads, 2))
    cdef double gap = 0, largest = 0
    cdef int part
    for part in prange(threads, nogil=True, num_threads=threads, schedule="static"):
        measure_asymmetry(
            &values[0], &mirror[0], size * part // threads, size * (part + 1) // threads, &found[part, 0]
        )
    for part in range(threads):
        gap, largest = max(gap, found[part, 0]), max(largest, found[part, 1])
    return gap <= tolerance * largest


def gram_entries(
    const int64_t[::1] indptr, const int64_t[::1] indices, const int64_t[::1] mirror,
    const double[::1] values, const int64_t[::1] order,
):
    """The entries of AᵀA that lie on A's own pattern, row by row in this order."""
    cdef int64_t step, i, k, e, f, n = indptr.shape[0] - 1
    out_array = np.empty(values.shape[0])
    cdef double[::1] out = out_array, sums = np.zeros(n)
    cdef double entry
    cdef Watch watch = new_watch()
    with nogil:
        for step in range(n):
            raise_if_interrupted_at(&watch, step)
            i = order[step]
            for e in range(indptr[i], indptr[i + 1]):
                sums[indices[e]] = 0
            for e in range(indptr[i], indptr[i + 1]):
                k, entry = indices[e], values[mirror[e]]
                for f in range(indptr[k], indptr[k + 1] if entry != 0 else 0):
                    sums[indices[f]] += entry * values[f]
            for e in range(indptr[i], indptr[i + 1]):
                out[e] = sums[indices[e]]
    return out_array


def balancing_weights(
    const int64_t[::1] indptr, const int64_t[::1] indices, const int64_t[::1] mirror,
    const double[:, ::1] values, double tolerance,
):
    """Positive d with dᵢ Aᵢⱼ = dⱼ Aⱼᵢ for every matrix A (a row of `values`), or None."""
    cdef int64_t n = indptr.shape[0] - 1, head = 0, tail = 0, seed = 0, i, j, e, a
    weights_array = np.zeros(n)
    cdef double[::1] d = weights_array
    cdef int64_t[::1] queue = np.empty(n, np.int64)
    cdef double out, back
    cdef bint balanced = True
    cdef Watch watch = new_watch()
    with nogil:
        while head < n and balanced:
            raise_if_interrupted_at(&watch, head)
            if head == tail:
                while d[seed] != 0:
                    seed += 1
                d[seed], queue[tail] = 1, seed
                tail += 1
            i = queue[head]
            head += 1
            for a in range(values.shape[0]):
                for e in range(indptr[i], indptr[i + 1]):
                    j, out, back = indices[e], d[i] * values[a, e], values[a, mirror[e]]
                    if d[j] == 0 and back != 0 and 1e-100 < out / back < 1e100:
                        d[j], queue[tail] = out / back, j
                        tail += 1
                    elif not fabs(out - d[j] * back) <= tolerance * fabs(out):
                        balanced = False
                    elif out == 0 and back != 0:
                        balanced = False
    return weights_array if balanced else None

"""Steps on the columns of a tall, narrow block, along whose short rows NumPy is slow."""

import numpy as np


def dots(const double[:, ::1] a, const double[:, ::1] b):
    """The inner product of each column of a with the same column of b."""
    if a.shape[0] != b.shape[0] or a.shape[1] != b.shape[1]:
        raise ValueError("The blocks differ in shape.")
    sums_array = np.zeros(a.shape[1])
    cdef double[::1] sums = sums_array
    cdef Py_ssize_t i, j, rows = a.shape[0], width = a.shape[1]
    with nogil:
        for i in range(0, rows - 3, 4):
            for j in range(width):
                sums[j] += (a[i, j] * b[i, j] + a[i + 1, j] * b[i + 1, j]) + (
                    a[i + 2, j] * b[i + 2, j] + a[i + 3, j] * b[i + 3, j]
                )
        for i in range(rows - rows % 4, rows):
            for j in range(width):
                sums[j] += a[i, j] * b[i, j]
    return sums_array


def combine(
    double[:, ::1] y, const double[::1] keep, const double[:, ::1] x, const double[::1] add
):
    """y ← keep ∘ y + add ∘ x, with one factor of each kind for each column."""
    cdef Py_ssize_t i, j, rows = y.shape[0], width = y.shape[1]
    if x.shape[0] != rows or not x.shape[1] == keep.shape[0] == add.shape[0] == width:
        raise ValueError("The blocks differ in shape.")
    with nogil:
        for i in range(rows):
            for j in range(width):
                y[i, j] = keep[j] * y[i, j] + add[j] * x[i, j]

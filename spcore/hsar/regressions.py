"""Least squares for every unit at once, as batched Gram-Schmidt."""

from dataclasses import dataclass

import numpy as np

from spcore._typing import BoolArray, FloatArray

# A column that keeps less than this share of its length adds nothing to those before it.
_DEPENDENT = 1e-9
# Units are taken in batches of about this many numbers, which stay in the cache between passes.
_BATCH = 60_000


@dataclass(frozen=True, eq=False)
class Orthogonalized:
    """The QR factors of each unit's columns: ``columns[i].T = basis[i].T @ triangle[i]``.

    A `dependent` column, such as one of zeros, has a zero row in `basis`. Its diagonal entry in
    `triangle` is one, so that the triangle stays invertible and a zero column's coefficient zero.
    """

    basis: FloatArray
    triangle: FloatArray
    dependent: BoolArray


def orthogonalize(columns: FloatArray) -> Orthogonalized:
    """Factor an array of shape (units, columns, periods), which becomes the basis in place."""
    n, count, periods = columns.shape
    triangle = np.zeros((n, count, count))
    dependent = np.zeros((n, count), dtype=bool)
    size = max(_BATCH // (count * periods), 1)
    for first in range(0, n, size):
        batch = slice(first, first + size)
        _gram_schmidt(columns[batch], triangle[batch], dependent[batch])
    return Orthogonalized(columns, triangle, dependent)


def _gram_schmidt(basis: FloatArray, triangle: FloatArray, dependent: BoolArray) -> None:
    lengths = np.sqrt(np.vecdot(basis, basis))
    for j in range(basis.shape[1]):
        column, earlier = basis[:, j], basis[:, :j]
        length = lengths[:, j]
        for _ in range(2 if j else 0):
            shares = np.vecdot(earlier, column[:, None])
            column -= np.einsum("ij,ijt->it", shares, earlier)
            triangle[:, :j, j] += shares
            length = np.sqrt(np.vecdot(column, column))
            # A second pass is needed only to restore orthogonality lost to cancellation.
            if (length >= 0.01 * lengths[:, j]).all():
                break
        dependent[:, j] = length <= _DEPENDENT * lengths[:, j]
        triangle[:, j, j] = np.where(dependent[:, j], 1.0, length)
        column *= (~dependent[:, j] / triangle[:, j, j])[:, None]


def back_substitute(triangle: FloatArray, right: FloatArray) -> FloatArray:
    """Solve each unit's upper-triangular system; `right` has the shape (units, size, any)."""
    solution = np.empty_like(right)
    for j in reversed(range(triangle.shape[1])):
        known = np.einsum("ij,ijk->ik", triangle[:, j, j + 1 :], solution[:, j + 1 :])
        solution[:, j] = (right[:, j] - known) / triangle[:, j, j, None]
    return solution

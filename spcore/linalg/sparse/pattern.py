"""A symmetric sparsity pattern, on which a matrix is just a vector of values."""

from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spcore._kernels import sparse_pattern
from spcore._threads import thread_count
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError

MatrixLike: TypeAlias = sparse.sparray | sparse.spmatrix | ArrayLike
"""A SciPy sparse matrix or a two-dimensional array, as a caller may give it."""

Matrix: TypeAlias = sparse.csr_array | FloatArray
"""A checked matrix, in whichever storage multiplies faster."""

_THREADED_ENTRIES = 200_000
_MAX_ORDER = np.iinfo(np.int32).max


def as_square_csr(matrix: MatrixLike) -> sparse.csr_array:
    """The matrix in compressed rows, sharing the caller's arrays where it can."""
    given: sparse.sparray = matrix if sparse.issparse(matrix) else np.asarray(matrix)
    if given.dtype.kind not in "biuf":
        raise TypeError(f"The matrix must hold real numbers, not {given.dtype}.")
    if given.ndim != 2 or given.shape[0] != given.shape[1] or given.shape[0] == 0:
        raise InputError(f"The matrix must be square and not empty; its shape is {given.shape}.")
    if given.shape[0] > _MAX_ORDER:
        raise InputError(f"The matrix has more than {_MAX_ORDER:,} rows.")
    if isinstance(given, sparse.csr_array) and given.dtype == np.float64:
        return given
    return sparse.csr_array(given, dtype=np.float64)


def _coordinates(matrices: list[sparse.csr_array]) -> tuple[IntArray, IntArray]:
    n = matrices[0].shape[0]
    if any(matrix.shape[0] != n for matrix in matrices):
        raise InputError(f"The matrices differ in size: {[m.shape[0] for m in matrices]}.")
    rows = np.concatenate([np.repeat(np.arange(n), np.diff(m.indptr)) for m in matrices])
    cols = np.concatenate([m.indices[: m.indptr[-1]] for m in matrices], dtype=np.int64)
    if len(rows) != len(cols) or (len(cols) and not 0 <= cols.min() <= cols.max() < n):
        raise InputError("The sparse matrix is corrupt: its indices do not fit its shape.")
    return rows, cols


def _frozen(array: IntArray) -> IntArray:
    array.flags.writeable = False
    return array


class Pattern:
    """The stored entries of some matrices, their mirror images, and the diagonal.

    Attributes
    ----------
    n : the order of the matrices.
    indptr, indices : the pattern in sorted compressed rows.
    mirror : for the entry (i, j) at each position, the position of (j, i).
    """

    def __init__(self, matrices: MatrixLike | Sequence[MatrixLike]) -> None:
        given: Sequence[MatrixLike] = [matrices]
        if isinstance(matrices, list | tuple) and all(np.ndim(m) == 2 for m in matrices):
            given = matrices
        listed = [as_square_csr(matrix) for matrix in given]
        if not listed:
            raise InputError("A pattern needs at least one matrix.")
        self.n: int = listed[0].shape[0]
        indptr, indices = sparse_pattern.symmetric_union(self.n, *_coordinates(listed))
        self.indptr, self.indices = _frozen(indptr), _frozen(indices)
        self.mirror = _frozen(sparse_pattern.mirror_positions(indptr, indices))

    @property
    def nnz(self) -> int:
        """The number of entries, and so the length of a vector of values."""
        return len(self.indices)

    @cached_property
    def rows(self) -> IntArray:
        """The row of each entry."""
        return _frozen(np.repeat(np.arange(self.n), np.diff(self.indptr)))

    @cached_property
    def diagonal(self) -> IntArray:
        """The position of each diagonal entry."""
        units = np.arange(self.n)
        return _frozen(sparse_pattern.locate(self.indptr, self.indices, units, units))

    @property
    def identity(self) -> FloatArray:
        """The values of the identity matrix, in an array of their own."""
        values = np.zeros(self.nnz)
        values[self.diagonal] = 1
        return values

    def locate(self, rows: ArrayLike, cols: ArrayLike) -> IntArray:
        """The positions of the given entries, all of which must be in the pattern.

        Parameters
        ----------
        rows, cols : array_like of int
            The entries' rows and columns, which broadcast together.

        Returns
        -------
        ndarray of int
            Positions in a vector of values, in the broadcast shape.
        """
        rows, cols = np.broadcast_arrays(rows, cols)
        if rows.size and (rows.dtype.kind not in "iu" or cols.dtype.kind not in "iu"):
            raise TypeError("Rows and columns must be integers.")
        i, j = (np.array(index, dtype=np.int64).ravel() for index in (rows, cols))
        found = sparse_pattern.locate(self.indptr, self.indices, i, j)
        if len(missing := np.flatnonzero(found < 0)):
            raise InputError(
                f"Entry ({i[missing[0]]}, {j[missing[0]]}) is not in the pattern. "
                "Include every entry you will need in the matrices that are analysed."
            )
        return found.reshape(rows.shape)

    def values(self, matrix: MatrixLike) -> FloatArray:
        """A matrix's entries in the order of the pattern; a vector of values passes through.

        Parameters
        ----------
        matrix : sparse matrix or array_like
            A matrix whose non-zeros lie on the pattern.

        Returns
        -------
        ndarray
            A vector of length `nnz`.
        """
        if np.ndim(matrix) == 1:
            if np.iscomplexobj(matrix):
                raise TypeError("The values must be real numbers.")
            values = np.ascontiguousarray(matrix, dtype=np.float64)
            if len(values) != self.nnz:
                raise InputError(f"Got {len(values)} values for a pattern of {self.nnz} entries.")
            return values
        csr = as_square_csr(matrix)
        if csr.shape[0] != self.n or len(csr.indptr) != self.n + 1:
            raise InputError(f"The matrix has {csr.shape[0]} rows and the pattern {self.n}.")
        index = np.int32 if csr.indices.dtype == csr.indptr.dtype == np.int32 else np.int64
        out = np.zeros(self.nnz)
        stray = sparse_pattern.place(
            self.indptr,
            self.indices,
            np.ascontiguousarray(csr.indptr, dtype=index),
            np.ascontiguousarray(csr.indices, dtype=index),
            np.ascontiguousarray(csr.data),
            out,
        )
        if stray >= 0:
            raise InputError(
                f"Row {stray} of the matrix has a non-zero outside the pattern. "
                "Include every entry you will need in the matrices that are analysed."
            )
        return out

    def matrix(self, values: FloatArray) -> sparse.csr_array:
        """The sparse matrix with these values, in arrays of its own.

        Parameters
        ----------
        values : ndarray
            One value for each entry of the pattern.

        Returns
        -------
        csr_array
            It stores every entry of the pattern, zero or not.
        """
        index = np.int32 if self.nnz <= _MAX_ORDER else np.int64
        parts = (self.values(values).copy(), self.indices.astype(index), self.indptr.astype(index))
        matrix = sparse.csr_array(parts, shape=(self.n, self.n))
        matrix.has_canonical_format = True
        return matrix

    def row_sums(self, values: FloatArray) -> FloatArray:
        """The sum of each row of the matrix with these values.

        Parameters
        ----------
        values : ndarray
            One value for each entry of the pattern.

        Returns
        -------
        ndarray
            A vector of length `n`.
        """
        return np.add.reduceat(values, self.indptr[:-1])

    def is_symmetric(self, values: FloatArray, tolerance: float = 1e-14) -> bool:
        """Whether the matrix with these values is symmetric, relative to its largest entry.

        Parameters
        ----------
        values : ndarray
            One value for each entry of the pattern.
        tolerance : float
            The relative difference allowed between an entry and its mirror image.

        Returns
        -------
        bool
            True if no difference exceeds it.
        """
        threads = thread_count() if self.nnz > _THREADED_ENTRIES else 1
        return sparse_pattern.is_symmetric(self.values(values), self.mirror, tolerance, threads)

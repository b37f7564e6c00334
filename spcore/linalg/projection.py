"""Least squares on many sparse columns, such as the dummies of fixed effects."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from spcore._memory import require_memory
from spcore._typing import FloatArray, IntArray
from spcore.linalg.sparse.analysis import Analysis, analyze
from spcore.linalg.sparse.factor import Factor


class SparseColumns:
    """The pattern of an n × m matrix B, analysed once for any values on it.

    BᵀB and the diagonal of BZBᵀ are both sums over the pairs of entries that share a row.
    """

    def __init__(self, pattern: sparse.csr_array) -> None:
        self.pattern = pattern
        counts = np.diff(pattern.indptr).astype(np.int64)
        self.rows = np.repeat(np.arange(len(counts)), counts)
        self.is_orthogonal = bool(counts.max(initial=0) <= 1)

    @classmethod
    def covering(cls, matrices: list[sparse.csr_array]) -> tuple[Self, FloatArray]:
        """The joint pattern of some matrices, and the values of each on it, one a row."""
        ones = [
            sparse.csr_array((np.ones(m.nnz), m.indices, m.indptr), shape=m.shape) for m in matrices
        ]
        pattern = sparse.csr_array(sum(ones[1:], ones[0]), copy=True)
        pattern.sum_duplicates()
        columns, width = cls(pattern), pattern.shape[1]
        keys = columns.rows * width + pattern.indices
        values = np.zeros((len(matrices), pattern.nnz))
        for row, matrix in zip(values, map(sparse.coo_array, matrices), strict=True):
            places = np.searchsorted(keys, matrix.row.astype(np.int64) * width + matrix.col)
            row += np.bincount(places, matrix.data, len(keys))
        return columns, values

    def matrix(self, values: FloatArray) -> sparse.csr_array:
        """B with these values."""
        pattern = self.pattern
        return sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)

    @cached_property
    def analysis(self) -> Analysis:
        """The analysis of BᵀB."""
        ones = self.matrix(np.ones(self.pattern.nnz))
        return analyze(sparse.csr_array(ones.T @ ones))

    @cached_property
    def pairs(self) -> tuple[IntArray, IntArray, IntArray]:
        """For each two different entries in a row, row by row: both, and their place in BᵀB."""
        pattern, entries = self.pattern, np.arange(self.pattern.nnz)
        later = pattern.indptr[1:][self.rows] - entries - 1
        require_memory(64 * int(later.sum()), "the products of the fixed effects")
        first = np.repeat(entries, later)
        second = np.arange(len(first)) - np.repeat(np.cumsum(later) - later - entries - 1, later)
        places = self.analysis.locate(pattern.indices[first], pattern.indices[second])
        return first, second, places


class SparseProjection:
    """Weighted least squares on linearly independent columns B, with Π = B(BᵀΩB)⁻¹BᵀΩ.

    Ω holds positive `weights`, one for each row, or else is I.
    """

    def __init__(
        self, columns: SparseColumns, values: FloatArray, weights: FloatArray | None = None
    ) -> None:
        self._columns, self._values, self._weights = columns, values, weights
        self.matrix = columns.matrix(values)

    def coefficients(self, b: FloatArray) -> FloatArray:
        """(BᵀΩB)⁻¹BᵀΩb, for a vector or the columns of a matrix."""
        return self.solve(self.matrix.T @ (b if self._weights is None else (self._weights * b.T).T))

    def solve(self, b: FloatArray) -> FloatArray:
        """(BᵀΩB)⁻¹b."""
        return (b.T / self._lengths).T if self._columns.is_orthogonal else self._factor.solve(b)

    def fitted(self, b: FloatArray) -> FloatArray:
        """Πb."""
        return np.asarray(self.matrix @ self.coefficients(b))

    def residuals(self, b: FloatArray) -> FloatArray:
        """b − Πb."""
        return b - self.fitted(b)

    @cached_property
    def leverages(self) -> FloatArray:
        """The diagonal of Π."""
        if self._columns.is_orthogonal:
            forms = self._own_forms(1 / self._lengths)
        else:
            forms = self._forms(self._factor.inverse().values)
        return forms if self._weights is None else forms * self._weights

    def spread(self, variances: FloatArray) -> FloatArray:
        """The variance of each entry of Πv, for independent v with these variances."""
        scaled = variances if self._weights is None else variances * self._weights**2
        if self._columns.is_orthogonal:
            return self._own_forms(self._squares(scaled) / self._lengths**2)
        return -self._forms(self._factor.inverse_derivative(self._gram(scaled)).values)

    def traces(self, a: sparse.csr_array) -> tuple[float, float, float]:
        """tr(ΠA), tr(ΠA²) and tr(ΠAΠA) for a symmetric A, where there are no weights."""
        b = self.matrix
        if self._columns.is_orthogonal:
            lagged = a @ (b := b @ sparse.diags_array(self._lengths**-0.5))
            small = b.T @ lagged
            return small.trace(), lagged.power(2).sum(), small.power(2).sum()
        lagged = a @ b
        gram, once, twice = map(sparse.csr_array, (b.T @ b, b.T @ lagged, lagged.T @ lagged))
        once = (once + once.T) / 2
        factor = analyze([gram, once, twice]).cholesky(gram)
        crossed = -factor.inverse_derivative(once).trace(once)
        return factor.inverse().trace(once), factor.inverse().trace(twice), crossed

    @cached_property
    def _lengths(self) -> FloatArray:
        return self._squares(self._weights)

    @cached_property
    def _factor(self) -> Factor:
        return self._columns.analysis.cholesky(self._gram(self._weights))

    @cached_property
    def _products(self) -> sparse.csr_array:
        """Row i holds BᵢₐBᵢ_b for each a < b, at the place of (a, b) in BᵀB."""
        first, second, places = self._columns.pairs
        counts = np.diff(self.matrix.indptr).astype(np.int64)
        starts = np.append(0, np.cumsum(counts * (counts - 1) // 2))
        entries = self._values[first] * self._values[second], places, starts
        return sparse.csr_array(entries, shape=(len(counts), self._columns.analysis.nnz))

    def _squares(self, weights: FloatArray | None) -> FloatArray:
        terms = self._values**2 * (1 if weights is None else weights[self._columns.rows])
        return np.asarray(np.bincount(self.matrix.indices, terms, self.matrix.shape[1]), float)

    def _gram(self, weights: FloatArray | None) -> FloatArray:
        """Bᵀ diag(weights) B on its pattern."""
        analysis = self._columns.analysis
        upper = (np.ones(self.matrix.shape[0]) if weights is None else weights) @ self._products
        values = upper + upper[analysis.mirror]
        values[analysis.diagonal] = self._squares(weights)
        return values

    def _own_forms(self, diagonal: FloatArray) -> FloatArray:
        return self._columns.matrix(self._values**2) @ diagonal

    def _forms(self, middle: FloatArray) -> FloatArray:
        """diag(BZBᵀ), for a symmetric Z on the pattern of BᵀB."""
        own = self._own_forms(middle[self._columns.analysis.diagonal])
        return own + 2 * (self._products @ middle)


def indicators(codes: IntArray, count: int) -> sparse.csr_array:
    """The `count` dummies of `codes`, with an empty row where a code is −1."""
    has = codes >= 0
    entries = np.ones(np.count_nonzero(has)), codes[has], np.append(0, has.cumsum())
    return sparse.csr_array(entries, shape=(len(codes), count))

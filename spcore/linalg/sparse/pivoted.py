"""The route for sparse matrices on which elimination without pivoting is unsafe."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from spcore._typing import FloatArray, IntArray
from spcore.exceptions import FactorizationError
from spcore.linalg.sparse.decomposition import SINGULAR, Decomposition, log_product
from spcore.linalg.sparse.factor import Factor
from spcore.linalg.sparse.pattern import Pattern


def is_dominant(pattern: Pattern, values: FloatArray) -> bool:
    """Whether each diagonal entry outweighs the rest of its row, so that no pivoting is needed."""
    return bool((2 * np.abs(values[pattern.diagonal]) >= pattern.row_sums(np.abs(values))).all())


def is_accurate(factor: Decomposition, values: FloatArray) -> bool:
    """Whether an unpivoted factor can be trusted: by diagonal dominance, or by a test solve."""
    pattern = factor.pattern
    if is_dominant(pattern, values):
        return True
    row_size = pattern.row_sums(np.abs(values))
    b = row_size * np.cos(np.arange(pattern.n) ** 2.0)
    x = factor.solve(b[:, None], False)[:, 0]
    if not np.isfinite(x).all():
        return False
    residual = pattern.row_sums(values * x[pattern.indices]) - b
    return bool((np.abs(residual) <= 1e-13 * row_size * np.abs(x).max()).all())


def _permutation_sign(permutation: IntArray) -> float:
    n = len(permutation)
    graph = sparse.csr_array((np.ones(n), permutation, np.arange(n + 1)), shape=(n, n))
    cycles = connected_components(graph, directed=False, return_labels=False)
    return -1.0 if (n - cycles) % 2 else 1.0


class PivotedDecomposition(Decomposition):
    """SuperLU for the determinant and solves; A⁻¹ = Q⁻¹Aᵀ with Q = AᵀA for selected entries.

    `cholesky` factorizes a matrix on the pattern's square, which only inverses need.
    """

    def __init__(
        self, pattern: Pattern, values: FloatArray, cholesky: Callable[[sparse.csr_array], Factor]
    ) -> None:
        super().__init__(pattern)
        self._matrix, self._cholesky = pattern.matrix(values), cholesky
        self.sign, self.logdet = log_product(self._lu.U.diagonal())
        self.sign *= _permutation_sign(self._lu.perm_r) * _permutation_sign(self._lu.perm_c)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lu"}

    @cached_property
    def _lu(self) -> Any:
        try:
            return splu(self._matrix.tocsc())
        except RuntimeError:
            raise FactorizationError(SINGULAR) from None

    @cached_property
    def _normal(self) -> Factor:
        return self._cholesky(self._matrix.T @ self._matrix)

    def _on_pattern(self, matrix: sparse.csr_array) -> FloatArray:
        return self.pattern.values(matrix.multiply(self.pattern.matrix(np.ones(self.pattern.nnz))))

    def solve(self, b: FloatArray, transpose: bool) -> FloatArray:
        return self._lu.solve(b, trans="T" if transpose else "N")

    def invert(self) -> FloatArray:
        return self._on_pattern(self._normal.inverse().matrix @ self._matrix.T)

    def product(
        self, middle: FloatArray, right: Decomposition, transposes: tuple[bool, bool]
    ) -> FloatArray:
        if (
            right is self
            and transposes == (False, True)
            and (middle == self.pattern.identity).all()
        ):
            return self._on_pattern(self._normal.inverse().matrix)
        return super().product(middle, right, transposes)

    def differentiate(self, direction: FloatArray) -> FloatArray:
        a, b = self._matrix, self.pattern.matrix(direction)
        half = a.T @ b
        slope = self._normal.inverse_derivative(half + half.T).matrix
        return self._on_pattern(slope @ a.T + self._normal.inverse().matrix @ b.T)

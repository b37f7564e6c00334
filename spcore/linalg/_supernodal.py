"""Our own sparse Cholesky and LU factors."""

import numpy as np

from spcore._kernels import sparse_factor, sparse_inverse, sparse_solve
from spcore._kernels.sparse_tree import TreeView
from spcore._memory import require_memory
from spcore._threads import serial_blas, thread_count
from spcore._typing import FloatArray
from spcore.exceptions import FactorizationError
from spcore.linalg._tree import Schedule, SupernodalTree
from spcore.linalg.factor import INDEFINITE, Factor, log_product
from spcore.linalg.pattern import Pattern

_REMEDY = "Weights with fewer or more local links make a smaller factor."


class SupernodalFactor(Factor):
    """A = LLᵀ, or A = LUᵀ without pivoting."""

    def __init__(
        self, pattern: Pattern, tree: SupernodalTree, values: FloatArray, *, symmetric: bool
    ) -> None:
        super().__init__(pattern)
        self._tree = tree
        sides, size, plan = 1 if symmetric else 2, int(tree.factor_start[-1]), self._schedule()
        require_memory(8 * sides * (size + plan.update_size), "this sparse factor", _REMEDY)
        self._factor, pivots = np.empty((sides, size)), np.empty(pattern.n)
        with serial_blas():
            done = sparse_factor.factorize(TreeView(tree), plan, values, self._factor, pivots)
        if not done:
            raise FactorizationError(INDEFINITE if symmetric else "A pivot is zero.")
        self.sign, self.logdet = log_product(pivots)

    def _schedule(self) -> Schedule:
        return self._tree.schedule(thread_count())

    @serial_blas()
    def _solve(self, b: FloatArray, transpose: bool) -> FloatArray:
        out = np.empty_like(b)
        threads = thread_count() if self._factor.size * b.shape[1] > 1e6 else 1
        sparse_solve.solve(TreeView(self._tree), self._factor, transpose, b, out, threads)
        return out

    @serial_blas()
    def _invert(self) -> FloatArray:
        plan, out = self._schedule(), np.empty((1, self.pattern.nnz))
        require_memory(self._factor.nbytes + 8 * plan.front_size, "this selected inverse", _REMEDY)
        sparse_inverse.selected_inverse(TreeView(self._tree), plan, self._factor, None, out)
        return out[0]

    @serial_blas()
    def _differentiate(self, direction: FloatArray) -> FloatArray:
        sides, size = self._factor.shape
        if not self.pattern.is_symmetric(direction):
            sides = 2
        view, plan = TreeView(self._tree), self._schedule()
        need = self._factor.nbytes + 8 * (sides * size + 2 * plan.front_size)
        require_memory(need, "this derivative of a selected inverse", _REMEDY)
        tangent, out = np.empty((sides, size)), np.empty((2, self.pattern.nnz))
        sparse_factor.differentiate(view, plan, direction, self._factor, tangent)
        sparse_inverse.selected_inverse(view, plan, self._factor, tangent, out)
        if self._inverse is None:
            self._remember(out[0])
        return out[1]

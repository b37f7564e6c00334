"""Our own sparse Cholesky and LU factors."""

import numpy as np

from spcore._kernels import sparse_factor, sparse_inverse, sparse_solve
from spcore._kernels.sparse_tree import TreeView
from spcore._memory import require_memory
from spcore._threads import serial_blas, thread_count
from spcore._typing import FloatArray
from spcore.exceptions import FactorizationError
from spcore.linalg.sparse.decomposition import INDEFINITE, Decomposition, log_product
from spcore.linalg.sparse.pattern import Pattern
from spcore.linalg.sparse.tree import Schedule, SupernodalTree

_REMEDY = "Weights with fewer or more local links make a smaller factor."


class SupernodalDecomposition(Decomposition):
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
    def solve(self, b: FloatArray, transpose: bool) -> FloatArray:
        out = np.empty_like(b)
        threads = thread_count() if self._factor.size * b.shape[1] > 1e6 else 1
        sparse_solve.solve(TreeView(self._tree), self._factor, transpose, b, out, threads)
        return out

    def _sides(self, transpose: bool = False) -> tuple[FloatArray, FloatArray]:
        lower, upper = self._factor[0], self._factor[-1]
        return (upper, lower) if transpose else (lower, upper)

    def _selected(self, planes: list[tuple[FloatArray, FloatArray]], symmetric: bool) -> FloatArray:
        plan, out = self._schedule(), np.empty((len(planes), self.pattern.nnz))
        need = len(planes) * (self._factor.nbytes + 8 * plan.front_size)
        require_memory(need, "this selected inverse", _REMEDY)
        lower, upper = (list(side) for side in zip(*planes, strict=True))
        with serial_blas():
            sparse_inverse.selected_inverse(
                TreeView(self._tree), plan, lower, upper, symmetric, out
            )
        return out

    @serial_blas()
    def _tangent(
        self, direction: FloatArray, sides: tuple[FloatArray, ...], symmetric: bool
    ) -> tuple[FloatArray, FloatArray]:
        tangent = np.empty((1 if symmetric else 2, self._factor.shape[1]))
        l1, u1, l2, u2 = sides
        view, plan = TreeView(self._tree), self._schedule()
        sparse_factor.differentiate(view, plan, direction, l1, u1, l2, u2, tangent)
        return tangent[0], tangent[-1]

    def invert(self) -> FloatArray:
        return self._selected([self._sides()], len(self._factor) == 1)[0]

    def differentiate(self, direction: FloatArray) -> FloatArray:
        symmetric = len(self._factor) == 1 and self.pattern.is_symmetric(direction)
        tangent = self._tangent(direction, 2 * self._sides(), symmetric)
        inverse, slope = self._selected([self._sides(), tangent], symmetric)
        if self.known_inverse is None:
            self.known_inverse = inverse
        return slope

    def product(
        self, middle: FloatArray, right: Decomposition, transposes: tuple[bool, bool]
    ) -> FloatArray:
        if not isinstance(right, SupernodalDecomposition):
            return super().product(middle, right, transposes)
        first, second = self._sides(transposes[0]), right._sides(transposes[1])
        tangent = self._tangent(middle, first + second, False)
        return -self._selected([first, tangent, second], False)[1]

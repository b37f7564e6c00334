"""Our own sparse Cholesky and LU factors."""

from collections.abc import Sequence

import numpy as np

from spcore._kernels import sparse_factor, sparse_inverse, sparse_solve
from spcore._kernels.sparse_tree import TreeView
from spcore._memory import require_memory
from spcore._progress import staged
from spcore._threads import serial_blas, thread_count
from spcore._typing import FloatArray
from spcore.exceptions import FactorizationError
from spcore.linalg.sparse.decomposition import INDEFINITE, Decomposition, log_product
from spcore.linalg.sparse.pattern import Pattern
from spcore.linalg.sparse.tree import Schedule, SupernodalTree

SMALLER_FACTOR = "Weights with fewer or more local links make a smaller factor."


def bytes_held(
    tree: SupernodalTree, sides: int, *, updates: int = 0, planes: int = 0, spare: int = 0
) -> int:
    """The memory of a pattern, its index maps and this many stored `sides`, during one pass.

    A pass up the tree carries some `updates` and may have `spare` blocks of columns; one down it
    carries some `planes` of the inverse.
    """
    plan, nnz = tree.schedule(thread_count()), len(tree.indices)
    up = updates * plan.update_size + spare * (len(plan.lane_start) - 2) * tree.largest_block
    down = planes * (plan.front_size + nnz)
    return tree.index_bytes + 8 * (sides * int(tree.factor_start[-1]) + nnz + max(up, down))


@serial_blas()
@staged("factorizing")
def unstored_logdet(tree: SupernodalTree, values: FloatArray, *, symmetric: bool) -> float | None:
    """log |det A| from a factorization that keeps its pivots only, or None if one fails."""
    sides, pivots = 1 if symmetric else 2, np.empty(len(tree.order))
    require_memory(
        bytes_held(tree, 0, updates=sides, spare=sides), "this determinant", SMALLER_FACTOR
    )
    plan = tree.schedule(thread_count())
    done = sparse_factor.find_pivots(TreeView(tree), plan, values, sides, pivots)
    return log_product(pivots)[1] if done else None


class SupernodalDecomposition(Decomposition):
    """A = LLᵀ, or A = LUᵀ without pivoting."""

    @staged("factorizing")
    def __init__(
        self, pattern: Pattern, tree: SupernodalTree, values: FloatArray, *, symmetric: bool
    ) -> None:
        super().__init__(pattern)
        self._tree, sides = tree, 1 if symmetric else 2
        require_memory(bytes_held(tree, sides, updates=sides), "this sparse factor", SMALLER_FACTOR)
        self._factor, pivots = np.empty((sides, tree.factor_start[-1])), np.empty(pattern.n)
        with serial_blas():
            done = sparse_factor.factorize(*self._plan(), values, self._factor, pivots)
        if not done:
            raise FactorizationError(INDEFINITE if symmetric else "A pivot is zero.")
        self.sign, self.logdet = log_product(pivots)

    def _plan(self) -> tuple[TreeView, Schedule]:
        return TreeView(self._tree), self._tree.schedule(thread_count())

    def _require_room(self, further_sides: int, **workspace: int) -> None:
        need = bytes_held(self._tree, len(self._factor) + further_sides, **workspace)
        require_memory(need, "this factor, with what is asked of its inverse,", SMALLER_FACTOR)

    @serial_blas()
    def solve(self, b: FloatArray, transpose: bool) -> FloatArray:
        out = np.empty_like(b)
        threads = thread_count() if self._factor.size * b.shape[1] > 1e6 else 1
        sparse_solve.solve(TreeView(self._tree), self._factor, transpose, b, out, threads)
        return out

    def _sides(self, transpose: bool = False) -> tuple[FloatArray, FloatArray]:
        lower, upper = self._factor[0], self._factor[-1]
        return (upper, lower) if transpose else (lower, upper)

    def _stays_symmetric(self, *directions: FloatArray) -> bool:
        return len(self._factor) == 1 and all(map(self.pattern.is_symmetric, directions))

    @serial_blas()
    def _selected(
        self, planes: list[tuple[FloatArray, FloatArray]], symmetric: bool, transposed: bool = False
    ) -> FloatArray:
        out = np.empty((len(planes), self.pattern.nnz))
        lower, upper = (list(side) for side in zip(*planes, strict=True))
        sparse_inverse.selected_inverse(*self._plan(), lower, upper, symmetric, transposed, out)
        return out

    @serial_blas()
    def _tangent(
        self, direction: FloatArray, factors: tuple[FloatArray, ...], sides: int
    ) -> tuple[FloatArray, FloatArray]:
        tangent = np.empty((sides, self._factor.shape[1]))
        l1, u1, l2, u2 = factors
        sparse_factor.differentiate(*self._plan(), direction, l1, u1, l2, u2, tangent)
        return tangent[0], tangent[-1]

    @staged("inverting")
    def invert(self) -> FloatArray:
        self._require_room(0, planes=1)
        return self._selected([self._sides()], len(self._factor) == 1)[0]

    @staged("inverting")
    def differentiate(self, direction: FloatArray) -> FloatArray:
        sides = 1 if self._stays_symmetric(direction) else 2
        self._require_room(sides, updates=sides, planes=2)
        tangent = self._tangent(direction, 2 * self._sides(), sides)
        inverse, slope = self._selected([self._sides(), tangent], sides == 1)
        if self.known_inverse is None:
            self.known_inverse = inverse
        return slope

    @serial_blas()
    @staged("traces")
    def traces(
        self, directions: FloatArray, pairs: Sequence[tuple[int, int]]
    ) -> tuple[FloatArray, float]:
        sides = 1 if self._stays_symmetric(*directions) else 2
        carried = sides * (len(directions) + 1)
        self._require_room(0, updates=carried, spare=carried)
        shares = np.empty((len(directions) + 1, len(self._tree.parent)))
        listed = np.array(pairs, dtype=np.int64)
        sparse_factor.expand_logdet(*self._plan(), self._factor, sides, directions, listed, shares)
        totals = shares.sum(axis=1)
        return totals[:-1], -2 * float(totals[-1])

    @staged("inverting")
    def product(
        self, middle: FloatArray, right: Decomposition, transposes: tuple[bool, bool]
    ) -> FloatArray:
        if not isinstance(right, SupernodalDecomposition):
            return super().product(middle, right, transposes)
        if right is self and (len(self._factor) == 1 or not any(transposes)):
            return -self.differentiate(middle)
        first, second = self._sides(transposes[0]), right._sides(transposes[1])
        if right is self and not all(transposes) and self.pattern.is_symmetric(middle):
            self._require_room(1, updates=1, planes=2)
            tangent = self._tangent(middle, first + second, 1)
            inverse, slope = self._selected([first, tangent], False, transposed=True)
            if self.known_inverse is None and not transposes[0]:
                self.known_inverse = inverse
            return -slope
        self._require_room(2 + (right is not self) * len(right._factor), updates=2, planes=3)
        tangent = self._tangent(middle, first + second, 2)
        return -self._selected([first, tangent, second], False)[1]

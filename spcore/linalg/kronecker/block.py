"""The block C = EᵀS⁻¹E on the few cells that a table leaves out, which E selects.

The inverse of the filter on the other cells is Z − Z E C⁻¹ EᵀZ, for Z = S⁻¹. Each function of the
filter is a short sum of Kronecker products, so its entries take a few operations each.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from spcore._kernels.kronecker import gather_entries, scatter_entries
from spcore._memory import require_memory
from spcore._progress import progress_bar
from spcore._threads import thread_count
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.linalg.kronecker.spectrum import LogDeterminant, expand_inverse
from spcore.linalg.kronecker.whole import WholeTable, outside_space
from spcore.linalg.probes import unit_vectors
from spcore.linalg.sparse.decomposition import log_product

# Numbers in one side of a slab, which stays in cache; and in all slabs, if they are kept.
_SLAB_NUMBERS, _KEPT_NUMBERS = 1 << 18, 1 << 25


@dataclass(frozen=True, eq=False)
class _Slab:
    """Some columns of C, with the factors of the distinct places at their two ends."""

    cells: slice
    ends: IntArray
    left: FloatArray
    right: FloatArray


class Responses(NamedTuple):
    """EᵀZΔ_t with its derivatives, at [derivative, cell, t]; and C⁻¹ times it. Or with Zᵀ, Cᵀ."""

    entries: FloatArray
    solved: FloatArray


def _span(functions: FloatArray, tol: float) -> FloatArray:
    """Orthonormal columns that span those of a stack of matrices, each at its own scale."""
    sizes = np.abs(functions).max(axis=(1, 2), keepdims=True)
    side_by_side = np.hstack(list(functions / np.where(sizes > 0, sizes, 1.0)))
    vectors, values, _ = np.linalg.svd(side_by_side, full_matrices=False)
    return vectors[:, values > tol * values[0]]


class OmittedBlock:
    """C at one δ for the cells outside `mask`, with its derivatives in δ up to `order`.

    Attributes
    ----------
    cells : the rows and the columns of those cells.
    inverse : C⁻¹.
    """

    def __init__(self, filter: WholeTable, mask: BoolArray, delta: FloatArray, order: int) -> None:
        self.cells, self._shape = np.array(np.nonzero(~mask), dtype=np.int64), mask.shape
        count = self.cells.shape[1]
        require_memory(64 * count**2, f"the inverse of the filter on {count:,} cells")
        expansion = expand_inverse(filter.destination, filter.origin, delta)
        self._bases, functions = (expansion.left, expansion.right), expansion.derivatives(order)
        # The larger the table, the more of C is lost in the rounding of the sums that it corrects.
        tol = float(np.clip(1e-18 * mask.size, 1e-15, 1e-12))
        if expansion.left is expansion.right:
            self._mixes = [_span(np.concatenate([functions, functions.mT]), tol)] * 2
        else:
            self._mixes = [_span(functions, tol), _span(functions.mT, tol)]
        self._cores = self._mixes[0].T @ functions @ self._mixes[1]

        blocks = np.empty((4 if order else 1, count, count))
        keep = order > 1 and count * max(mask.shape) * max(self._cores.shape[1:]) <= _KEPT_NUMBERS
        self._kept: list[_Slab] = []
        for slab in self._slabs():
            self._kept += [slab] * keep
            blocks[:, :, slab.cells] = self._entries(slab.left, slab.right, slab.ends)
        self._slopes = blocks[1:]
        factor, swaps, singular = lapack.dgetrf(blocks[0].T, overwrite_a=True)
        sign, self._value = (0.0, 0.0) if singular else log_product(factor.diagonal())
        if sign * (-1) ** np.count_nonzero(swaps != np.arange(count)) <= 0:
            raise outside_space(delta)
        self.inverse = lapack.dgetri(factor, swaps, lwork=64 * count, overwrite_lu=True)[0].T

    def side_factors(self, side: int, vectors: FloatArray, transpose: bool) -> FloatArray:
        """One side's terms of the short sums, applied to vectors, at [place, vector, term]."""
        return self._bases[side].applied(self._mixes[side], vectors, transpose)

    def factors(self, left: FloatArray, right: FloatArray, transpose: bool) -> list[FloatArray]:
        """The same for both sides."""
        first = self.side_factors(0, left, transpose)
        if self._bases[0] is self._bases[1] and np.array_equal(left, right):
            return [first, first]
        return [first, self.side_factors(1, right, transpose)]

    def responses(self, left: FloatArray, right: FloatArray, transpose: bool) -> Responses:
        """For the tables a_t b_tᵀ, given the `factors` of the a_t and b_t, or of one for all t."""
        counts = np.array([[left.shape[1]], [right.shape[1]]])
        ends = np.minimum(np.arange(counts.max(), dtype=np.int64), counts - 1)
        entries = self._entries(left, right, ends)
        return Responses(entries, (self.inverse.T if transpose else self.inverse) @ entries[0])

    def whole(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Z and its derivatives at [t, derivative], between tables whose factors were summed."""
        return ((left @ self._cores[:4]) * right).sum(axis=2).T

    def losses(self, readers: list[Responses], shocks: Responses) -> FloatArray:
        """R_tᵀ Z E C⁻¹ EᵀZ Δ_t and its derivatives, at [t, reader, derivative].

        That is what leaving out the cells takes from the reading R_t of the response to Δ_t. The
        `readers` are transposed responses.
        """
        pushed = shocks.entries.copy()
        for part, slope in zip(pushed[1:], self._slopes, strict=True):
            part -= slope @ shocks.solved
        losses = np.empty((shocks.solved.shape[1], len(readers), len(pushed)))
        for number, reader in enumerate(readers):
            losses[:, number] = np.einsum("st,fst->tf", reader.solved, pushed)
            losses[:, number, 1:] += np.einsum("fst,st->tf", reader.entries[1:], shocks.solved)
        return losses

    @cached_property
    def logdet(self) -> LogDeterminant:
        """log |C|, which needs order 2."""
        adjoint: FloatArray = np.zeros(self._cores.shape[1:])
        for slab in self._kept or self._slabs():
            sums: FloatArray = np.zeros((*slab.right.shape[:2], len(adjoint)))
            weights = np.ascontiguousarray(self.inverse[slab.cells].T)
            scatter_entries(slab.left, sums, self.cells, slab.ends, weights)
            adjoint += sums.reshape(-1, len(adjoint)).T @ slab.right.reshape(-1, adjoint.shape[1])
        self._kept = []
        hessian = np.tensordot(self._cores[4:], adjoint).reshape(3, 3)
        slopes = np.empty_like(self._slopes)
        for slope, product in zip(self._slopes, slopes, strict=True):
            np.matmul(slope, self.inverse, out=product)
        hessian -= [slopes.reshape(3, -1) @ slope.T.ravel() for slope in slopes]
        gradient = slopes.trace(axis1=1, axis2=2)
        return LogDeterminant.exact(self._value, gradient, (hessian + hessian.T) / 2)

    def _slabs(self) -> Iterator[_Slab]:
        width = 16 * max(_SLAB_NUMBERS // (16 * max(self._shape) * max(self._cores.shape[1:])), 1)
        count = self.cells.shape[1]
        width = count if width >= max(self._shape) else width
        for first in progress_bar(range(0, count, width), label="omitted flows"):
            cells = slice(first, first + width)
            places, ends = zip(
                *(np.unique(side[cells], return_inverse=True) for side in self.cells), strict=True
            )
            left, right = map(unit_vectors, self._shape, places)
            yield _Slab(cells, np.array(ends, dtype=np.int64), *self.factors(left, right, False))

    def _entries(self, left: FloatArray, right: FloatArray, ends: IntArray) -> FloatArray:
        """Z and its first derivatives, applied to the pairs `ends` of vectors, on the cells."""
        cores, threads = self._cores[:4], thread_count()
        entries = np.empty((len(cores), self.cells.shape[1], ends.shape[1]))
        for core, out in zip(cores, entries, strict=True):
            if left.size <= right.size:
                sides = np.tensordot(left, core, 1), right
            else:
                sides = left, np.tensordot(right, core.T, 1)
            gather_entries(*sides, self.cells, ends, out, threads if out.size > 20_000 else 1)
        return entries

"""The route to log |S₂₂| through the few cells left out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from spcore._kernels.kronecker import gather_entries, scatter_entries
from spcore._memory import require_memory
from spcore._threads import thread_count
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.linalg.kronecker.basis import Basis
from spcore.linalg.kronecker.product import flow_coefficients
from spcore.linalg.kronecker.routes import Route, combine, quadratic_logdet
from spcore.linalg.kronecker.spectrum import InverseExpansion, LogDeterminant, expand_inverse
from spcore.linalg.kronecker.whole import WholeTable, outside_space
from spcore.linalg.sparse.decomposition import log_product

# Numbers held at once of one side's basis.
_BASIS_CELLS = 1 << 24


@dataclass(frozen=True, eq=False)
class _Slab:
    """Some columns of Z = (S⁻¹)₁₁, with the entries of the two bases that they draw on."""

    cells: slice
    places: IntArray
    left: FloatArray
    right: FloatArray


class ComplementRoute(Route):
    """log |S₂₂| = log |S| + log |Z|, where Z is the block of S⁻¹ on the few cells left out."""

    name = "complement"

    def __init__(self, filter: WholeTable, mask: BoolArray, seed: int) -> None:
        super().__init__(filter, mask, seed)
        count = mask.size - self.size
        require_memory(64 * count**2, f"a determinant on {count:,} cells", 'Use route="series".')
        self._cells = np.array(np.nonzero(~mask), dtype=np.int64)
        self._touched, positions = zip(
            *(np.unique(places, return_inverse=True) for places in self._cells), strict=True
        )
        self._positions = np.array(positions, dtype=np.int64)
        self._kept: tuple[tuple[Basis, Basis], _Slab] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return ComplementRoute, (self.filter, self.mask, self.seed)

    def _slab(self, bases: tuple[Basis, Basis], cells: slice) -> _Slab:
        places, entries = [], []
        for basis, wanted, touched in zip(bases, self._cells, self._touched, strict=True):
            distinct, positions = np.unique(wanted[cells], return_inverse=True)
            places.append(positions)
            entries.append(np.ascontiguousarray(basis.columns(distinct)[:, touched].T))
        return _Slab(cells, np.array(places, dtype=np.int64), *entries)

    def _slabs(self, expansion: InverseExpansion) -> Iterator[_Slab]:
        bases = (expansion.left, expansion.right)
        terms = max(len(basis.identity) for basis in bases)
        width = max(_BASIS_CELLS // (terms * max(self.filter.shape)), 1)
        if width < max(map(len, self._touched)):
            for first in range(0, self._cells.shape[1], width):
                yield self._slab(bases, slice(first, first + width))
            return
        kept = self._kept
        if kept is None or kept[0] != bases:
            kept = self._kept = bases, self._slab(bases, slice(None))
        yield kept[1]

    def _blocks(self, expansion: InverseExpansion, functions: FloatArray) -> FloatArray:
        """The transposed blocks, on the cells left out, of functions given by coefficients."""
        count = self._cells.shape[1]
        blocks, threads = np.empty((len(functions), count, count)), thread_count()
        for slab in self._slabs(expansion):
            for block, coefficients in zip(blocks, functions, strict=True):
                right = np.tensordot(slab.right, coefficients, (2, 1))
                out = block[slab.cells]
                gather_entries(slab.left, right, slab.places, self._positions, out, threads)
        return blocks

    def _adjoint(self, expansion: InverseExpansion, weights: FloatArray) -> FloatArray:
        """The table T with Σ T ∘ c = Σ weights ∘ (the block of c), for any coefficients c."""
        total = np.zeros_like(expansion.inverse)
        for slab in self._slabs(expansion):
            sums = np.zeros((*slab.right.shape[:2], len(total)))
            scatter_entries(slab.left, sums, slab.places, self._positions, weights[slab.cells])
            total += np.tensordot(sums, slab.right, ((0, 1), (0, 1)))
        return total

    def logdet(self, delta: FloatArray) -> LogDeterminant:
        """Uses ∂S⁻¹/∂δ_a = A_a S⁻² and ∂²S⁻¹/∂δ_a∂δ_b = 2 A_a A_b S⁻³."""
        expansion = expand_inverse(self.filter.destination, self.filter.origin, delta)
        square = expansion.divide(expansion.inverse)
        blocks = self._blocks(expansion, np.array([expansion.inverse, *expansion.lags(square)]))
        factor, swaps, singular = lapack.dgetrf(blocks[0].T, overwrite_a=True)
        if singular:
            raise outside_space(delta)
        sign, value = log_product(factor.diagonal())
        if sign * (-1) ** np.count_nonzero(swaps != np.arange(len(swaps))) < 0:
            raise outside_space(delta)
        inverse = lapack.dgetri(factor, swaps, lwork=64 * len(swaps), overwrite_lu=True)[0]
        slopes = blocks[1:] @ inverse.T
        flat = slopes.reshape(3, -1)
        adjoint = self._adjoint(expansion, np.ascontiguousarray(inverse)).ravel()
        hessian = np.array(
            [
                2 * expansion.lags(cube).reshape(3, -1) @ adjoint - flat @ slope.T.ravel()
                for cube, slope in zip(
                    expansion.lags(expansion.divide(square)), slopes, strict=True
                )
            ]
        )
        block = LogDeterminant.exact(
            value, slopes.trace(axis1=1, axis2=2), (hessian + hessian.T) / 2
        )
        return combine(self.filter.logdet(delta), 1.0, block)

    @cached_property
    def _whole(self) -> tuple[float, tuple[FloatArray, FloatArray]]:
        """The share of the whole filter's longer walks thought to survive, and the exact rest."""
        first, second = self.low_traces
        whole = self.filter.logdet(np.zeros(3))
        pairs = -np.trace(whole.hessian)
        kept = np.trace(second) / pairs if pairs > 0 else (self.size / self.mask.size) ** 2
        share = float(np.clip(kept, 0, 1) ** 1.5)
        return share, (first + share * whole.gradient, second + share * whole.hessian)

    def approximate_logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        delta, (share, rest) = flow_coefficients(coefficients), self._whole
        return combine(quadratic_logdet(rest, delta), share, self.filter.logdet(delta))

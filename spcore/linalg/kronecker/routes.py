"""The routes to log |S₂₂|, and the choice among them by predicted cost."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import lapack

from spcore._kernels.kronecker import gather_entries, scatter_entries
from spcore._memory import require_memory
from spcore._threads import thread_count
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import ParameterSpaceError
from spcore.linalg.kronecker.basis import Basis
from spcore.linalg.kronecker.product import KroneckerProduct, flow_coefficients
from spcore.linalg.kronecker.spectrum import InverseExpansion, LogDeterminant, expand_inverse
from spcore.linalg.kronecker.subset import (
    KroneckerSubset,
    combine,
    outside_space,
    quadratic_logdet,
)
from spcore.linalg.kronecker.traces import FilterTraces, Projector
from spcore.linalg.probes import mean_and_error, numbered_signs, probe_batches
from spcore.linalg.sparse.factor import log_product
from spcore.linalg.sparse.filter import FilterFactor, SpatialFilter

if TYPE_CHECKING:
    from spcore.linalg.kronecker.filter import KroneckerFilter

# Numbers held at once of one side's basis.
_BASIS_CELLS = 1 << 24
_PROBES = 8
_MAX_ORDER = 2000
_SERIES_TAIL = 1e-8

# Costs are in floating-point operations at the speed of a dense product.
_NEGLIGIBLE_COST = 2e8
_TOLERABLE_COST = 2e11
_MAX_DENSE_ORDER = 8000
_MAX_ENTRIES = 20_000_000


class SpectralRoute(KroneckerSubset):
    """Every cell is in the set."""

    route = "spectral"

    def _logdet(self, delta: FloatArray) -> LogDeterminant:
        return self.filter.logdet(delta)

    def approximate_logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        return self.filter.logdet(coefficients)

    def _solve(self, delta: FloatArray, b: FloatArray, transpose: bool, tol: float) -> FloatArray:
        return self.filter.solve(delta, b, transpose=transpose)

    def traces(self, coefficients: ArrayLike, *, project: Projector | None = None) -> FilterTraces:
        if project is None:
            return self.filter.traces(coefficients)
        return super().traces(coefficients, project=project)


@dataclass(frozen=True, eq=False)
class _Slab:
    """Some columns of Z = (S⁻¹)₁₁, with the entries of the two bases that they draw on."""

    cells: slice
    places: IntArray
    left: FloatArray
    right: FloatArray


class ComplementRoute(KroneckerSubset):
    """log |S₂₂| = log |S| + log |Z|, where Z is the block of S⁻¹ on the few cells left out."""

    route = "complement"

    def __init__(self, filter: "KroneckerFilter", mask: BoolArray, seed: int) -> None:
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
        return ComplementRoute, (self.filter, self.mask, self._seed)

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

    def _logdet(self, delta: FloatArray) -> LogDeterminant:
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
        first, second = self._low_traces
        whole = self.filter.logdet(np.zeros(3))
        pairs = -np.trace(whole.hessian)
        kept = np.trace(second) / pairs if pairs > 0 else (self.size / self.mask.size) ** 2
        share = float(np.clip(kept, 0, 1) ** 1.5)
        return share, (first + share * whole.gradient, second + share * whole.hessian)

    def approximate_logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        delta, (share, rest) = flow_coefficients(coefficients), self._whole
        return combine(quadratic_logdet(rest, delta), share, self.filter.logdet(delta))


def _submatrices(operator: KroneckerProduct, mask: BoolArray) -> list[sparse.csr_array]:
    """(A_a)₂₂, from the set's rows of the destination lag and its columns of the origin lag."""
    rows, columns = np.nonzero(mask)
    size, m = len(rows), mask.shape[1]
    w, v = operator.destination.matrix[rows], operator.origin.transposed.matrix[columns]
    reached = (
        w.indices.astype(np.int64) * m + np.repeat(columns, np.diff(w.indptr)),
        np.repeat(rows, np.diff(v.indptr)) * m + v.indices,
        rows * m + columns,
    )
    # Only the cells that these touch are numbered, so that nothing grows with the whole table.
    cells, numbers = np.unique(np.concatenate(reached), return_inverse=True)
    dest, origin, own = (
        sparse.csr_array((data, indices, indptr), shape=(size, len(cells)))
        for data, indices, indptr in zip(
            (w.data, v.data, np.ones(size)),
            np.split(numbers, [w.nnz, w.nnz + v.nnz]),
            (w.indptr, v.indptr, np.arange(size + 1)),
            strict=True,
        )
    )
    return [dest @ own.T, own @ origin.T, dest @ origin.T]


def _entry_count(operator: KroneckerProduct, mask: BoolArray) -> float:
    """The number of links among the cells of `mask`."""
    links = KroneckerProduct(operator.destination.links, operator.origin.links)
    return float(links.product(np.ones(3), mask, mask=mask).sum())


class SparseRoute(KroneckerSubset):
    """S₂₂ is assembled and factorized, which suits a small or thinly linked set."""

    route = "sparse"

    @cached_property
    def _engine(self) -> SpatialFilter:
        if self.size > _MAX_DENSE_ORDER:
            job = f"assembling the filter on {self.size:,} cells"
            require_memory(200 * _entry_count(self.filter, self.mask), job, 'Use route="series".')
        return SpatialFilter(_submatrices(self.filter, self.mask))

    def _defined(self, coefficients: ArrayLike) -> FloatArray:
        """The factorization tests the submatrix itself, which spares the two spectra."""
        delta = flow_coefficients(coefficients, finite=False)
        if not self._engine.contains(delta):
            raise outside_space(delta)
        return delta

    def _logdet(self, delta: FloatArray) -> LogDeterminant:
        factor: FilterFactor = self._engine.factor(delta)
        cross = factor.cross_traces()
        return LogDeterminant.exact(factor.logdet, -factor.traces(), -cross)

    def logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        return self._logdet(flow_coefficients(coefficients, finite=False))

    def _solve(self, delta: FloatArray, b: FloatArray, transpose: bool, tol: float) -> FloatArray:
        x = np.zeros(b.shape)
        x[..., self.mask] = self._engine.factor(delta).solve(b[..., self.mask].T, transpose).T
        return x


class SeriesRoute(KroneckerSubset):
    """log |S₂₂| = −Σ tr(A₂₂ᵏ)/k: two terms exactly, and the rest as zᵀA₂₂ᵏz for fixed probes z.

    The gradient is exactly that of the simulated value, so an optimiser sees a smooth function.
    """

    route = "series"

    def __init__(
        self, filter: "KroneckerFilter", mask: BoolArray, seed: int, probes: int = _PROBES
    ) -> None:
        super().__init__(filter, mask, seed)
        require_memory(160 * mask.size, f"the trace series on {mask.size:,} cells")
        self.probes = probes

    def refined(self) -> "SeriesRoute":
        return SeriesRoute(self.filter, self.mask, self._seed, 4 * self.probes)

    def _tail(self, delta: FloatArray, z: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Σ zᵀAᵏz/k over k ≥ 3 and its gradient for each probe, and its Hessian over them all.

        `power` is Aᵏz and `slopes` its derivatives. The Hessian of tr(Aᵏ)/k is tr(A_a ∂_b Aᵏ⁻¹).
        """
        operator, mask = self.filter, self.mask
        slopes = operator.lags(z) * mask
        power, small = np.tensordot(delta, slopes, 1), _SERIES_TAIL * _lengths(slopes)
        gradients, total = np.zeros((len(z), 3)), np.zeros_like(slopes)
        values, spare = np.zeros(len(z)), np.empty_like(slopes)
        for order in range(2, _MAX_ORDER):
            lagged = operator.lags(power)
            lagged *= mask
            slopes, spare = operator._multiply(delta, slopes, spare, mask), slopes
            slopes += lagged
            power = np.tensordot(delta, lagged, 1)
            total += slopes
            if order > 2:
                values += np.einsum("kij,kij->k", z, power) / order
                gradients += np.einsum("kij,akij->ka", z, slopes) / order
            lengths = _lengths(slopes)
            if (lengths <= small).all():
                hessian = operator.lags(z, transpose=True).reshape(3, -1) @ total.reshape(3, -1).T
                return values, gradients, (hessian + hessian.T) / 2
            if not (lengths * _SERIES_TAIL**2 <= small).all():
                break
        raise ParameterSpaceError(
            f"The trace series for the log-determinant does not converge at {delta.tolist()}: "
            "these flow coefficients are unstable, or nearly so."
        )

    def _logdet(self, delta: FloatArray) -> LogDeterminant:
        tails = [
            self._tail(delta, numbered_signs(self._seed, numbers, self.mask.shape) * self.mask)
            for numbers in probe_batches(self.probes, 4 * self.mask.size)
        ]
        values, gradients, hessians = zip(*tails, strict=True)
        value, error = mean_and_error(np.concatenate(values))
        gradient, gradient_error = mean_and_error(np.concatenate(gradients))
        hessian = np.sum(hessians, axis=0) / self.probes
        tail = LogDeterminant(float(value), gradient, hessian, float(error), gradient_error)
        return combine(quadratic_logdet(self._low_traces, delta), -1.0, tail)


def _lengths(stacks: FloatArray) -> FloatArray:
    return np.array([np.linalg.norm(stack) for stack in stacks])


ROUTES: dict[str, type[KroneckerSubset]] = {
    "complement": ComplementRoute,
    "sparse": SparseRoute,
    "series": SeriesRoute,
}


def _series_cost(filter: "KroneckerFilter") -> float:
    """About twenty orders of four products for each probe, slowed by memory traffic."""
    per_cell = sum(
        2 * axis.n if axis.is_dense else 8 * axis.matrix.nnz / axis.n
        for axis in (filter.destination, filter.origin)
    )
    return 80 * _PROBES * (per_cell + 200) * filter.shape[0] * filter.shape[1]


def cheapest_route(filter: "KroneckerFilter", mask: BoolArray, seed: int) -> KroneckerSubset:
    """The cheaper exact route, unless it is both slow and far slower than the series."""
    inside = int(np.count_nonzero(mask))
    outside = mask.size - inside
    complement = 9.0 * outside**3 + 1500.0 * outside**2 if outside <= _MAX_DENSE_ORDER else np.inf
    if complement <= _NEGLIGIBLE_COST and outside <= inside:
        return ComplementRoute(filter, mask, seed)
    budget = max(_TOLERABLE_COST, 4 * _series_cost(filter))
    factored = SparseRoute(filter, mask, seed)
    if 15.0 * inside**3 <= min(complement, budget):
        return factored
    # A large set that fills much of the table is a lattice in four dimensions: its factor is
    # nearly dense, and ordering it would take long only to say so.
    hopeful = inside <= 20_000 or inside <= mask.size / 8
    if hopeful and outside > inside / 3 and _entry_count(filter, mask) <= _MAX_ENTRIES / 4:
        engine = factored._engine
        if (35 if engine.symmetric else 70) * engine.analysis.flops <= min(complement, budget):
            return factored
    return (ComplementRoute if complement <= budget else SeriesRoute)(filter, mask, seed)

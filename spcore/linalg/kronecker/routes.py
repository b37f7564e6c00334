"""The routes to log |S₂₂|, for the principal submatrix of a flow filter on a set of cells."""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import combinations_with_replacement
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spcore._memory import require_memory
from spcore._progress import progress_bar
from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import ParameterSpaceError
from spcore.linalg.kronecker.iteration import solve_iteratively
from spcore.linalg.kronecker.product import KroneckerProduct, flow_coefficients, multiply
from spcore.linalg.kronecker.spectrum import LogDeterminant, whole_logdet
from spcore.linalg.kronecker.traces import lag_diagonals, return_walks
from spcore.linalg.kronecker.whole import WholeTable, inside, outside_space
from spcore.linalg.probes import mean_and_error, numbered_signs, probe_batches
from spcore.linalg.sparse.filter import FilterFactor, SpatialFilter

_PROBES = 8
_MAX_ORDER = 2000
_SERIES_TAIL = 1e-8

MAX_DENSE_ORDER = 8000
"""The most cells whose block is worth holding dense."""


def quadratic_logdet(traces: tuple[FloatArray, FloatArray], delta: FloatArray) -> LogDeterminant:
    """−tr(A) − tr(A²)/2, from tr(A_a) and tr(A_a A_b)."""
    first, second = traces
    return LogDeterminant.exact(
        -delta @ (first + second @ delta / 2), -first - second @ delta, -second
    )


def combine(base: LogDeterminant, weight: float, extra: LogDeterminant) -> LogDeterminant:
    """base + weight × extra, where `base` is exact."""
    return LogDeterminant(
        base.value + weight * extra.value,
        base.gradient + weight * extra.gradient,
        base.hessian + weight * extra.hessian,
        abs(weight) * extra.error,
        abs(weight) * extra.gradient_error,
    )


class Route(ABC):
    """One way to work with S₂₂. Its arguments are trusted: `KroneckerSubset` checks them."""

    name: ClassVar[str]

    def __init__(self, filter: WholeTable, mask: BoolArray, seed: int) -> None:
        self.filter, self.mask, self.seed = filter, mask, seed
        self.size = int(np.count_nonzero(mask))

    def defined(self, coefficients: ArrayLike) -> FloatArray:
        """The coefficients as an array, or `ParameterSpaceError`."""
        return inside(self.filter, coefficients)

    @abstractmethod
    def logdet(self, delta: FloatArray) -> LogDeterminant:
        """log |S₂₂| at coefficients that are `defined`."""

    def checked_logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        """log |S₂₂|, or `ParameterSpaceError`."""
        return self.logdet(self.defined(coefficients))

    @cached_property
    def low_traces(self) -> tuple[FloatArray, FloatArray]:
        """tr(A_a) and tr(A_a A_b) of the submatrices."""
        first = np.array([(own * self.mask).sum() for own in lag_diagonals(self.filter)])
        walks, second = return_walks(self.filter, self.mask), np.empty((3, 3))
        for a, b in combinations_with_replacement(range(3), 2):
            second[a, b] = second[b, a] = walks(a, b).sum()
        return first, second

    def approximate_logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        """A stand-in that is exact to second order at zero."""
        return quadratic_logdet(self.low_traces, flow_coefficients(coefficients))

    def refined(self) -> "Route":
        """The same with less simulation error, if it has any."""
        return self

    def solve(self, delta: FloatArray, b: FloatArray, transpose: bool, tol: float) -> FloatArray:
        """S₂₂⁻¹B, or S₂₂⁻ᵀB."""
        operator = self.filter.transposed() if transpose else self.filter
        return solve_iteratively(operator, delta, b, self.mask, tol)


class SpectralRoute(Route):
    """Every cell is in the set."""

    name = "spectral"

    def logdet(self, delta: FloatArray) -> LogDeterminant:
        return self.filter.logdet(delta)

    def approximate_logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        filter = self.filter
        return whole_logdet(filter.destination, filter.origin, self.defined(coefficients), True)

    def solve(self, delta: FloatArray, b: FloatArray, transpose: bool, tol: float) -> FloatArray:
        return self.filter.solve(delta, b, transpose=transpose, tol=tol)


def submatrices(operator: KroneckerProduct, mask: BoolArray) -> list[sparse.csr_array]:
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


def entry_count(operator: KroneckerProduct, mask: BoolArray) -> float:
    """The number of links among the cells of `mask`."""
    links = KroneckerProduct(operator.destination.links, operator.origin.links)
    return float(links.product(np.ones(3), mask, mask=mask).sum())


class SparseRoute(Route):
    """S₂₂ is assembled and factorized, which suits a small or thinly linked set."""

    name = "sparse"

    @cached_property
    def engine(self) -> SpatialFilter:
        if self.size > MAX_DENSE_ORDER:
            job = f"assembling the filter on {self.size:,} cells"
            require_memory(200 * entry_count(self.filter, self.mask), job, 'Use route="series".')
        return SpatialFilter(submatrices(self.filter, self.mask))

    def defined(self, coefficients: ArrayLike) -> FloatArray:
        """The factorization tests the submatrix itself, which spares the two spectra."""
        delta = flow_coefficients(coefficients, finite=False)
        if not self.engine.contains(delta):
            raise outside_space(delta)
        return delta

    def logdet(self, delta: FloatArray) -> LogDeterminant:
        factor: FilterFactor = self.engine.factor(delta)
        cross = factor.cross_traces()
        return LogDeterminant.exact(factor.logdet, -factor.traces(), -cross)

    def checked_logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        return self.logdet(flow_coefficients(coefficients, finite=False))

    def solve(self, delta: FloatArray, b: FloatArray, transpose: bool, tol: float) -> FloatArray:
        x = np.zeros(b.shape)
        x[..., self.mask] = self.engine.factor(delta).solve(b[..., self.mask].T, transpose).T
        return x


class SeriesRoute(Route):
    """log |S₂₂| = −Σ tr(A₂₂ᵏ)/k: two terms exactly, and the rest as zᵀA₂₂ᵏz for fixed probes z.

    The gradient is exactly that of the simulated value, so an optimiser sees a smooth function.
    """

    name = "series"

    def __init__(
        self, filter: WholeTable, mask: BoolArray, seed: int, probes: int = _PROBES
    ) -> None:
        super().__init__(filter, mask, seed)
        require_memory(160 * mask.size, f"the trace series on {mask.size:,} cells")
        self.probes = probes

    def refined(self) -> "SeriesRoute":
        return SeriesRoute(self.filter, self.mask, self.seed, 4 * self.probes)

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
            slopes, spare = multiply(operator, delta, slopes, spare, mask), slopes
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

    def logdet(self, delta: FloatArray) -> LogDeterminant:
        batches = probe_batches(self.probes, 4 * self.mask.size)
        tails = [
            self._tail(delta, numbered_signs(self.seed, numbers, self.mask.shape) * self.mask)
            for numbers in progress_bar(batches, label="determinant")
        ]
        values, gradients, hessians = zip(*tails, strict=True)
        value, error = mean_and_error(np.concatenate(values))
        gradient, gradient_error = mean_and_error(np.concatenate(gradients))
        hessian = np.sum(hessians, axis=0) / self.probes
        tail = LogDeterminant(float(value), gradient, hessian, float(error), gradient_error)
        return combine(quadratic_logdet(self.low_traces, delta), -1.0, tail)


def _lengths(stacks: FloatArray) -> FloatArray:
    return np.array([np.linalg.norm(stack) for stack in stacks])


def series_cost(filter: WholeTable) -> float:
    """About twenty orders of four products for each probe, slowed by memory traffic."""
    per_cell = sum(
        2 * axis.n if axis.is_dense else 8 * axis.matrix.nnz / axis.n
        for axis in (filter.destination, filter.origin)
    )
    return 80 * _PROBES * (per_cell + 200) * filter.shape[0] * filter.shape[1]

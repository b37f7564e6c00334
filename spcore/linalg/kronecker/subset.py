"""The principal submatrix S₂₂ of a flow filter on a set of cells."""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import InputError, ParameterSpaceError
from spcore.linalg.kronecker.iteration import solve_iteratively
from spcore.linalg.kronecker.product import flow_coefficients
from spcore.linalg.kronecker.spectrum import LogDeterminant
from spcore.linalg.kronecker.traces import (
    FilterTraces,
    Projector,
    dense_traces,
    lag_diagonals,
    return_walks,
    simulated_traces,
)

if TYPE_CHECKING:
    from spcore.linalg.kronecker.filter import KroneckerFilter

# Up to this many cells the submatrix is inverted outright.
_DENSE_CELLS = 2500
# Probes times cells; the relative error of a simulated trace is about one over its square root.
_PROBED_CELLS = 2_000_000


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


def outside_space(delta: FloatArray) -> ParameterSpaceError:
    """The error for coefficients at which a filter is not defined."""
    return ParameterSpaceError(
        f"The flow coefficients {delta.tolist()} lie outside the parameter space: "
        "some eigenvalue of the filter has no positive real part."
    )


class KroneckerSubset(ABC):
    """A flow filter on some of its cells, made by `KroneckerFilter.restrict`.

    Tables keep their full shape. Cells outside the set are ignored on input and zero on output.

    Attributes
    ----------
    filter : the filter on all cells.
    mask : the boolean table of the cells in the set.
    size : their number.
    route : how the log-determinant is computed: "spectral", "complement", "sparse" or "series".
    """

    route: ClassVar[str]

    def __init__(self, filter: "KroneckerFilter", mask: BoolArray, seed: int) -> None:
        self.filter, self.mask, self._seed = filter, mask, seed
        self.size = int(np.count_nonzero(mask))

    def logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        """log |S₂₂| with its gradient and Hessian, or `ParameterSpaceError`."""
        return self._logdet(self._defined(coefficients))

    @abstractmethod
    def _logdet(self, delta: FloatArray) -> LogDeterminant: ...

    def _defined(self, coefficients: ArrayLike) -> FloatArray:
        return self.filter._inside(coefficients)

    @cached_property
    def _low_traces(self) -> tuple[FloatArray, FloatArray]:
        """tr(A_a) and tr(A_a A_b) of the submatrices."""
        first = np.array([(own * self.mask).sum() for own in lag_diagonals(self.filter)])
        walks, second = return_walks(self.filter, self.mask), np.empty((3, 3))
        for a, b in combinations_with_replacement(range(3), 2):
            second[a, b] = second[b, a] = walks(a, b).sum()
        return first, second

    def approximate_logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        """A cheap stand-in for `logdet`, exact to second order at zero, to find starting values."""
        return quadratic_logdet(self._low_traces, flow_coefficients(coefficients))

    def refined(self) -> "KroneckerSubset":
        """The same with four times the probes, so half the error; an exact route returns itself."""
        return self

    def solve(
        self, coefficients: ArrayLike, tables: ArrayLike, *, transpose: bool = False
    ) -> FloatArray:
        """S₂₂⁻¹B, or S₂₂⁻ᵀB, for a table or a stack of tables."""
        delta = self._defined(coefficients)
        b = np.where(self.mask, self.filter._tables(tables, "The right-hand side"), 0.0)
        if not np.isfinite(b).all():
            raise InputError("The right-hand side holds NaN or infinity.")
        return self._solve(delta, b, transpose, 1e-12)

    def _solve(self, delta: FloatArray, b: FloatArray, transpose: bool, tol: float) -> FloatArray:
        operator = self.filter.transposed() if transpose else self.filter
        return solve_iteratively(operator, delta, b, self.mask, tol)

    def traces(self, coefficients: ArrayLike, *, project: Projector | None = None) -> FilterTraces:
        """Traces and diagonals of Q G_a, where G_a = (A_a)₂₂ S₂₂⁻¹.

        `project` applies the symmetric projector Q to a stack of tables; without it Q = I. The
        result is exact up to 2,500 cells, and beyond that simulated from fixed probes.
        """
        delta = self._defined(coefficients)
        projector = project or (lambda tables: tables)
        if self.size <= _DENSE_CELLS:
            return dense_traces(self.filter, self.mask, delta, projector)
        return simulated_traces(
            self.filter,
            self.mask,
            delta,
            projector,
            lambda b, transpose: self._solve(delta, b, transpose, 1e-5),
            max(_PROBED_CELLS // self.mask.size, 16),
            self._seed,
            self._logdet(delta) if project is None and self.route != "series" else None,
        )

"""The filter S = I − A of a flow table, where A Y = λ W Y + γ Y Vᵀ + ρ W Y Vᵀ."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spcore._memory import require_memory
from spcore._typing import FloatArray, Seed
from spcore.exceptions import ConvergenceError, InputError
from spcore.linalg.kronecker.axis import FlowAxis, checked_weights
from spcore.linalg.kronecker.basis import SchurForm, schur_solve
from spcore.linalg.kronecker.iteration import solve_iteratively
from spcore.linalg.kronecker.product import KroneckerProduct, flow_coefficients
from spcore.linalg.kronecker.routes import ROUTES, SpectralRoute, cheapest_route
from spcore.linalg.kronecker.spectrum import (
    EDGE,
    InverseExpansion,
    LogDeterminant,
    corner_modes,
    expand_inverse,
    spectral_logdet,
)
from spcore.linalg.kronecker.subset import KroneckerSubset, outside_space
from spcore.linalg.kronecker.traces import FilterTraces, expansion_traces
from spcore.linalg.sparse.pattern import Matrix

# Four dense products with eigenvectors beat an iterative solve up to this many places, and at any
# size above this contraction rate.
_DIRECT_PLACES = 600
_DIRECT_RATE = 0.9


class KroneckerFilter(KroneckerProduct):
    """The filter S Y = Y − λ W Y − γ Y Vᵀ − ρ W Y Vᵀ on tables indexed [destination, origin].

    No matrix with a row for each flow is ever formed. Methods take the coefficients as
    (λ, γ, ρ), which the flow models call `lag_dest`, `lag_origin` and `lag_both`. A_a are the three
    lag operators and G_a = A_a S⁻¹.

    Parameters
    ----------
    destination : the weights W, sparse or dense; row i lists the neighbours of i.
    origin : the weights V in the same convention and of any size, by default W.

    Examples
    --------
    >>> pair = KroneckerFilter([[0, 1], [1, 0]])
    >>> pair.product([0.5, 0.25, 0], [[4, 0], [0, 0]]).tolist()
    [[0.0, 1.0], [2.0, 0.0]]
    >>> round(pair.logdet([0.5, 0, 0]).value, 4)
    -0.5754
    """

    def __init__(self, destination: Matrix, origin: Matrix | None = None) -> None:
        w = checked_weights(destination, "destination")
        v = w if origin is None or origin is destination else checked_weights(origin, "origin")
        axis = FlowAxis(w)
        same = v is w or (v.shape == w.shape and (v != w).nnz == 0)
        super().__init__(axis, axis if same else FlowAxis(v))

    @cached_property
    def _modes(self) -> NDArray[Any]:
        return corner_modes(self.destination, self.origin)

    def dominant_mode(self, coefficients: ArrayLike) -> NDArray[np.complex128]:
        """(w, m, wm) for the eigenvalues of W and V at which |λw + γm + ρwm| is largest."""
        moduli = np.abs(self._modes @ flow_coefficients(coefficients))
        return self._modes[np.argmax(moduli)].astype(np.complex128)

    def spectral_radius(self, coefficients: ArrayLike) -> float:
        """The largest modulus of an eigenvalue of A."""
        return float(np.abs(self._modes @ flow_coefficients(coefficients)).max())

    def is_stable(self, coefficients: ArrayLike) -> bool:
        """Whether the spectral radius of A is below one."""
        delta = flow_coefficients(coefficients, finite=False)
        return bool(np.isfinite(delta).all()) and (
            self.contraction_bound(delta) < 1 - EDGE or self.spectral_radius(delta) < 1 - EDGE
        )

    def contains(self, coefficients: ArrayLike) -> bool:
        """Whether every eigenvalue of S has a positive real part.

        This is the linear model's parameter space. It is convex and holds the stable region.
        """
        delta = flow_coefficients(coefficients, finite=False)
        return bool(np.isfinite(delta).all()) and (
            self.contraction_bound(delta) < 1 - EDGE
            or bool((self._modes @ delta).real.max() < 1 - EDGE)
        )

    def _inside(self, coefficients: ArrayLike) -> FloatArray:
        delta = flow_coefficients(coefficients, finite=False)
        if not self.contains(delta):
            raise outside_space(delta)
        return delta

    def logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        """log |S| exactly, with its gradient −tr(G_a) and Hessian −tr(G_a G_b).

        Raises `ParameterSpaceError` unless the filter `contains` the coefficients.
        """
        delta = self._inside(coefficients)
        return spectral_logdet(self.destination.eigenvalues, self.origin.eigenvalues, delta)

    def solve(
        self, coefficients: ArrayLike, tables: ArrayLike, *, transpose: bool = False
    ) -> FloatArray:
        """S⁻¹B, or S⁻ᵀB, for a table or a stack of tables."""
        delta, b = self._inside(coefficients), self._tables(tables, "The right-hand side")
        if not np.isfinite(b).all():
            raise InputError("The right-hand side holds NaN or infinity.")
        axes, slow = (self.destination, self.origin), self.contraction_bound(delta) > _DIRECT_RATE
        if all(
            (slow or axis.n <= _DIRECT_PLACES or axis.is_dense) and axis.symmetric for axis in axes
        ):
            left, right = (_transposed(axis.schur) if transpose else axis.schur for axis in axes)
            return schur_solve(delta, left, right, b)
        operator = self.transposed() if transpose else self
        try:
            return solve_iteratively(operator, delta, b)
        except ConvergenceError:
            left, right = operator.destination.schur, operator.origin.schur
            solved = [
                schur_solve(delta, left, right, table) for table in b.reshape(-1, *self.shape)
            ]
            return np.reshape(solved, b.shape)

    def _expansion(self, coefficients: ArrayLike) -> InverseExpansion:
        return expand_inverse(self.destination, self.origin, self._inside(coefficients))

    def traces(self, coefficients: ArrayLike, *, demean: bool = False) -> FilterTraces:
        """Traces and diagonals of G_a, or with `demean` of Q G_a, where Q removes two-way means."""
        cells = self.shape[0] * self.shape[1]
        require_memory(24 * cells, f"the diagonals of the filter on {cells:,} flows")
        return expansion_traces(self._expansion(coefficients), demean)

    def effect_traces(self, coefficients: ArrayLike) -> FloatArray:
        """tr((I − Q) G_a), by which two-way effects bias the score."""
        expansion = self._expansion(coefficients)
        left, right = expansion.left, expansion.right
        row_means, column_means = left.row_sums.mean(axis=1), right.row_sums.mean(axis=1)
        g = expansion.lags(expansion.inverse)
        return row_means @ g @ right.traces + (left.traces - row_means) @ g @ column_means

    def inverse_diagonal(self, coefficients: ArrayLike) -> FloatArray:
        """diag(S⁻¹) as a table: the multiplier of each flow on itself."""
        expansion = self._expansion(coefficients)
        left, right = expansion.left.moments, expansion.right.moments
        return left.diagonals.T @ expansion.inverse @ right.diagonals

    def restrict(
        self,
        mask: ArrayLike,
        *,
        route: Literal["auto", "complement", "sparse", "series"] = "auto",
        rng: Seed = None,
    ) -> KroneckerSubset:
        """The principal submatrix of the filter on the cells where `mask` is true.

        Parameters
        ----------
        mask : a boolean table.
        route : to the log-determinant. "complement" is exact and suits few cells left out,
            "sparse" is exact and suits few cells kept, "series" is simulated and suits the rest,
            and "auto" chooses by predicted cost.
        rng : seeds the probes; by default they are always the same.
        """
        if not isinstance(route, str) or route not in ("auto", *ROUTES):
            raise InputError(f"route must be one of {('auto', *ROUTES)}, not {route!r}.")
        cells = self._mask(mask).copy()
        cells.flags.writeable = False
        if not cells.any():
            raise InputError("mask selects no cell.")
        seed = 0 if rng is None else int(np.random.default_rng(rng).integers(2**63))
        if cells.all() and route in ("auto", "complement"):
            return SpectralRoute(self, cells, seed)
        return (cheapest_route if route == "auto" else ROUTES[route])(self, cells, seed)


def _transposed(diagonalized: SchurForm) -> SchurForm:
    assert diagonalized.vectors is not None and diagonalized.inverse is not None
    return SchurForm(diagonalized.reduced, diagonalized.inverse.T, diagonalized.vectors.T)

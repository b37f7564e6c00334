"""Determinants, solves and traces of a flow filter on all its cells."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.exceptions import ConvergenceError, InputError, ParameterSpaceError
from spcore.linalg.kronecker.basis import SchurForm, schur_solve
from spcore.linalg.kronecker.iteration import solve_iteratively
from spcore.linalg.kronecker.product import KroneckerProduct, checked_tables, flow_coefficients
from spcore.linalg.kronecker.spectrum import (
    EDGE,
    InverseExpansion,
    LogDeterminant,
    box_corners,
    corner_modes,
    expand_inverse,
    whole_logdet,
)
from spcore.linalg.kronecker.traces import FilterTraces, expansion_traces

# Up to this many places, four dense products with eigenvectors beat the sweeps that gain one digit.
# They win at any size above this contraction rate.
_PLACES_PER_DIGIT = 40
_DIRECT_RATE = 0.9


class WholeTable(KroneckerProduct):
    """`KroneckerFilter` short of `restrict`: all that the routes to a set of cells build on."""

    @cached_property
    def _modes(self) -> NDArray[Any]:
        return corner_modes(self.destination, self.origin)

    def dominant_mode(self, coefficients: ArrayLike) -> NDArray[np.complex128]:
        """(w, m, wm) for the eigenvalues of W and V at which |λw + γm + ρwm| is largest.

        Parameters
        ----------
        coefficients : array_like
            (λ, γ, ρ).

        Returns
        -------
        ndarray of complex
            Three numbers, whose product with the coefficients is that eigenvalue of A.
        """
        moduli = np.abs(self._modes @ flow_coefficients(coefficients))
        return self._modes[np.argmax(moduli)].astype(np.complex128)

    def spectral_radius(self, coefficients: ArrayLike) -> float:
        """The largest modulus of an eigenvalue of A.

        Parameters
        ----------
        coefficients : array_like
            (λ, γ, ρ).

        Returns
        -------
        float
            The radius, from the two spectra.
        """
        return float(np.abs(self._modes @ flow_coefficients(coefficients)).max())

    def is_stable(self, coefficients: ArrayLike) -> bool:
        """Whether the spectral radius of A is below one.

        Parameters
        ----------
        coefficients : array_like
            (λ, γ, ρ).

        Returns
        -------
        bool
            True inside the Tobit's parameter space.
        """
        delta = flow_coefficients(coefficients, finite=False)
        return bool(np.isfinite(delta).all()) and (
            _radius_bound(self, delta) < 1 - EDGE or self.spectral_radius(delta) < 1 - EDGE
        )

    def contains(self, coefficients: ArrayLike) -> bool:
        """Whether every eigenvalue of S has a positive real part.

        This is the linear model's parameter space. It is convex and holds the stable region.

        Parameters
        ----------
        coefficients : array_like
            (λ, γ, ρ).

        Returns
        -------
        bool
            False on the edge, and for NaN.
        """
        delta = flow_coefficients(coefficients, finite=False)
        return bool(np.isfinite(delta).all()) and (
            _radius_bound(self, delta) < 1 - EDGE
            or _real_part_bound(self, delta) < 1 - EDGE
            or bool((self._modes @ delta).real.max() < 1 - EDGE)
        )

    def logdet(self, coefficients: ArrayLike) -> LogDeterminant:
        """log |S| exactly, with its gradient −tr(G_a) and Hessian −tr(G_a G_b).

        Raises `ParameterSpaceError` unless the filter `contains` the coefficients.

        Parameters
        ----------
        coefficients : array_like
            (λ, γ, ρ).

        Returns
        -------
        LogDeterminant
            The value and its derivatives in (λ, γ, ρ).
        """
        delta = inside(self, coefficients)
        return whole_logdet(self.destination, self.origin, delta)

    def solve(
        self,
        coefficients: ArrayLike,
        tables: ArrayLike,
        *,
        transpose: bool = False,
        tol: float = 1e-12,
    ) -> FloatArray:
        """S⁻¹B, or S⁻ᵀB, for a table or a stack of tables.

        Parameters
        ----------
        coefficients : array_like
            (λ, γ, ρ).
        tables : array_like
            A table indexed [destination, origin], or a stack of them along a first axis.
        transpose : bool
            Whether to use Sᵀ.
        tol : float
            The error allowed in any cell, relative to the largest cell of the solution.

        Returns
        -------
        ndarray
            In the shape of `tables`.
        """
        delta, b = inside(self, coefficients), checked_tables(self, tables, "The right-hand side")
        check_solve(b, tol)
        if solves_directly(self, delta, tol):
            axes = self.destination, self.origin
            left, right = (_transposed(axis.schur) if transpose else axis.schur for axis in axes)
            return schur_solve(delta, left, right, b)
        operator = self.transposed() if transpose else self
        try:
            return solve_iteratively(operator, delta, b, None, tol)
        except ConvergenceError:
            left, right = operator.destination.schur, operator.origin.schur
            solved = [
                schur_solve(delta, left, right, table) for table in b.reshape(-1, *self.shape)
            ]
            return np.reshape(solved, b.shape)

    def _expansion(self, coefficients: ArrayLike) -> InverseExpansion:
        return expand_inverse(self.destination, self.origin, inside(self, coefficients))

    def traces(self, coefficients: ArrayLike, *, demean: bool = False) -> FilterTraces:
        """Traces and diagonals of G_a, or with `demean` of Q G_a, where Q removes two-way means.

        Parameters
        ----------
        coefficients : array_like
            (λ, γ, ρ).
        demean : bool
            Whether to apply Q.

        Returns
        -------
        FilterTraces
            First- and second-order traces, and the diagonals as tables.
        """
        cells = self.shape[0] * self.shape[1]
        require_memory(24 * cells, f"the diagonals of the filter on {cells:,} flows")
        return expansion_traces(self._expansion(coefficients), demean)

    def effect_traces(self, coefficients: ArrayLike) -> FloatArray:
        """tr((I − Q) G_a), by which two-way effects bias the score.

        Parameters
        ----------
        coefficients : array_like
            (λ, γ, ρ).

        Returns
        -------
        ndarray
            One trace for each of the three lags.
        """
        expansion = self._expansion(coefficients)
        left, right = expansion.left, expansion.right
        row_means, column_means = left.row_sums.mean(axis=1), right.row_sums.mean(axis=1)
        g = expansion.lags(expansion.inverse)
        return row_means @ g @ right.traces + (left.traces - row_means) @ g @ column_means

    def inverse_diagonal(self, coefficients: ArrayLike) -> FloatArray:
        """diag(S⁻¹) as a table: the multiplier of each flow on itself.

        Parameters
        ----------
        coefficients : array_like
            (λ, γ, ρ).

        Returns
        -------
        ndarray
            A table indexed [destination, origin].
        """
        expansion = self._expansion(coefficients)
        left, right = expansion.left.moments, expansion.right.moments
        return left.diagonals.T @ expansion.inverse @ right.diagonals


def _radius_bound(filter: WholeTable, delta: FloatArray) -> float:
    """A bound on the spectral radius of A that takes no eigenvalues."""
    bound, axes = filter.contraction_bound(delta), (filter.destination, filter.origin)
    if bound < _DIRECT_RATE or not all(axis.symmetric for axis in axes):
        return bound
    return min(bound, float(np.abs(box_corners(*axes) @ delta).max()))


def _real_part_bound(filter: WholeTable, delta: FloatArray) -> float:
    """The most that Re(λw + γm + ρwm) reaches on two disks that hold the spectra.

    On unit disks that is the peak of γc + √(λ² + ρ² + 2λρc), which is concave in c = Re m.
    """
    dest, origin, both = delta * filter.norms
    with np.errstate(all="ignore"):
        level, slope = dest**2 + both**2, 2 * dest * both
        turn = np.nan_to_num(((slope / origin / 2) ** 2 - level) / slope)
        c = np.clip([-1.0, 1.0, turn], -1, 1)
        return float((origin * c + np.sqrt(np.abs(level + slope * c))).max())


def clears_edge(filter: WholeTable, delta: FloatArray, gap: float) -> bool:
    """Whether the real part of every eigenvalue of S is above `gap`."""
    return gap < 1 and filter.contains(delta / (1 - gap))


def solves_directly(filter: WholeTable, delta: FloatArray, tol: float) -> bool:
    """Whether eigenvectors reach this tolerance sooner than an iteration does."""
    slow, most = filter.contraction_bound(delta) > _DIRECT_RATE, -_PLACES_PER_DIGIT * np.log10(tol)
    return all(
        (slow or axis.n <= most or axis.is_dense) and axis.symmetric
        for axis in (filter.destination, filter.origin)
    )


def check_solve(b: FloatArray, tol: float) -> None:
    """Refuse a right-hand side or a tolerance with which no solve could end."""
    if not np.isfinite(b).all():
        raise InputError("The right-hand side holds NaN or infinity.")
    if not 0 < tol < 1:
        raise InputError(f"tol must lie between 0 and 1, not {tol}.")


def outside_space(delta: FloatArray) -> ParameterSpaceError:
    """The error for coefficients at which a filter is not defined."""
    return ParameterSpaceError(
        f"The flow coefficients {delta.tolist()} lie outside the parameter space: "
        "some eigenvalue of the filter has no positive real part."
    )


def inside(filter: WholeTable, coefficients: ArrayLike) -> FloatArray:
    """(λ, γ, ρ) as an array, or `ParameterSpaceError` unless the filter contains them."""
    delta = flow_coefficients(coefficients, finite=False)
    if not filter.contains(delta):
        raise outside_space(delta)
    return delta


def _transposed(diagonalized: SchurForm) -> SchurForm:
    assert diagonalized.vectors is not None and diagonalized.inverse is not None
    return SchurForm(diagonalized.reduced, diagonalized.inverse.T, diagonalized.vectors.T)

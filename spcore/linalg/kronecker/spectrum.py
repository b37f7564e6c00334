"""What the two spectra say about S = I − A: its determinant, and its inverse in small bases.

With w and m running over the eigenvalues of the two weights, those of A are λw + γm + ρwm,
whether or not the weights can be diagonalised.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcore._kernels.kronecker import complex_spectrum_sums, real_spectrum_sums
from spcore._threads import thread_count
from spcore._typing import FloatArray
from spcore.exceptions import ParameterSpaceError
from spcore.linalg.kronecker.axis import FlowAxis
from spcore.linalg.kronecker.basis import Basis, schur_solve
from spcore.linalg.kronecker.polynomials import EnclosingBasis

EDGE = 1e-12
"""Eigenvalues this close to the edge of a region count as on it."""

_BASIS_SIZES = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_ENCLOSING_SIZES = (24, 36, 48, 72, 96, 144, 192, 288)
# Up to this many places the eigenvalues cost next to nothing.
_FEW_PLACES = 100
_RESIDUAL = 1e-12
_WORST_RESIDUAL = 1e-6
_THREADED_PAIRS = 100_000


class LogDeterminant(NamedTuple):
    """log |S| with its derivatives in (λ, γ, ρ).

    Attributes
    ----------
    value : float
        log |S|.
    gradient, hessian : ndarray
        Of shapes (3,) and (3, 3).
    error : float
        The standard error of a simulated value, and otherwise zero.
    gradient_error : ndarray
        The same for the gradient.

    Examples
    --------
    >>> from spcore.linalg import KroneckerFilter
    >>> pair = KroneckerFilter([[0, 1], [1, 0]])
    >>> found = pair.logdet([0.5, 0, 0])
    >>> round(found.value, 4), round(float(found.gradient[0]), 4), found.error
    (-0.5754, -2.6667, 0.0)
    """

    value: float
    gradient: FloatArray
    hessian: FloatArray
    error: float
    gradient_error: FloatArray

    @classmethod
    def exact(
        cls, value: float | FloatArray, gradient: FloatArray, hessian: FloatArray
    ) -> "LogDeterminant":
        """A log-determinant with no simulation error.

        Parameters
        ----------
        value : float
            log |S|.
        gradient, hessian : ndarray
            Of shapes (3,) and (3, 3).

        Returns
        -------
        LogDeterminant
            With both errors zero.
        """
        return cls(float(value), gradient, hessian, 0.0, np.zeros(3))


def corner_modes(destination: FlowAxis, origin: FlowAxis) -> NDArray[Any]:
    """Rows (w, m, wm) for the pairs of eigenvalues at the corners of the two spectra.

    An eigenvalue of A is linear in w and in m, so its modulus and real part peak among these.
    """
    w, m = destination.corners, origin.corners
    if np.iscomplexobj(w) and np.iscomplexobj(m):
        m = np.concatenate([m, m.conj()])
    w, m = np.repeat(w, len(m)), np.tile(m, len(w))
    return np.column_stack([w, m, w * m])


def enclosing_bases(
    destination: FlowAxis, origin: FlowAxis, delta: FloatArray, rough: bool = False
) -> tuple[EnclosingBasis, EnclosingBasis] | None:
    """Bases that hold S⁻¹ and its derivatives up to rounding, if any cost less than the spectra.

    On either side 1/(1 − λw − γm − ρwm) has one pole. If that is never within 1/t times the radius,
    the coefficients of its powers fall by the factor t at every step, and those of Chebyshev's
    polynomials by t/(1 + √(1 − t²)). `rough` takes the shortest bases whatever that rate.
    """
    axes, ends = (destination, origin), np.array([-1.0, 1.0])
    if not (destination.norm and origin.norm and min(destination.n, origin.n) > _FEW_PLACES):
        return None
    scaled, rates = delta * box_corners(destination, origin)[0], []
    for axis, (own, other) in zip(axes, (scaled[:2], scaled[1::-1]), strict=True):
        pulls, rooms = np.abs(own + scaled[2] * ends), 1 - other * ends
        if not (pulls < rooms).all():
            return None
        nearest = 0.0 if rough else (pulls / rooms).max()
        rates.append(nearest / (1 + np.sqrt(1 - nearest**2)) if axis.symmetric else nearest)
    sizes, bases = np.array(_ENCLOSING_SIZES), []
    for axis, rate in zip(axes, [max(rates)] * 2 if destination is origin else rates, strict=True):
        enough = sizes[sizes * rate ** (sizes - 2) <= _RESIDUAL]
        if not len(enough) or (basis := axis.enclosing(int(enough[0]))) is None:
            return None
        bases.append(basis)
    return bases[0], bases[1]


def box_corners(destination: FlowAxis, origin: FlowAxis) -> FloatArray:
    """Rows (w, m, wm) for w and m at plus and minus the bounds on the radii, both plus first."""
    w = destination.radius_bound * np.array([1, 1, -1, -1])
    m = origin.radius_bound * np.array([1, -1, 1, -1])
    return np.column_stack([w, m, w * m])


def whole_logdet(
    destination: FlowAxis, origin: FlowAxis, delta: FloatArray, rough: bool = False
) -> LogDeterminant:
    """log |S| for δ inside the parameter space, by the cheaper way; exact unless `rough`."""
    bases = enclosing_bases(destination, origin, delta, rough)
    if bases is None:
        return spectral_logdet(destination.eigenvalues, origin.eigenvalues, delta)
    w, m = (grid.ravel() for grid in np.meshgrid(bases[0].nodes, bases[1].nodes, indexing="ij"))
    weights, modes = np.outer(bases[0].weights, bases[1].weights).ravel(), np.array([w, m, w * m])
    lagged = delta @ modes
    modes /= 1 - lagged
    value, gradient = weights @ np.log(1 - lagged), -modes @ weights
    return LogDeterminant.exact(value.real, gradient.real, -(modes * weights @ modes.T).real)


def spectral_logdet(w: NDArray[Any], m: NDArray[Any], delta: FloatArray) -> LogDeterminant:
    """Σ log |1 − λw − γm − ρwm| over all pairs, for δ inside the parameter space."""
    threads = thread_count() if len(w) * len(m) >= _THREADED_PAIRS else 1
    # A conjugate eigenvalue gives the conjugate sums, so one of each pair is counted twice.
    w = w[w.imag >= 0]
    counts = 1.0 + (w.imag > 0)
    a, b, logs = 1 - delta[0] * w, delta[1] + delta[2] * w, np.empty(len(w))
    if np.isrealobj(w) and np.isrealobj(m):
        sums: NDArray[Any] = np.empty((len(w), 5))
        real_spectrum_sums(a, b, m, logs, sums, threads)
    else:
        sums = np.empty((len(w), 5), dtype=np.complex128)
        a, b, m = (np.array([z.real, z.imag]) for z in (a, b, m))
        complex_spectrum_sums(a, b, m, logs, sums.view(np.float64), threads)
    # Row k holds the sums over both spectra of wᵏ times (1/s, m/s, 1/s², m/s², m²/s²).
    table = (np.array([counts, counts * w, counts * w * w]) @ sums).real
    in_w, in_m = np.array([1, 0, 1]), np.array([0, 1, 1])
    hessian = table[in_w[:, None] + in_w, 2 + in_m[:, None] + in_m]
    return LogDeterminant.exact(counts @ logs, -table[in_w, in_m], -hessian)


@dataclass(frozen=True, eq=False)
class InverseExpansion:
    """S⁻¹ = Σ inverse[p, q] B_p ⊗ C_q, with a relative residual of `error`."""

    delta: FloatArray
    left: Basis
    right: Basis
    inverse: FloatArray
    error: float

    def divide(self, coefficients: FloatArray) -> FloatArray:
        """The coefficients of S⁻¹F from those of F."""
        return schur_solve(self.delta, self.left.form, self.right.form, coefficients)

    def lags(self, coefficients: FloatArray) -> FloatArray:
        """The coefficients of A_a F, for the three lag operators A_a, from those of F."""
        dest = self.left.multiply(coefficients)
        origin, both = (self.right.multiply(table.T).T for table in (coefficients, dest))
        return np.array([dest, origin, both])

    def derivatives(self, order: int) -> FloatArray:
        """The coefficients of S⁻¹, then of its 3 first derivatives in δ, then of the 9 second ones.

        They are A_a S⁻² and 2 A_a A_b S⁻³.
        """
        found = [self.inverse]
        if order > 0:
            square = self.divide(self.inverse)
            found.extend(self.lags(square))
        if order > 1:
            for lagged in self.lags(2 * self.divide(square)):
                found.extend(self.lags(lagged))
        return np.array(found)


def expand_inverse(destination: FlowAxis, origin: FlowAxis, delta: FloatArray) -> InverseExpansion:
    """Solve S X = I within ever larger bases, until the residual is rounding error.

    The residual is what the lags of X send out of the span of each basis.
    """
    steps, last = [0, 0], len(_BASIS_SIZES) - 1
    slopes = np.abs(delta[:2]) + abs(delta[2]) * np.array([origin.norm, destination.norm])
    enclosing = enclosing_bases(destination, origin, delta)
    while True:
        left, right = enclosing or (
            destination.basis(_BASIS_SIZES[steps[0]]),
            origin.basis(_BASIS_SIZES[steps[1]]),
        )
        c = schur_solve(delta, left.form, right.form, np.outer(left.identity, right.identity))
        # Second derivatives reach two members further than the inverse does.
        tails = np.array([np.abs(c[-2:]).max(), np.abs(c[:, -2:]).max()]) / np.abs(c).max()
        errors = slopes * [left.leak, right.leak] * tails
        short = [side for side in (0, 1) if not errors[side] <= _RESIDUAL and steps[side] < last]
        if enclosing or not short:
            break
        # Equal weights keep to one basis, since its moments are the costly part.
        for side in (0, 1) if destination is origin else short:
            steps[side] += 1
    if enclosing:
        cut = c[enclosing[0].leading :], c[:, enclosing[1].leading :]
        errors = np.array([np.abs(part).max() for part in cut]) / np.abs(c).max()
    if not errors.sum() <= _WORST_RESIDUAL:
        raise ParameterSpaceError(
            f"The flow coefficients {delta.tolist()} lie too close to the edge of the parameter "
            "space for the inverse of the filter to be computed accurately."
        )
    return InverseExpansion(delta, left, right, c, float(errors.sum()))

"""Moving-average errors over time: vₜ = eₜ + τ₁eₜ₋₁ + … + τ_q eₜ₋_q (Assumption A′)."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from spcore._typing import FloatArray


class MovingAverage:
    """The covariance K = ΥΥᵀ of one unit's errors over T periods, and a whitener LKLᵀ = I.

    Without a moving average, the `roots` of observation weights may make L, as a column by cell.

    Attributes
    ----------
    loading : Υ, the T × (T + q) map from innovations to errors.
    precision : K⁻¹.
    slopes : Fⱼ = ½ L(∂K/∂τⱼ)Lᵀ, one matrix for each coefficient.
    """

    def __init__(
        self, coefficients: FloatArray, periods: int, roots: FloatArray | None = None
    ) -> None:
        self.order = q = len(coefficients)
        self.periods, self.roots = periods, roots
        shifts = np.array([np.eye(periods, periods + q, q - j) for j in range(q + 1)])
        self.loading = shifts[0] + np.tensordot(coefficients, shifts[1:], 1)
        self._root = np.linalg.qr(self.loading.T).R.T
        self._whitener = solve_triangular(self._root, np.eye(periods), lower=True)
        self._rotation = self._whitener @ self.loading
        self.precision = self._whitener.T @ self._whitener
        half = self._whitener @ shifts[1:] @ self._rotation.T
        self.slopes = (half + half.transpose(0, 2, 1)) / 2

    def logdet(self) -> tuple[float, FloatArray]:
        """log|L| for the mean unit, and its gradient."""
        value = np.log(np.abs(self._whitener.diagonal())).sum()
        if self.roots is not None:
            value += self.periods * np.log(self.roots).mean()
        return float(value), -np.trace(self.slopes, axis1=1, axis2=2)

    def precision_slopes(self) -> FloatArray:
        """−½ ∂K⁻¹/∂τⱼ for each coefficient."""
        return self._whitener.T @ self.slopes @ self._whitener

    def whiten(self, x: FloatArray, transpose: bool = False) -> FloatArray:
        """Lx, or Lᵀx."""
        if self.roots is not None:
            return x * self.roots
        return self.across(self._whitener.T if transpose else self._whitener, x)

    def colour(self, x: FloatArray, transpose: bool = False) -> FloatArray:
        """L⁻¹x, or L⁻ᵀx."""
        if self.roots is not None:
            return x / self.roots
        return self.across(self._root.T if transpose else self._root, x)

    def rotate(self, x: FloatArray, transpose: bool = False) -> FloatArray:
        """LΥx, which takes n(T + q) innovations to nT whitened errors, or its transpose."""
        return self.across(self._rotation.T if transpose else self._rotation, x)

    def across(self, matrix: FloatArray, x: FloatArray) -> FloatArray:
        """`matrix` applied to each unit's series in each column of x; nothing if q = 0."""
        if self.order == 0:
            return x
        units, columns = len(x) // matrix.shape[1], x.shape[1]
        product = matrix @ x.reshape(units, matrix.shape[1], columns)
        return product.reshape(units * len(matrix), columns)


def inverse_roots(coefficients: FloatArray) -> NDArray[np.inexact]:
    """The zeros of z^q + τ₁z^(q−1) + … + τ_q: inside the unit circle if the MA is invertible."""
    return np.roots(np.r_[1.0, coefficients])


def invertible(coefficients: FloatArray) -> FloatArray:
    """The invertible coefficients with the same autocorrelations."""
    roots = inverse_roots(coefficients)
    outside = np.abs(roots) > 1
    if not outside.any():
        return coefficients
    roots[outside] = 1 / np.conj(roots[outside])
    return np.poly(roots)[1:].real.astype(float)

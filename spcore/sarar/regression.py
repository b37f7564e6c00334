"""Least squares by QR decompositions."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg.lapack import dgeqrf, dgeqrt

from spcore._typing import FloatArray

_BLOCK_ROWS = 4096
_PANEL = 32


@dataclass(frozen=True, eq=False)
class Regression:
    """Least squares of RSy on RX = UT, as in (12): β, the errors u and the innovations v = Ru.

    Any fixed effects have been taken out of RX and v, and are still in u.
    """

    beta: FloatArray
    errors: FloatArray
    innovations: FloatArray
    basis: FloatArray
    triangle: FloatArray

    def annihilate(self, b: FloatArray) -> FloatArray:
        """Hb = b − UUᵀb."""
        return b - self.basis @ (self.basis.T @ b)

    def coefficients(self, b: FloatArray) -> FloatArray:
        """(RX)⁺b."""
        projected = self.basis.T @ b
        return linalg.solve_triangular(self.triangle, projected) if len(projected) else projected


def triangle_of(a: FloatArray) -> FloatArray:
    """T in the QR decomposition of `a`, taken in blocks of rows that fit in the cache."""
    if len(a) > 2 * max(_BLOCK_ROWS, a.shape[1]):
        size = max(_BLOCK_ROWS, 4 * a.shape[1])
        a = np.vstack([triangle_of(a[i : i + size]) for i in range(0, len(a), size)])
    # The recursive routine keeps wide blocks in matrix products.
    top = (dgeqrt(_PANEL, a) if min(a.shape) > _PANEL else dgeqrf(a))[0][: a.shape[1]]
    return top * (np.arange(len(top))[:, None] <= np.arange(top.shape[1]))


def divided(a: FloatArray, triangle: FloatArray) -> FloatArray:
    """aT⁻¹ for an upper triangle T."""
    return linalg.solve_triangular(triangle, a.T, "T", check_finite=False).T if a.size else a


def orthonormalized(a: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The QR decomposition, from aᵀa if the columns are near enough to orthonormal for that."""
    gram = a.T @ a
    if not gram.size or not (squares := np.linalg.eigvalsh(gram))[0] > 1e-3 * squares[-1]:
        return np.linalg.qr(a)
    triangle = linalg.cholesky(gram, check_finite=False)
    return a @ np.linalg.inv(triangle), triangle

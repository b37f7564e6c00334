"""Krylov solvers that advance several columns at once, each with its own coefficients."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh_tridiagonal

from spcore._kernels.columns import combine, dots
from spcore._typing import FloatArray
from spcore.exceptions import ParameterSpaceError
from spcore.linalg.sparse.compressed import CompressedRows

# The time goes to fetching rows, and one of this many columns costs little more than a short one.
_WIDTH = 16
_STEPS = 3000
_RESTARTS = 6
_STUCK = (
    "The iterative solver did not converge: the spatial coefficients are too near the edge of "
    "their parameter space for it. Pass exact=True."
)


def solve(matrix: CompressedRows, b: FloatArray, tol: float, *, definite: bool) -> FloatArray:
    """A⁻¹b to a relative residual of about `tol`. `definite` says that A is symmetric too."""
    out = np.empty(b.shape)
    for part in _strips(b):
        # Unit columns keep the squares in range, and one that is not finite spoils no other.
        sizes = np.abs(b[:, part]).max(axis=0)
        usable = np.isfinite(sizes) & (sizes > 0)
        unit = np.divide(b[:, part], sizes, out=np.zeros((len(b), len(sizes))), where=usable)
        x = _conjugate_gradients(matrix, unit, tol)[0] if definite else _general(matrix, unit, tol)
        np.multiply(x, np.where(np.isfinite(sizes), sizes, np.nan), out=out[:, part])
    return out


def solve_with_logs(
    matrix: CompressedRows, b: FloatArray, tol: float
) -> tuple[FloatArray, FloatArray]:
    """A⁻¹b, and bᵀlog(A)b for each column, where A is symmetric and positive definite.

    The coefficients of conjugate gradients make up Lanczos's tridiagonal matrix, whose eigenvalues
    are the nodes of a Gauss rule for bᵀf(A)b.
    """
    out, logs = np.empty(b.shape), []
    for part in _strips(b):
        out[:, part], steps = _conjugate_gradients(matrix, np.ascontiguousarray(b[:, part]), tol)
        for alpha, beta in steps.T:
            diagonal = 1 / alpha + np.append(0, beta[:-1] / alpha[:-1])
            nodes, vectors = eigh_tridiagonal(diagonal, (np.sqrt(beta) / alpha)[:-1])
            logs.append(vectors[0] ** 2 @ np.log(nodes))
    return out, np.array(logs) * dots(b, b)


def _strips(b: FloatArray) -> Iterator[slice]:
    return (slice(first, first + _WIDTH) for first in range(0, b.shape[1], _WIDTH))


def _aligned(b: FloatArray) -> FloatArray:
    """A copy that begins on a line of the cache, so that no row straddles more than it must."""
    room = np.empty(b.size + 8)
    start = -room.ctypes.data % 64 // 8
    copy = room[start : start + b.size].reshape(b.shape)
    copy[:] = b
    return copy


def _ratio(top: FloatArray, bottom: FloatArray, otherwise: float = 0.0) -> FloatArray:
    return np.divide(top, bottom, out=np.full(len(top), otherwise), where=np.abs(bottom) > 1e-280)


def _conjugate_gradients(
    matrix: CompressedRows, b: FloatArray, tol: float
) -> tuple[FloatArray, FloatArray]:
    """The solution, and the coefficients α and β by step, kind and column."""
    x, residual, direction, one = np.zeros_like(b), b.copy(), _aligned(b), np.ones(b.shape[1])
    squares, image, steps = dots(b, b), np.empty_like(b), []
    goal = tol**2 * squares
    for _ in range(_STEPS):
        matrix.times(direction, image)
        alpha = _ratio(squares, dots(direction, image), 1.0)
        if not (alpha > 0).all():
            break
        combine(x, one, direction, alpha)
        combine(residual, one, image, -alpha)
        before, squares = squares, dots(residual, residual)
        steps.append((alpha, beta := _ratio(squares, before)))
        if (squares <= goal).all():
            return x, np.array(steps)
        combine(direction, beta, residual, one)
    raise ParameterSpaceError(_STUCK)


def _general(matrix: CompressedRows, b: FloatArray, tol: float) -> FloatArray:
    """BiCGSTAB, begun again from the true residual after a breakdown or a drift."""
    x, residual, squares = np.zeros_like(b), b, dots(b, b)
    for attempt in range(_RESTARTS):
        # A shadow taken from b breaks down at once on links that are seldom mutual.
        shadow = np.random.default_rng(attempt).random(len(b)) - 0.5
        with np.errstate(all="ignore"):
            _stabilized(matrix, x, _aligned(residual), shadow, tol**2 * squares)
            x[:, ~np.isfinite(dots(x, x))] = 0
        residual = b - matrix.times(x)
        # Rounding in the product alone leaves a residual in proportion to x.
        floor = np.minimum(1e-28 * dots(x, x), 1e-14 * squares)
        if (dots(residual, residual) <= 100 * tol**2 * squares + floor).all():
            return x
    raise ParameterSpaceError(_STUCK)


def _stabilized(
    matrix: CompressedRows,
    x: FloatArray,
    residual: FloatArray,
    shadow: FloatArray,
    goal: FloatArray,
) -> None:
    """Van der Vorst's (1992) steps on x and its residual, in place. A finished column rests."""
    direction, one, rho = _aligned(residual), np.ones(x.shape[1]), shadow @ residual
    image, second = np.empty_like(x), np.empty_like(x)
    for _ in range(_STEPS // _RESTARTS):
        active = dots(residual, residual) > goal
        if not active.any():
            return
        matrix.times(direction, image)
        alpha = _ratio(rho, shadow @ image) * active
        combine(x, one, direction, alpha)
        combine(residual, one, image, -alpha)
        matrix.times(residual, second)
        omega = _ratio(dots(second, residual), dots(second, second)) * active
        combine(x, one, residual, omega)
        combine(residual, one, second, -omega)
        before, rho = rho, shadow @ residual
        combine(direction, one, image, -omega)
        combine(direction, _ratio(rho, before) * _ratio(alpha, omega), residual, one)

"""Iterative solution of Y = max(floor, A Y + C), and of S X = B, on a set of cells."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import linalg as sparse_linalg

from spcore._memory import require_memory
from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import ConvergenceError
from spcore.linalg._kronecker_product import KroneckerProduct

# An extrapolation costs about three sweeps, so it is made once in a cycle of several.
_CYCLE = 6
_MEMORY = 4
_PATIENCE = 25
# Nearer to one than this, a contraction rate proves too little to stop on.
_USEFUL_RATE = 0.9999
_EPSILON = float(np.finfo(np.float64).eps)


def largest(values: FloatArray) -> float:
    """max |values|, without a temporary."""
    return float(max(values.max(), -values.min()))


@dataclass(frozen=True, eq=False)
class FlowMap:
    """Y ↦ max(floor, A Y + offset), with the cells outside `mask` held at zero."""

    operator: KroneckerProduct
    delta: FloatArray
    offset: FloatArray
    floor: float
    mask: BoolArray | None

    @property
    def rate(self) -> float:
        """The map's Lipschitz constant in the maximum norm, which a sweep in place shares."""
        return self.operator.contraction_bound(self.delta)

    @property
    def contracts(self) -> bool:
        """Whether `rate` yields a useful error bound."""
        return self.rate < _USEFUL_RATE

    @property
    def rounding(self) -> float:
        """The most that rounding adds to a cell in one sweep, relative to the largest cell."""
        terms = self.operator.destination.most_neighbours + self.operator.origin.most_neighbours
        return (terms + 6) * _EPSILON * max(self.rate, 1.0)

    def censor(self, values: FloatArray) -> FloatArray:
        """Raise `values` to the floor and clear the cells outside the mask, in place."""
        np.maximum(values, self.floor, out=values)
        if self.mask is not None:
            np.copyto(values, 0.0, where=~self.mask)
        return values

    def latent(self, y: FloatArray) -> FloatArray:
        """A Y + offset."""
        values = self.operator._multiply(self.delta, y, np.empty_like(y))
        values += self.offset
        return values

    def sweep(self, y: FloatArray, count: int) -> float:
        """Apply the map `count` times to `y` in place, and return the last largest change.

        A contraction may use each new row at once. Other maps could diverge that way.
        """
        if self.operator._fused and self.contracts:
            return self.operator._kernel(
                self.delta, y, y, self.mask, self.offset, self.floor, count
            )
        current = y
        for _ in range(count):
            previous, current = current, self.censor(self.latent(current))
        change = largest(current - previous)
        y[...] = current
        return change


@dataclass(frozen=True)
class Progress:
    """The sweeps made, and a bound on the error left, which is infinite without a contraction."""

    sweeps: int
    error_bound: float
    converged: bool


class _Extrapolator:
    """Anderson (1965) mixing: the blend of recent iterates whose steps most nearly cancel."""

    def __init__(self, size: int) -> None:
        self._iterates, self._steps = np.empty((2, _MEMORY, size))
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._count = 0

    def begin(self, y: FloatArray) -> None:
        self._steps[self._count % _MEMORY] = y

    def finish(self, y: FloatArray, scale: float) -> None:
        """Record the cycle that has ended at `y`, and overwrite `y` with the blend."""
        slot, used = self._count % _MEMORY, min(self._count + 1, _MEMORY)
        self._count += 1
        self._iterates[slot] = y
        step = np.subtract(y, self._steps[slot], out=self._steps[slot])
        step /= scale
        self._gram[slot, :used] = self._gram[:used, slot] = self._steps[:used] @ step
        lengths = np.sqrt(self._gram.diagonal()[:used])
        if used > 1 and lengths.all():
            cosines = self._gram[:used, :used] / np.outer(lengths, lengths)
            weights = np.linalg.solve(cosines + 1e-10 * np.eye(used), 1 / lengths) / lengths
            np.dot(weights / weights.sum(), self._iterates[:used], out=y)

    def retreat(self, y: FloatArray) -> bool:
        """Undo the last blend and forget the history; false if there was no blend."""
        blended = self._count > 1
        if blended:
            y[...] = self._iterates[(self._count - 1) % _MEMORY]
        self._count = 0
        return blended


def iterate(flow_map: FlowMap, y: FloatArray, tol: float, max_sweeps: int) -> Progress:
    """Sweep `y` in place until its error is below `tol` times its largest cell, or it stalls.

    At rate q < 1, a sweep that moves no cell by more than c leaves an error of at most q c/(1 − q).
    Without such a rate the sweeps stop when c itself is small.
    """
    require_memory((2 * _MEMORY + 4) * y.nbytes, f"a solve for {y.size:,} flows")
    rate, rounding, contracts = flow_map.rate, flow_map.rounding, flow_map.contracts
    flat, extrapolator, unit = y.reshape(-1), _Extrapolator(y.size), 0.0
    sweeps, idle, best, previous, bound = 0, 0, np.inf, np.inf, np.inf
    while sweeps < max_sweeps and idle < _PATIENCE:
        count = min(_CYCLE, max_sweeps - sweeps)
        extrapolator.begin(flat)
        change = flow_map.sweep(y, count)
        sweeps, scale = sweeps + count, largest(y)
        if not np.isfinite(change + scale):
            return Progress(sweeps, np.inf, False)
        if contracts:
            bound = (rate * change + rounding * scale) / (1 - rate)
        if bound <= tol * scale or change <= (0 if contracts else tol / 100) * scale:
            return Progress(sweeps, bound, bound <= tol * scale)
        idle, best = (0, change) if change < best else (idle + 1, best)
        if change > 2 * previous and extrapolator.retreat(flat):
            continue
        previous, unit = change, unit or max(scale, change)
        extrapolator.finish(flat, unit)
    return Progress(sweeps, np.inf, False)


def _krylov_solve(
    operator: KroneckerProduct, delta: FloatArray, b: FloatArray, mask: BoolArray | None, tol: float
) -> FloatArray:
    """BiCGSTAB, and where that breaks down the slower but steadier LGMRES."""

    def filtered(x: FloatArray) -> FloatArray:
        lagged = operator._multiply(delta, x.reshape(b.shape), np.empty(b.shape), mask).ravel()
        return np.subtract(x, lagged, out=lagged)

    system = sparse_linalg.LinearOperator((b.size, b.size), filtered, dtype=np.float64)
    rhs = b.ravel()
    for method, limit, vectors in (
        (sparse_linalg.bicgstab, 2000, 12),
        (sparse_linalg.lgmres, 200, 48),
    ):
        require_memory(vectors * b.nbytes, f"a solve for {b.size:,} flows")
        with np.errstate(all="ignore"):
            x = method(system, rhs, rtol=tol, atol=0.0, maxiter=limit)[0]
            residual, size = np.linalg.norm(rhs - filtered(x)), np.linalg.norm(x)
        if residual <= 10 * tol * np.linalg.norm(rhs) + 100 * _EPSILON * size < np.inf:
            return x.reshape(b.shape)
    raise ConvergenceError(
        f"The solve with the flow filter did not converge at the coefficients {delta.tolist()}: "
        "the filter is singular or nearly so."
    )


def solve_iteratively(
    operator: KroneckerProduct,
    delta: FloatArray,
    b: FloatArray,
    mask: BoolArray | None = None,
    tol: float = 1e-12,
) -> FloatArray:
    """Solve with S, or its principal submatrix on `mask`, for a table or a stack of tables."""
    b = b if mask is None else np.where(mask, b, 0.0)
    if not b.any():
        return np.zeros(b.shape)
    # Tables of very different sizes share one stopping rule, so each is scaled to size one.
    scales = np.abs(b).max(axis=(-2, -1), keepdims=True)
    b = b / np.where(scales > 0, scales, 1.0)
    flow_map = FlowMap(operator, delta, b, -np.inf, mask)
    if operator._fused and flow_map.rounding < (1 - flow_map.rate) * tol / 2:
        x = b.copy()
        if iterate(flow_map, x, tol, 5000).converged:
            return np.multiply(x, scales, out=x)
    return _krylov_solve(operator, delta, b, mask, tol / 10) * scales

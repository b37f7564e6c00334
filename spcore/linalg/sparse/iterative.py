"""Z without a factor: iterative solves, two powers of the weights exactly, and probes for the rest.

With A = Σ δₖWₖ, Z = I + A + A² + …. The diagonal of a product of two matrices is cheap, so probes
read only the later terms, which are small. The same probes serve every δ, and so all results are
smooth in it. They come in `REPLICATES` independent sets, whose spread is the error.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from spcore._kernels.columns import dots
from spcore._typing import FloatArray
from spcore.linalg.probes import REPLICATES, Probes, deviations
from spcore.linalg.sparse import krylov
from spcore.linalg.sparse.compressed import CompressedRows
from spcore.linalg.sparse.matrices import FilterMatrices, filter_values
from spcore.linalg.sparse.products import product_diagonal
from spcore.linalg.sparse.resolvent import Matrices, Resolvent

_TOL = 1e-12
# The errors in a probe's solve cancel in a trace, but a search must not see them.
_PROBE_TOL = 1e-8
_LOOSE_TOL = 1e-5
# A scaling that spans more than this would hide the errors of some rows from the solver.
_WIDEST_SCALING = 1e3


class _Readings(NamedTuple):
    """The last axis of each holds the replicates. `logdet` and `square` need one symmetric V."""

    diagonals: FloatArray
    logdet: FloatArray
    square: FloatArray


class IterativeResolvent(Resolvent):
    """Z from `probes`. They act on R S R⁻¹, whose symmetry leaves the least noise."""

    def __init__(
        self, weights: FilterMatrices, delta: FloatArray, probes: Probes, tol: float = _TOL
    ) -> None:
        super().__init__(weights, delta)
        self.probes, self.draws, self._tol = probes, probes.count, tol
        self._batches = probes.count // REPLICATES
        self._by_lanczos = weights.symmetric and len(delta) == 1

    def _probes(self) -> Iterator[FloatArray]:
        return self.probes.blocks(self.weights.n)

    def _rows(self, values: FloatArray, transpose: bool = False) -> CompressedRows:
        an = self.weights.analysis
        return CompressedRows(
            an.indptr, an.indices, values[an.mirror] if transpose else values, an.n
        )

    def _filter(self, share: float = 1.0, transpose: bool = False) -> CompressedRows:
        """R(I − share · A)R⁻¹."""
        weights = self.weights
        values = filter_values(weights.analysis, share * self.delta, weights.working)
        return self._rows(values, transpose and not weights.symmetric)

    def solve(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        weights, root = self.weights, self.weights.root[:, None]
        if weights.symmetric and root.max() < _WIDEST_SCALING * root.min():
            root = 1 / root if transpose else root
            return krylov.solve(self._filter(), b * root, self._tol, definite=True) / root
        values = filter_values(weights.analysis, self.delta, weights.values)
        return krylov.solve(self._rows(values, transpose), b, self._tol, definite=False)

    def loosened(self) -> Self:
        return type(self)(self.weights, self.delta, self.probes, _LOOSE_TOL)

    @cached_property
    def _low_diagonals(self) -> tuple[FloatArray, FloatArray]:
        """diag(Wₖ) and diag(WₖA)."""
        an, values = self.weights.analysis, self.weights.values
        back = (self.delta @ values)[an.mirror]
        return values[:, an.diagonal], np.array([an.row_sums(w * back) for w in values])

    @cached_property
    def _readings(self) -> _Readings:
        weights, matrix = self.weights, self._filter()
        diagonals = np.zeros((len(self.delta), weights.n, REPLICATES))
        logdet, square = np.zeros((2, REPLICATES))
        for z in self._probes():
            once = z - matrix.times(z)
            if self._by_lanczos:
                x, logs = krylov.solve_with_logs(matrix, z, _PROBE_TOL)
                logdet += logs + dots(z, once) + dots(once, once) / 2
                image = self._rows(weights.working[0]).times(x)
                square += dots(image, image)
            else:
                x = krylov.solve(matrix, z, _PROBE_TOL, definite=weights.symmetric)
            x -= z + once
            for total, w in zip(diagonals, weights.working, strict=True):
                total += z * self._rows(w).times(x)
        diagonals /= self._batches
        diagonals += np.add(*self._low_diagonals)[..., None]
        return _Readings(diagonals, logdet / self._batches, square / self._batches)

    @cached_property
    def _integrals(self) -> tuple[FloatArray, FloatArray]:
        """Readings of log|S| + tr(A) + tr(A²)/2, and for several matrices of minus its gradient.

        log S = −∫ A(I − tA)⁻¹ dt over (0, 1). Several matrices do not commute, so only the
        integral's own derivative is a gradient that a search can follow.
        """
        weights, several = self.weights, len(self.delta) > 1
        lags, whole = (
            list(map(self._rows, weights.working)),
            self._rows(self.delta @ weights.working),
        )
        logdet, traces = np.zeros(REPLICATES), np.zeros((len(lags), REPLICATES))

        def solve(t: float, z: FloatArray, transpose: bool) -> FloatArray:
            return krylov.solve(self._filter(t, transpose), z, _TOL, definite=weights.symmetric)

        for z in self._probes():
            ahead, behind = whole.times(z), self._rows(whole.data, True).times(z)
            for t, weight in _graded_rule(float(np.abs(self.delta) @ weights.norms)):
                x = solve(t, z, False)
                logdet -= weight * dots(behind, x)
                if several:
                    back = x if weights.symmetric else solve(t, z, True)
                    traces += weight * np.array([dots(back, w.times(x)) for w in lags])
            logdet += dots(z, ahead) + dots(behind, ahead) / 2
            for total, w in zip(traces, lags, strict=True):
                total -= dots(z + behind / 2, w.times(z)) + dots(z, w.times(ahead)) / 2
        return logdet / self._batches, traces / self._batches

    def _logdets(self) -> FloatArray:
        first, second = (part.sum(axis=1) for part in self._low_diagonals)
        rest = self._readings.logdet if self._by_lanczos else self._integrals[0]
        return rest - self.delta @ (first + second / 2)

    def _traces(self) -> FloatArray:
        if len(self.delta) == 1:
            return np.ones(self.weights.n) @ self._readings.diagonals
        return self._integrals[1] + np.add(*self._low_diagonals).sum(axis=1, keepdims=True)

    def logdet(self) -> float:
        return float(self._logdets().mean())

    def traces(self) -> FloatArray:
        return self._traces().mean(axis=1)

    def diagonals(self) -> FloatArray:
        return self._readings.diagonals @ np.full(REPLICATES, 1 / REPLICATES)

    def noise(self, variances: FloatArray | None = None) -> FloatArray:
        readings = self._traces() if variances is None else variances @ self._readings.diagonals
        return deviations(readings.T)

    def logdet_noise(self) -> FloatArray:
        return deviations(self._logdets())

    @cached_property
    def cross_traces(self) -> FloatArray:
        if self._by_lanczos:
            return self._readings.square.mean(keepdims=True)[None]
        apply = self.loosened().apply
        traces = sum(_inner(apply(z, True), apply(z)) for z in self._probes())
        return (traces + np.transpose(traces)) / (2 * self.draws)

    def gram_traces(self) -> FloatArray:
        images = map(self.loosened().apply, self._probes())
        return np.sum([_inner(image, image) for image in images], axis=0) / self.draws

    def multiplier_readings(self, durbin: Matrices) -> FloatArray:
        """`multipliers` with slopes for each replicate, along a new first axis.

        diag(ZD) is diag(DᵀZᵀ), so that one solve serves every D.
        """
        weights, root = self.weights, self.weights.root[:, None]
        solve = self.loosened().solve
        lags, channels = weights.matrices, [sparse.eye_array(weights.n).tocsr(), *durbin]
        whole = weights.analysis.matrix(self.delta @ weights.values)
        found = np.zeros((len(channels), 1 + len(lags), weights.n, REPLICATES))
        for z in self._probes():
            left, right = z / root, z * root
            x, once = solve(right, True), whole.T @ right
            rests = [solve(w.T @ x, True) - w.T @ right for w in lags]
            x -= right + once
            for totals, d in zip(found, channels, strict=True):
                for total, rest in zip(totals, [x, *rests], strict=True):
                    total += left * (d.T @ rest)
            found[0, 0] -= left * (whole.T @ once)
        found /= self._batches
        found[0, 0] += (self.delta @ self._low_diagonals[1])[:, None]
        for totals, d in zip(found, channels, strict=True):
            low = np.array([product_diagonal(w, d) for w in lags])
            totals += np.vstack([d.diagonal() + self.delta @ low, low])[..., None]
        return found.transpose(3, 0, 2, 1)

    def with_draws(self, draws: int) -> Self:
        """The same Z from more probes."""
        return type(self)(self.weights, self.delta, replace(self.probes, count=draws))


def _inner(left: list[FloatArray], right: list[FloatArray]) -> FloatArray:
    return np.array([[np.vdot(a, b) for b in right] for a in left])


def _graded_rule(radius: float) -> list[tuple[float, float]]:
    """Gauss's nodes and weights on (0, 1), crowded towards a pole at 1/radius.

    They leave an error of about 10⁻⁹ of the pole's residue.
    """
    gap = 0.01 if radius >= 1 else min(max(1 - radius, 1e-4), 0.9)
    nodes, weights = np.polynomial.legendre.leggauss(math.ceil(4.5 - 2 * math.log(gap)))
    powers = gap ** ((nodes + 1) / 2)
    steps = -math.log(gap) * powers * weights / (2 * (1 - gap))
    return list(zip((1 - powers) / (1 - gap), steps, strict=True))

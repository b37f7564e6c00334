"""A power series for log|S|, good enough to find starting values."""

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import ParameterSpaceError
from spcore.linalg.probes import random_signs
from spcore.linalg.sparse.matrices import FilterMatrices
from spcore.linalg.sparse.pattern import Matrix

_POWERS = 24


def _power_traces(matrix: Matrix, radius: float) -> FloatArray:
    """tr((A / radius)ᵖ) for p = 1, 2, …: exact for small matrices, else from fixed probes."""
    n = matrix.shape[0]
    probes: np.ndarray
    if n <= 100:
        probes, weight, operator = np.eye(n), 1.0, matrix @ np.eye(n) / radius
    else:
        count = int(np.clip(100_000 // n, 1, 24))
        probes = random_signs(0, (n, count))
        probes, weight, operator = probes.squeeze(), 1 / count, matrix / radius
    traces, power = np.empty(_POWERS), probes
    for p in range(_POWERS):
        power = operator @ power
        traces[p] = weight * np.einsum("i,i", probes.ravel(), power.ravel())
    return traces


class LogdetSeries:
    """Holds tr(Wₖ), tr(WₖWₗ), bounds rₖ on the spectral radii, and tr((Wₖ/rₖ)ᵖ) from p = 3."""

    def __init__(self, weights: FilterMatrices) -> None:
        pattern, values = weights.analysis, weights.values
        self._first = values[:, pattern.diagonal].sum(axis=1)
        self._second = np.einsum("ke,le->kl", values, values[:, pattern.mirror])
        self._radii = np.where(weights.norms > 0, weights.norms, 1.0)
        self._traces = np.array(
            [_power_traces(w, r)[2:] for w, r in zip(weights.operators, self._radii, strict=True)]
        )

    def evaluate(self, delta: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """The value, gradient and Hessian that `SpatialFilter.approximate_logdet` describes."""
        first, second, radii, traces = self._first, self._second, self._radii, self._traces
        x = delta * radii
        if not (np.abs(x) < 1).all():
            raise ParameterSpaceError("The series for the log-determinant diverges here.")
        p = np.arange(1, traces.shape[1] + 3)
        # tr(Aᵖ) ≈ a + b(−1)ᵖ for large p sums to −a log(1 − x) − b log(1 + x).
        a = np.maximum(traces[:, -1] + traces[:, -2], 0) / 2
        b = np.maximum(traces[:, -1] - traces[:, -2], 0) / 2
        rest = np.pad(traces, ((0, 0), (2, 0))) - a[:, None] - b[:, None] * (-1.0) ** p
        powers = x[:, None] ** (p - 1)
        value = a * np.log1p(-x) + b * np.log1p(x) - x * (rest * powers / p).sum(axis=1)
        slope = b / (1 + x) - a / (1 - x) - (rest * powers).sum(axis=1)
        curve = a / (1 - x) ** 2 + b / (1 + x) ** 2 + (rest[:, 1:] * powers[:, :-1]) @ p[:-1]
        return (
            float(value.sum() - first @ delta - delta @ second @ delta / 2),
            slope * radii - first - second @ delta,
            -np.diag(curve * radii**2) - second,
        )

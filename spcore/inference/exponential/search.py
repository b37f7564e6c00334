"""Newton's method in the lags, on the pseudo-likelihood with β and α maximised out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import ParameterSpaceError
from spcore.inference.exponential.mean import (
    EffectProjection,
    ExponentialMean,
    solve_scaled,
    weighted_gram,
)
from spcore.inference.exponential.slopes import (
    STEP_TOL,
    SlopeFit,
    fit_slopes,
)
from spcore.inference.optimize import maximize

# In units of a lag's natural scale: the longest step, and how near to the edge a search goes.
_MAX_STEP, _EDGE = 0.4, 1e-3


@dataclass(frozen=True, eq=False)
class LagPeak:
    """Where a search ended. `value` is the quasi-log-likelihood, for the `dispersion` given.

    It `ran_off` if it followed a separated parameter towards infinity.
    """

    fit: SlopeFit
    converged: bool
    on_edge: bool
    iterations: int
    message: str
    dispersion: float = 1.0
    ran_off: bool = False

    @property
    def x(self) -> FloatArray:
        return self.fit.x

    @property
    def value(self) -> float:
        return self.fit.value / self.dispersion


def index_slopes(
    mean: ExponentialMean, lags: FloatArray, index: FloatArray, filtered: FloatArray | None = None
) -> FloatArray:
    """∂η/∂(β, δ), a row for each: ZX, which may be given as `filtered`, and Z(∂A/∂δₐ)η."""
    filter = mean.filter(lags)
    filtered = filter.solve(mean.regressors()) if filtered is None else filtered
    return np.concatenate([filtered, filter.solve(filter.slopes(index))])


def lag_derivatives(
    mean: ExponentialMean, fit: SlopeFit, filtered: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """In δ alone: the gradient, the negative Hessian, and the latter's Gauss-Newton part.

    With r = y − μ, the second derivatives of η add rᵀZ(∂A/∂δₐ)∂η/∂θ to the Hessian.
    """
    k, filter, mu = mean.k, mean.filter(fit.x), mean.means(fit.index)
    residual, slopes = mean.y - mu, index_slopes(mean, fit.x, fit.index, filtered)
    project = EffectProjection(mean, fit.x, mu)
    project.remove(slopes, STEP_TOL**2)
    reach = filter.solve(residual[None], True)[0]
    pulls, information = filter.slopes(reach, True), weighted_gram(slopes, mu)
    bend = np.zeros(information.shape)
    bend[k:] = pulls @ slopes.T
    bend = bend + bend.T
    bend[k:, k:] += filter.curvature(reach, fit.index)
    if mean.filters_effects:
        bend[k:, k:] += project(pulls, STEP_TOL)[1] @ pulls.T

    def concentrated(matrix: FloatArray) -> FloatArray:
        return matrix[k:, k:] - matrix[k:, :k] @ solve_scaled(matrix[:k, :k], matrix[:k, k:])

    score = slopes @ residual
    gradient = score[k:] - information[k:, :k] @ solve_scaled(information[:k, :k], score[:k])
    return gradient, concentrated(information - bend), concentrated(information)


@dataclass(frozen=True, eq=False)
class _LagStep:
    step: FloatArray
    distance: float
    on_edge: bool
    ran_off: bool = False

    def newton_step(self) -> tuple[FloatArray, float]:
        return self.step, 0.0 if self.on_edge or self.ran_off else self.distance


def separation_floor(mean: ExponentialMean, plain: SlopeFit) -> FloatArray | float:
    """The η below which cells that are separated without lags are running off with them too.

    A lag spreads a separated parameter to cells with positive responses. Unless those bound it,
    the lags shrink as it grows, and the search has no end. The floor is twice as far below the
    mean response as where the fit without lags stopped.
    """
    if not plain.separated.any():
        return -np.inf
    level = np.log(mean.y[mean.live].mean()) - mean.offset
    return np.where(plain.separated, 2 * plain.index - level, -np.inf)


def climb(
    mean: ExponentialMean,
    start: FloatArray,
    warm: SlopeFit | None,
    tol: float,
    max_iter: int,
    floor: FloatArray | float,
    held: int | None = None,
) -> LagPeak:
    """The peak above the lags `start`, of which number `held` does not move.

    The search is given up where η falls below the `separation_floor`.
    """
    free, total = np.arange(len(start)) != held, mean.y.sum()

    def objective(lags: FloatArray) -> tuple[Any, ...]:
        nonlocal warm
        filtered = mean.filter(lags).solve(mean.regressors())
        if warm is None or not np.array_equal(warm.x, lags):
            warm = fit_slopes(mean, lags, filtered, warm, tol)
        if not free.any():
            return warm.value, np.zeros(len(lags)), _LagStep(0 * lags, 0.0, False), warm
        if ((warm.index < floor) & ~warm.separated).any():
            return warm.value, np.zeros(len(lags)), _LagStep(0 * lags, 0.0, False, True), warm
        gradient, *curvatures = lag_derivatives(mean, warm, filtered)
        step = _ascent(gradient, curvatures, free)
        distance = float(np.sqrt(abs(gradient @ step) / warm.dispersion))
        step, on_edge = _within_space(mean, lags, step)
        return warm.value, gradient / total, _LagStep(step, distance, on_edge), warm

    if not mean.contains(start):
        raise ParameterSpaceError(f"The lags {start.tolist()} lie outside the parameter space.")
    found = maximize(objective, start, tol=tol, max_iter=max_iter)
    fit, message = found.state, found.message
    if found.hessian.ran_off:
        message = "a separated parameter runs off to infinity"
        return LagPeak(fit, False, False, found.iterations, message, ran_off=True)
    if found.converged and not fit.converged:
        message = "the slopes did not settle"
    converged = found.converged and fit.converged
    return LagPeak(fit, converged, found.hessian.on_edge, found.iterations, message)


def _ascent(gradient: FloatArray, curvatures: list[FloatArray], free: BoolArray) -> FloatArray:
    """Newton's step where the function is concave, and else that of Gauss and Newton."""
    observed, expected = (matrix[np.ix_(free, free)] for matrix in curvatures)
    step = np.zeros(len(gradient))
    concave = np.linalg.eigvalsh(observed - 1e-3 * expected)[0] > 0
    step[free] = solve_scaled(observed if concave else expected, gradient[free])
    return step


def _within_space(
    mean: ExponentialMean, lags: FloatArray, step: FloatArray
) -> tuple[FloatArray, bool]:
    """The step cut to go at most halfway to the edge, and whether that leaves next to nothing.

    No determinant keeps a pseudo-likelihood from the edge, where solves are slow.
    """
    step = step / max(np.abs(step / mean.scales).max() / _MAX_STEP, 1.0)
    while not mean.contains(lags + 2 * step):
        step = step / 2
        if np.abs(step / mean.scales).max() < _EDGE:
            return step, True
    return step, False

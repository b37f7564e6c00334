"""Maximising the pairwise likelihood: β is profiled out, and δ searched from a grid's peaks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from spcore._typing import FloatArray
from spcore.inference import Optimum, held_maximum, maximize, progress_bar
from spcore.inference.pairwise.field import LatentField
from spcore.inference.pairwise.interpolant import REACH, MomentInterpolant
from spcore.inference.pairwise.likelihood import PairEvaluation, PairMoments, PairwiseLikelihood

# Trial values for each spatial coefficient, in units of its natural scale.
_GRID = np.array([-0.9, -0.45, 0.0, 0.4, 0.7, 0.9])
_MAX_STARTS = 4
_BETA_TOL = 1e-6
# An interpolant's first nodes beside zero: where pairs are matched, and the ends of the grid.
_ANCHORS = np.array([0.5, -0.9, 0.9])
_MAX_NODES = 14
# Rounding keeps an interpolant's error from being shown to be less than this.
_LEAST_ERROR = 1e-9


@dataclass(frozen=True, eq=False)
class ProfilePoint:
    """The likelihood at one θ = (β, δ), for the orthonormal regressors."""

    beta: FloatArray
    delta: FloatArray
    moments: PairMoments
    evaluation: PairEvaluation

    @property
    def theta(self) -> FloatArray:
        return np.concatenate([self.beta, self.delta])


def fit_beta(
    likelihood: PairwiseLikelihood, moments: PairMoments, response: FloatArray, start: FloatArray
) -> Optimum:
    """The best β for given moments. The problem is concave."""
    values = moments.without_slopes()

    def objective(beta: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        at = likelihood.evaluate(values, beta, response)
        return at.value, at.gradient, at.hessian

    return maximize(objective, start, tol=_BETA_TOL)


class ConcentratedLikelihood:
    """The likelihood of δ with β maximised out, as an objective for `maximize`.

    The Hessian's term in the second derivatives of the moments would double the cost, so it comes
    from secants between successive calls. An `interpolant` takes the place of the exact moments.
    """

    def __init__(
        self,
        likelihood: PairwiseLikelihood,
        response: FloatArray,
        beta: FloatArray,
        interpolant: MomentInterpolant | None = None,
    ) -> None:
        self._moments = interpolant or likelihood.moments
        self._likelihood, self._response, self._beta = likelihood, response, beta
        self._last: ProfilePoint | None = None
        self._bend = np.zeros((likelihood.field.size,) * 2)

    def value(self, delta: FloatArray) -> float:
        """The profile alone, which needs no derivative of Σ."""
        best = fit_beta(self._likelihood, self._moments(delta), self._response, self._beta)
        return best.value

    def __call__(self, delta: FloatArray) -> tuple[float, FloatArray, FloatArray, ProfilePoint]:
        likelihood, k = self._likelihood, self._likelihood.k
        moments = self._moments(delta, slopes=True)
        self._beta = beta = fit_beta(likelihood, moments, self._response, self._beta).x
        at = likelihood.evaluate(moments, beta, self._response)
        point = ProfilePoint(beta, delta, moments, at)
        self._update_bend(point)
        response = np.linalg.lstsq(at.hessian[:k, :k], at.hessian[:k, k:], rcond=1e-13)[0]
        hessian = at.hessian[k:, k:] + self._bend - at.hessian[k:, :k] @ response
        return at.value, at.gradient[k:] - at.gradient[:k] @ response, hessian, point

    def _update_bend(self, point: ProfilePoint) -> None:
        """Powell's symmetric update of Σ (local score) × ∂²(argument)/∂δ∂δᵀ."""
        last, self._last = self._last, point
        if last is None or np.abs(step := point.delta - last.delta).max() < 1e-9:
            return
        change = point.moments.arguments(point.beta)[1:] - last.moments.arguments(point.beta)[1:]
        miss = change.reshape(len(step), -1) @ point.evaluation.local.ravel() - self._bend @ step
        unit = step / (step @ step)
        half = np.outer(miss - (miss @ step) * unit / 2, unit)
        self._bend = self._bend + half + half.T


def grid_starts(
    profile: ConcentratedLikelihood, scale: FloatArray, progress: bool | None
) -> FloatArray:
    """The highest grid points that beat their neighbours along every axis."""
    points = np.array(list(product(_GRID, repeat=len(scale)))) * scale
    values = np.array([profile.value(p) for p in progress_bar(points, progress, label="Grid")])
    return _grid_peaks(points, values, scale)


def _grid_peaks(points: FloatArray, values: FloatArray, scale: FloatArray) -> FloatArray:
    table = values.reshape((len(_GRID),) * len(scale))
    is_peak = np.ones(table.shape, dtype=bool)
    for axis in range(table.ndim):
        is_peak &= np.diff(table, axis=axis, prepend=-np.inf) >= 0
        is_peak &= np.diff(table, axis=axis, append=-np.inf) <= 0
    peaks = np.flatnonzero(is_peak)
    peaks = peaks[np.argsort(-values[peaks], kind="stable")][:_MAX_STARTS]
    if len(scale) == 1:
        return np.array([_vertex(values, peak) * scale for peak in peaks.tolist()])
    return points[peaks]


def _vertex(values: FloatArray, peak: int) -> float:
    """The top of the parabola through a peak of the grid and its neighbours, in log(1 − δ)."""
    if not 0 < peak < len(_GRID) - 1:
        return _GRID[peak]
    around = slice(peak - 1, peak + 2)
    bend, slope, _ = np.polyfit(np.log1p(-_GRID[around]), values[around] - values[peak], 2)
    return -np.expm1(-slope / (2 * bend)) if bend < -1e-9 else _GRID[peak]


def climb(
    field: LatentField,
    profile: Callable[[FloatArray], tuple[Any, ...]],
    start: FloatArray,
    tol: float,
    max_iter: int,
) -> Optimum:
    """The peak above `start`. The costly lower edge of the space is found only if it is needed."""
    used = 0
    if (np.abs(start) < field.inner_box[1]).all():
        lower, upper = field.inner_box
        peak = maximize(profile, start, lower=lower, upper=upper, tol=tol, max_iter=max_iter)
        if not peak.at_bound.any():
            return peak
        start, used = peak.x, peak.iterations
    lower, upper = field.box
    peak = maximize(profile, start, lower=lower, upper=upper, tol=tol, max_iter=max_iter - used)
    return replace(peak, iterations=peak.iterations + used)


def _interpolated_grid(
    interpolant: MomentInterpolant, response: FloatArray, beta: FloatArray, progress: bool | None
) -> tuple[MomentInterpolant, FloatArray]:
    """`grid_starts` on an interpolant, which gains a node wherever a rival peak could be."""
    likelihood, scale = interpolant.likelihood, interpolant.likelihood.field.scale
    points = _GRID[:, None] * scale
    profile = ConcentratedLikelihood(likelihood, response, beta, interpolant)
    values = np.array([profile.value(point) for point in points])
    # The anchors leave errors of a few per cent, which a climb mends only near the best point.
    close = values > values.max() - 20 - likelihood.field.n / 2000
    rivals = np.flatnonzero(close & (np.abs(np.arange(len(values)) - values.argmax()) > 1))
    for i in progress_bar(rivals, progress, label="Grid"):
        if not interpolant.has_node(points[i]):
            interpolant = interpolant.with_node(points[i])
            values[i] = fit_beta(likelihood, interpolant(points[i]), response, beta).value
    return interpolant, _grid_peaks(points, values, scale)


def _interpolated_climb(
    interpolant: MomentInterpolant,
    response: FloatArray,
    beta: FloatArray,
    start: FloatArray,
    tol: float,
    max_iter: int,
) -> Optimum:
    """`climb` on an interpolant, with a new node at each peak until its error is within `tol`.

    Near an edge, or if the nodes do not settle, the exact moments take over.
    """
    likelihood, used = interpolant.likelihood, 0
    reach, enough = REACH * likelihood.field.scale, max(tol, _LEAST_ERROR)
    while (np.abs(start) < reach).all() and len(interpolant.nodes) <= _MAX_NODES:
        error = interpolant.error(start)
        goal = tol if error <= enough else max(tol, min(error, 1) / 100)
        profile = ConcentratedLikelihood(likelihood, response, beta, interpolant)
        peak = maximize(
            profile, start, lower=-reach, upper=reach, tol=goal, max_iter=max_iter - used
        )
        start, beta, used = peak.x, peak.state.beta, used + peak.iterations
        if not peak.converged or peak.at_bound.any():
            break
        if interpolant.error(start) > enough:
            interpolant = interpolant.with_node(start)
        elif goal == tol:
            return replace(peak, iterations=used)
    profile = ConcentratedLikelihood(likelihood, response, beta)
    peak = climb(likelihood.field, profile, start, tol, max_iter - used)
    return replace(peak, iterations=peak.iterations + used)


def find_peaks(
    likelihood: PairwiseLikelihood,
    response: FloatArray,
    beta: FloatArray,
    starts: FloatArray,
    *,
    grid: bool,
    tol: float,
    max_iter: int,
    progress: bool | None,
) -> list[Optimum]:
    """The distinct peaks reached from `starts` and from those of the `grid`, highest first."""
    scale = likelihood.field.scale
    if likelihood.field.is_narrow:
        interpolant = MomentInterpolant.at_zero(likelihood)
        for anchor in progress_bar(_ANCHORS, progress, label="Grid"):
            interpolant = interpolant.with_node(anchor * scale)
        if grid:
            interpolant, found = _interpolated_grid(interpolant, response, beta, progress)
            starts = np.vstack([found, starts])
        reached = [
            _interpolated_climb(interpolant, response, beta, start, tol, max_iter)
            for start in progress_bar(starts, progress, label="Starts")
        ]
        return distinct_peaks(reached, scale)
    if grid:
        found = grid_starts(ConcentratedLikelihood(likelihood, response, beta), scale, progress)
        starts = np.vstack([found, starts])
    reached = [
        climb(
            likelihood.field,
            ConcentratedLikelihood(likelihood, response, beta),
            start,
            tol,
            max_iter,
        )
        for start in progress_bar(starts, progress, label="Starts")
    ]
    return distinct_peaks(reached, scale)


def distinct_peaks(reached: list[Optimum], scale: FloatArray) -> list[Optimum]:
    """The ends of several climbs without repeats, highest first."""
    peaks: list[Optimum] = []
    for peak in sorted(reached, key=lambda peak: -peak.value):
        if all(np.abs((peak.x - other.x) / scale).max() > 1e-3 for other in peaks):
            peaks.append(peak)
    return peaks


def profile_height(
    likelihood: PairwiseLikelihood,
    response: FloatArray,
    params: FloatArray,
    axis: int,
    value: float,
) -> float:
    """The likelihood with δ[axis] = `value`, maximised over the rest from the caller's `params`."""
    beta, delta = np.split(likelihood.internal(params), [likelihood.k])
    profile = ConcentratedLikelihood(likelihood, response, beta)
    if len(delta) == 1:
        return profile.value(np.array([value]))
    return held_maximum(profile, delta, axis, value, box=likelihood.field.box, tol=1e-4)[0]

"""Maximum likelihood for the flow Tobit: Newton steps within the stable region."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from spcore._typing import FloatArray
from spcore.exceptions import BoundaryWarning, ConvergenceError, ParameterSpaceError
from spcore.flow.effects import Effects, TwoWay
from spcore.flow.problem import Problem, regress_lags
from spcore.flow.search import GOAL, MAX_REFINEMENTS, Convergence, Settings, relative_error
from spcore.flow.tobit_likelihood import (
    LogDet,
    Point,
    TobitLikelihood,
    natural_parameters,
    olsen_parameters,
)
from spcore.inference import Notice, invert_information
from spcore.inference.optimize import OUTSIDE, convergence_notices

# The largest spectral radius of A that a step aims for. The model needs it below one.
_EDGE = 0.9999
_MAX_CUTS = 50
_MAX_HALVINGS = 30
# The cheap log-determinant is used until the step is this short, in standard errors.
_ROUGH_TOL = 0.5
# Relative rounding error in the log-likelihood, and the step that is accepted once it dominates.
_ROUNDING = 1e-12
_STALL_TOL = 1e-3


class _Climb(NamedTuple):
    """The last point evaluated, and the remaining Newton step from it."""

    point: Point
    step: FloatArray
    information: FloatArray
    on_edge: bool
    failure: str | None


@dataclass(frozen=True)
class TobitFit:
    """A maximum of the likelihood.

    `information` is the negative Hessian in θ at `point`, and `design` the Gram matrix that the
    columns would have, after any effects, if nothing were censored.
    """

    likelihood: TobitLikelihood
    point: Point
    theta: FloatArray
    information: FloatArray
    design: FloatArray
    convergence: Convergence

    @property
    def params(self) -> FloatArray:
        working = natural_parameters(self.theta)[0]
        return self.likelihood.centred.params(working, self.likelihood.problem)

    def covariance(self, names: tuple[str, ...]) -> tuple[FloatArray, tuple[Notice, ...]]:
        """The inverse observed information of (β, φ, σ²)."""
        working, jacobian = natural_parameters(self.theta)
        to_theta = np.linalg.inv(jacobian)
        covariance, notices = invert_information(to_theta.T @ self.information @ to_theta, names)
        centred, problem = self.likelihood.centred, self.likelihood.problem
        return centred.covariance(covariance, working, problem), notices

    def effects_at(self, params: FloatArray) -> Effects | None:
        """The effects that maximise the likelihood, given the other parameters."""
        if self.point.cells.effects is None:
            return None
        likelihood, theta = self.likelihood, olsen_parameters(params)
        coefficients = likelihood.coefficients(theta)
        change = coefficients - likelihood.coefficients(self.point.theta)
        effects = self.point.cells.moved_effects(change, 1.0)
        if not np.array_equal(params, self.params):
            effects = _maximize_effects(likelihood, theta, effects)
        assert effects is not None
        level = likelihood.centred.means @ coefficients
        natural = Effects(effects.destination / theta[-1], (effects.origin + level) / theta[-1])
        return natural.blanked(likelihood.uncensored, -np.inf).blanked(
            likelihood.problem.present, np.nan
        )


def fit_tobit(problem: Problem, settings: Settings) -> TobitFit:
    """Climb on a cheap log-determinant first, so that the exact one is needed only a few times."""
    likelihood = TobitLikelihood(problem)
    restricted = problem.filter.restrict(
        likelihood.uncensored, route=settings.route, rng=settings.seed
    )
    point, design = _least_squares_start(likelihood, restricted.approximate_logdet, settings.start)
    point = _climb(
        likelihood, point, restricted.approximate_logdet, _ROUGH_TOL, settings.max_iter
    ).point

    for refinement in range(MAX_REFINEMENTS + 1):
        point = _with_logdet(likelihood, point, restricted.logdet)
        point, step, information, on_edge, failure = _climb(
            likelihood, point, restricted.logdet, settings.tol, settings.max_iter
        )
        to_delta = problem.restriction.jacobian(likelihood.free_lags(point.theta))
        to_delta = to_delta @ likelihood.lag_jacobian(point.theta)
        error = relative_error(information, to_delta.T * point.logdet.gradient_error)
        if error <= GOAL or refinement == MAX_REFINEMENTS:
            break
        restricted = restricted.refined()

    notices = convergence_notices(failure is None, "a maximum", failure or "")
    if on_edge:
        message = (
            "The likelihood rises toward the edge of the stable region, and the lags were stopped "
            f"there (spectral radius {_EDGE}). Standard errors and bias corrections assume an "
            "interior maximum."
        )
        notices += (Notice("boundary", message, BoundaryWarning),)
    convergence = Convergence(
        point.value, failure is None, notices, restricted.route, error, on_edge
    )
    theta = point.theta + step if failure is None else point.theta
    return TobitFit(likelihood, point, theta, information, design, convergence)


def _least_squares_start(
    likelihood: TobitLikelihood, logdet: LogDet, lags: FloatArray | None
) -> tuple[Point, FloatArray]:
    """Least squares that ignores the censoring, at the given lags or zero; and its Gram matrix."""
    problem = likelihood.problem
    lags = np.zeros(len(problem.restriction.free)) if lags is None else lags
    delta = problem.restriction.expand(lags)
    if not problem.filter.is_stable(delta):
        raise ParameterSpaceError(f"The lags {delta} lie outside the stable region.")
    weight = likelihood.informative.astype(np.float64)
    moments = likelihood.centred.columns.moments(weight)
    gram, projections = moments.gram, None
    if problem.effects:
        uniform = bool(likelihood.informative.all())
        gram, projections = TwoWay(weight, uniform=uniform).partial_out(moments)
    coefficients, residual_gram = regress_lags(gram, moments.gram[-1, -1])
    combination = np.append(-delta, 1.0)
    # Dividing by the uncensored count widens σ, which heavy censoring would otherwise hide.
    sigma2 = combination @ residual_gram @ combination / np.count_nonzero(likelihood.uncensored)
    theta = olsen_parameters(np.concatenate([coefficients @ combination, lags, [sigma2]]))
    effects = None
    if projections is not None:
        effects = Effects(*(part @ likelihood.coefficients(theta) for part in projections))
    theta, effects = _lowered(likelihood, theta, effects)
    return likelihood.point(theta, likelihood.cells(theta, effects), logdet(delta)), gram


def _lowered(
    likelihood: TobitLikelihood, theta: FloatArray, effects: Effects | None
) -> tuple[FloatArray, Effects | None]:
    """The start with its level lowered to explain the share of censored flows, if that is most.

    Least squares puts the mean at the censoring point, where half the flows would be censored.
    """

    def depth(axis: int | None) -> FloatArray:
        uncensored = np.count_nonzero(likelihood.uncensored, axis) + 0.5
        share = uncensored / (np.count_nonzero(likelihood.informative, axis) + 1)
        return np.minimum(ndtri(share), 0.0)

    if effects is not None:
        return theta, Effects(
            effects.destination + depth(1), effects.origin + depth(0) - depth(None)
        )
    if likelihood.centred.constant is not None:
        slot, value = likelihood.centred.constant
        theta[slot] += depth(None) / value
    return theta, None


def _with_logdet(likelihood: TobitLikelihood, point: Point, logdet: LogDet) -> Point:
    """The point under another log-determinant, with its lags drawn in until that one exists."""
    theta, cells = point.theta, point.cells
    for _ in range(_MAX_HALVINGS):
        try:
            return likelihood.point(theta, cells, logdet(likelihood.delta(theta)))
        except OUTSIDE:
            theta = theta.copy()
            theta[likelihood.problem.x.count : -1] *= 0.8
            cells = likelihood.cells(theta, cells.effects)
    raise ParameterSpaceError("The filter on the uncensored flows is singular at these lags.")


def _climb(
    likelihood: TobitLikelihood, point: Point, logdet: LogDet, tol: float, max_iter: int
) -> _Climb:
    """Newton's method until the next step, in standard errors, is shorter than `tol`."""
    previous, iteration = np.inf, 0
    while True:
        gradient, information = likelihood.derivatives(point)
        root = _inverse_root(information)
        whitened, on_edge = _stable_step(likelihood, point.theta, root.T @ gradient, root)
        step = root @ whitened
        distance = float(np.sqrt(whitened @ whitened + abs(point.cells.profile.gain)))
        if distance <= tol or previous <= distance <= _STALL_TOL:
            return _Climb(point, step, information, on_edge, None)
        if iteration == max_iter:
            failure = f"it used all {max_iter} iterations (max_iter)"
            return _Climb(point, step, information, on_edge, failure)
        trial = _line_search(likelihood, point, step, logdet)
        if trial is None:
            stalled = None if distance <= _STALL_TOL else "no step improved the likelihood"
            return _Climb(point, step, information, on_edge, stalled)
        point, previous, iteration = trial, distance, iteration + 1


def _inverse_root(information: FloatArray) -> FloatArray:
    """R with RR′ the inverse information, its eigenvalues made positive where they are not."""
    scale = np.sqrt(np.abs(information.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return vectors / np.sqrt(np.maximum(np.abs(values), 1e-13)) / scale[:, None]


def _stable_step(
    likelihood: TobitLikelihood, theta: FloatArray, newton: FloatArray, root: FloatArray
) -> tuple[FloatArray, bool]:
    """The step nearest to Newton's that stays stable, and whether the edge held it back.

    Steps are in coordinates in which the information is the identity. Stability asks
    |λw + γm + ρwm| < 1 for all eigenvalues w and m, a convex region; each violation adds the
    plane that touches it there, and the step is projected on the planes so far.
    """
    flows = likelihood.problem.filter
    current = likelihood.coefficients(theta)[-4:]
    response = (likelihood.coefficient_jacobian(theta) @ root)[-4:]
    # Early steps overshoot. Halving them from well inside the contraction bound spares most fits
    # the eigenvalues, which for large asymmetric weights cost as much as several iterations.
    if flows.contraction_bound(current[:3]) < current[3] / 2:
        while (
            flows.contraction_bound((target := current + response @ newton)[:3])
            >= _EDGE * target[3]
        ):
            newton = newton / 2
        return newton, False
    planes = np.empty((0, 4))
    step = newton
    for _ in range(_MAX_CUTS):
        target = current + response @ step
        lags, allowed = -target[:3], (_EDGE + 1e-9) * target[3]
        if flows.contraction_bound(lags) <= allowed or flows.spectral_radius(lags) <= allowed:
            break
        mode = flows.dominant_mode(lags)
        normal = (mode * np.exp(-1j * np.angle(mode @ lags))).real
        planes = np.vstack([planes, np.append(-normal, -_EDGE)])
        step = _project(newton, planes @ response, np.maximum(-planes @ current, 0.0))
    return step, len(planes) > 0


def _project(point: FloatArray, normals: FloatArray, limits: FloatArray) -> FloatArray:
    """The nearest x with normals @ x ≤ limits, by Lawson and Hanson's least-distance method."""
    from scipy.optimize import nnls

    lengths = np.linalg.norm(normals, axis=1)
    excess = (normals @ point - limits) / lengths
    size = max(excess.max(), 1e-300)
    system = np.vstack([-normals.T / lengths, excess / size])
    target = np.eye(len(system))[-1]
    residual = system @ nnls(system, target)[0] - target
    return point - size * residual[:-1] / residual[-1]


def _line_search(
    likelihood: TobitLikelihood, point: Point, step: FloatArray, logdet: LogDet
) -> Point | None:
    """The first of the step, its half, its quarter ... at which the likelihood does not fall."""
    direction = likelihood.coefficient_jacobian(point.theta) @ step
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        theta = point.theta + length * step
        if theta[-1] <= 0 or not likelihood.problem.filter.is_stable(likelihood.delta(theta)):
            continue
        try:
            jacobian = logdet(likelihood.delta(theta))
        except OUTSIDE:
            continue
        cells = likelihood.cells(theta, point.cells.moved_effects(length * direction, length))
        trial = likelihood.point(theta, cells, jacobian)
        if trial.value >= point.value - _ROUNDING * (abs(point.value) + abs(cells.value)):
            return trial
    return None


def _maximize_effects(
    likelihood: TobitLikelihood, theta: FloatArray, effects: Effects | None
) -> Effects | None:
    """Newton's method on the effects alone, a concave problem."""
    unchanged = np.zeros(likelihood.centred.columns.count)
    cells, length = likelihood.cells(theta, effects), 1.0
    for _ in range(100):
        if cells.profile.gain <= _STALL_TOL**2:
            return cells.moved_effects(unchanged, 1.0)
        trial = likelihood.cells(theta, cells.moved_effects(unchanged, length))
        cells, length = (trial, 1.0) if trial.value >= cells.value else (cells, length / 2)
    raise ConvergenceError("The effects did not converge at the corrected estimates.")

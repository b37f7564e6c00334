"""Maximum likelihood for the flow Tobit: Newton steps within the stable region."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from spcore._typing import FloatArray
from spcore.exceptions import BoundaryWarning, ConvergenceError, ParameterSpaceError
from spcore.flow.effects import TwoWay, TwoWayEffects
from spcore.flow.problem import FlowProblem, regress_lags
from spcore.flow.search import (
    GOAL,
    MAX_REFINEMENTS,
    FlowPeak,
    FlowSettings,
    KnownDeterminant,
    relative_error,
)
from spcore.flow.tobit_likelihood import (
    Cells,
    LogDet,
    TobitLikelihood,
    TobitPoint,
    natural_parameters,
    olsen_parameters,
)
from spcore.inference import Notice, Optimum, maximize
from spcore.inference.optimize import OUTSIDE
from spcore.linalg import KroneckerSubset

# The largest spectral radius of A that a step aims for. The model needs it below one.
_EDGE = 0.9999
_MAX_CUTS = 50
_MAX_RETREATS = 30
# The cheap log-determinant is used until the step is this short, in standard errors.
_ROUGH_TOL = 0.5


@dataclass(frozen=True)
class TobitFit:
    """A maximum of the likelihood.

    `information` is the negative Hessian in θ at `point`, and `design` the Gram matrix that the
    columns would have, after any effects, if nothing were censored.
    """

    likelihood: TobitLikelihood
    point: TobitPoint
    theta: FloatArray
    information: FloatArray
    design: FloatArray
    filter: KroneckerSubset
    peak: FlowPeak

    @property
    def params(self) -> FloatArray:
        working = natural_parameters(self.theta)[0]
        return self.likelihood.centred.params(working, self.likelihood.problem)

    @property
    def determinant(self) -> KnownDeterminant:
        delta = self.likelihood.delta(self.point.theta)
        return KnownDeterminant(delta, self.peak.route, self.point.logdet)

    @cached_property
    def dummies(self) -> TwoWay:
        """Least squares on the effects, under the cells' weights."""
        return TwoWay(self.point.cells.weight)

    def effects_at(self, params: FloatArray) -> TwoWayEffects | None:
        """The effects that maximise the likelihood, given the other parameters."""
        likelihood, cells, theta = self.likelihood, self.point.cells, olsen_parameters(params)
        if not cells.effects.size:
            return None
        coefficients = likelihood.coefficients(theta)
        change = coefficients - likelihood.coefficients(self.point.theta)
        effects = cells.effects + cells.effects_step(change)
        if not np.array_equal(params, self.params):
            effects = _maximize_effects(likelihood, theta, effects)
        destination, origin = np.split(effects, [len(cells.z)])
        level = likelihood.centred.means @ coefficients
        natural = TwoWayEffects(destination / theta[-1], (origin + level) / theta[-1])
        return natural.blanked(likelihood.uncensored, -np.inf).blanked(
            likelihood.problem.present, np.nan
        )


class _StableStep(NamedTuple):
    """A step in θ, its squared length in standard errors, and the information behind it."""

    step: FloatArray
    square: float
    information: FloatArray
    on_edge: bool


@dataclass(frozen=True)
class _TobitHessian:
    """The Hessian in θ and the effects, which is solved by eliminating the effects."""

    likelihood: TobitLikelihood
    point: TobitPoint

    @cached_property
    def solved(self) -> _StableStep:
        gradient, information = self.likelihood.derivatives(self.point)
        root = _inverse_root(information)
        whitened, on_edge = _stable_step(self.likelihood, self.point.theta, root.T @ gradient, root)
        return _StableStep(root @ whitened, float(whitened @ whitened), information, on_edge)

    def newton_step(self) -> tuple[FloatArray, float]:
        step, cells = self.solved.step, self.point.cells
        effects = cells.effects_step(self.likelihood.coefficient_jacobian(self.point.theta) @ step)
        return np.append(step, effects), (self.solved.square + abs(cells.profile.gain)) ** 0.5


class _EffectsHessian(NamedTuple):
    """The Hessian in the effects alone."""

    cells: Cells

    def newton_step(self) -> tuple[FloatArray, float]:
        cells = self.cells
        return cells.effects_step(np.zeros(cells.columns.count)), abs(cells.profile.gain) ** 0.5


def fit_tobit(problem: FlowProblem, settings: FlowSettings) -> TobitFit:
    """Climb on a cheap log-determinant first, so that the exact one is needed only a few times."""
    likelihood, max_iter = TobitLikelihood(problem), settings.max_iter
    restricted = problem.filter.restrict(
        likelihood.uncensored, route=settings.route, rng=settings.seed
    )
    theta, cells, design = _least_squares_start(likelihood, settings.start)
    found = _climb(likelihood, theta, cells, restricted.approximate_logdet, _ROUGH_TOL, max_iter)
    theta, cells = found.state.theta, found.state.cells

    for refinement in range(MAX_REFINEMENTS + 1):
        found = _climb(likelihood, theta, cells, restricted.logdet, settings.tol, max_iter)
        point, last = found.state, found.hessian.solved
        theta, cells, lags = point.theta, point.cells, likelihood.free_lags(point.theta)
        to_delta = problem.restriction.jacobian(lags) @ likelihood.lag_jacobian(theta)
        error = relative_error(last.information, to_delta.T * point.logdet.gradient_error)
        if error <= GOAL or refinement == MAX_REFINEMENTS:
            break
        restricted = restricted.refined()

    notices = found.notices
    if last.on_edge:
        message = (
            "The likelihood rises toward the edge of the stable region, and the lags were stopped "
            f"there (spectral radius {_EDGE}). Standard errors and bias corrections assume an "
            "interior maximum."
        )
        notices += (Notice("boundary", message, BoundaryWarning),)
    peak = FlowPeak(
        lags, found.value, found.converged, notices, restricted.route, error, last.on_edge
    )
    theta = theta + last.step if found.converged else theta
    return TobitFit(likelihood, point, theta, last.information, design, restricted, peak)


def _least_squares_start(
    likelihood: TobitLikelihood, lags: FloatArray | None
) -> tuple[FloatArray, Cells, FloatArray]:
    """Least squares that ignores the censoring, at the given lags or zero; and its Gram matrix."""
    problem = likelihood.problem
    lags = np.zeros(len(problem.restriction.free)) if lags is None else lags
    delta = problem.restriction.expand(lags)
    problem.require_admitted(delta)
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

    # Least squares puts the mean at the censoring point, where half the flows would be censored.
    # If most are, the level is lowered to explain their share.
    def depth(axis: int | None) -> FloatArray:
        uncensored = np.count_nonzero(likelihood.uncensored, axis) + 0.5
        share = uncensored / (np.count_nonzero(likelihood.informative, axis) + 1)
        return np.minimum(ndtri(share), 0.0)

    effects = np.empty(0)
    if projections is not None:
        effects = np.vstack(projections) @ likelihood.coefficients(theta)
        effects += np.append(depth(1), depth(0) - depth(None))
    elif likelihood.centred.constant is not None:
        slot, value = likelihood.centred.constant
        theta[slot] += depth(None) / value
    return theta, likelihood.cells(theta, effects), gram


def _climb(
    likelihood: TobitLikelihood,
    theta: FloatArray,
    cells: Cells,
    logdet: LogDet,
    tol: float,
    max_iter: int,
) -> Optimum:
    """The maximum in θ and the effects, from a start drawn in until `logdet` exists there."""
    first, count = np.append(theta, cells.effects), len(theta)

    def objective(x: FloatArray) -> tuple[Any, ...]:
        trial = x[:count]
        if trial[-1] <= 0 or not likelihood.problem.admits(delta := likelihood.delta(trial)):
            raise ParameterSpaceError("The step leaves the stable region.")
        determinant = logdet(delta)
        own = cells if np.array_equal(x, first) else likelihood.cells(trial, x[count:])
        point = likelihood.point(trial, own, determinant)
        return point.value, likelihood.gradient(point), _TobitHessian(likelihood, point), point

    start = first.copy()
    for _ in range(_MAX_RETREATS):
        try:
            return maximize(objective, start, tol=tol, max_iter=max_iter)
        except OUTSIDE:
            start[likelihood.problem.x.count : count - 1] *= 0.8
    raise ParameterSpaceError("The filter on the uncensored flows is singular at these lags.")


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


def _maximize_effects(
    likelihood: TobitLikelihood, theta: FloatArray, start: FloatArray
) -> FloatArray:
    """The best effects at a given θ, a concave problem."""

    def objective(effects: FloatArray) -> tuple[Any, ...]:
        cells = likelihood.cells(theta, effects)
        return cells.value, -np.concatenate(cells.margins), _EffectsHessian(cells)

    found = maximize(objective, start, tol=1e-3)
    if not found.converged:
        raise ConvergenceError("The effects did not converge at the corrected estimates.")
    return found.x + found.hessian.newton_step()[0]

"""Quasi-maximum likelihood for the linear flow model (equation 5 and section 2.2)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import BoundaryWarning, ParameterSpaceError
from spcore.flow.effects import TwoWay, TwoWayEffects, two_way
from spcore.flow.problem import Centred, FlowProblem, likelihood_columns, regress_lags
from spcore.flow.search import (
    GOAL,
    MAX_REFINEMENTS,
    FlowPeak,
    FlowSettings,
    KnownDeterminant,
    relative_error,
)
from spcore.inference import Notice, Optimum, maximize
from spcore.linalg import KroneckerSubset, LogDeterminant
from spcore.linalg.kronecker.omitted import OmittedCells
from spcore.linalg.kronecker.subset import continued_logdet

# A cell with less of its error left in its residual is fitted exactly, and shows no variance.
FITTED_EXACTLY = 1e-4
# On a complete table with so few pairs, no stand-in for the determinant is any cheaper.
_SMALL = 10_000


@dataclass(frozen=True)
class LinearFit:
    """A maximum of the likelihood, with what its covariance and bias are computed from.

    `working` holds the parameters of the centred columns, `gram` those columns' Gram matrix after
    removing any effects, and `determinant` is that at the maximum.
    """

    problem: FlowProblem
    centred: Centred
    dummies: TwoWay | None
    gram: FloatArray
    filter: KroneckerSubset
    determinant: KnownDeterminant
    working: FloatArray
    peak: FlowPeak
    seed: int

    @property
    def params(self) -> FloatArray:
        return self.centred.params(self.working, self.problem)

    @property
    def logdet(self) -> LogDeterminant:
        return self.determinant.logdet

    def at(self, working: FloatArray) -> "LinearFit":
        """The same data and log-determinant, with other parameters."""
        return replace(self, working=working)

    def omitted(self, delta: FloatArray) -> OmittedCells | None:
        """The corrections to the whole table's traces, if so few pairs are outside the model."""
        demean = None if self.dummies is None else self.dummies.demean
        return OmittedCells.of(self.problem.filter, self.problem.present, delta, self.seed, demean)

    def demean(self, table: FloatArray) -> FloatArray:
        """Q applied to a table, which is then zero outside the model. It may be the same array."""
        if self.dummies is None:
            return table if self.problem.size == table.size else table * self.problem.present
        return self.dummies.demean(table[None])[0]

    @cached_property
    def residuals(self) -> FloatArray:
        """Q(SY − Xβ) as a table."""
        beta, delta, _ = self.problem.split(self.working)
        return self.demean(self.centred.columns.combine(np.concatenate([-beta, -delta, [1.0]])))

    @property
    def kept(self) -> FloatArray:
        """diag(Q) as a table: the share of each error's variance that its residual keeps."""
        if self.dummies is None:
            return self.problem.present.astype(np.float64)
        return self.dummies.residual_diagonal

    @property
    def per_kept(self) -> FloatArray:
        """1/diag(Q), or zero for a cell that is outside or has an effect to itself."""
        kept = self.kept
        return np.divide(1.0, kept, np.zeros(kept.shape), where=kept > FITTED_EXACTLY)

    def effects_at(self, params: FloatArray) -> TwoWayEffects | None:
        """The least-squares effects, given the other parameters."""
        if self.dummies is None:
            return None
        beta, delta, _ = self.problem.split(params)
        table = self.problem.filter.apply(delta, self.problem.y) - self.problem.x.combine(beta)
        table *= self.problem.present
        destination, origin = self.dummies.solve(
            table.sum(axis=1)[:, None], table.sum(axis=0)[:, None]
        )
        return TwoWayEffects(destination[:, 0], origin[:, 0]).blanked(self.problem.present, np.nan)


def fit_linear(problem: FlowProblem, settings: FlowSettings) -> LinearFit:
    """Maximise the likelihood concentrated on the lags, after one pass over the data."""
    centred = likelihood_columns(problem)
    dummies = two_way(problem.present) if problem.effects else None
    moments = centred.columns.moments(problem.present)
    gram = moments.gram if dummies is None else dummies.partial_out(moments)[0]
    coefficients, residual_gram = regress_lags(gram, moments.gram[-1, -1])

    restricted = problem.filter.restrict(problem.present, route=settings.route, rng=settings.seed)
    optimum, restricted, error = _search(problem, residual_gram, restricted, settings)
    combination = np.append(-problem.restriction.expand(optimum.x), 1.0)
    sigma2 = combination @ residual_gram @ combination / problem.size
    working = np.concatenate([coefficients @ combination, optimum.x, [sigma2]])
    notices = optimum.notices
    if not optimum.converged and not problem.admits(-1.001 * combination[:3]):
        message = "The likelihood still rises at the edge of the lags' parameter space."
        notices += (Notice("boundary", message, BoundaryWarning),)
    peak = FlowPeak(optimum.x, optimum.value, optimum.converged, notices, restricted.route, error)
    determinant = KnownDeterminant(-combination[:3], restricted.route, optimum.state)
    parts = restricted, determinant, working, peak, settings.seed
    return LinearFit(problem, centred, dummies, gram, *parts)


def concentrated_loglik(
    problem: FlowProblem,
    residual_gram: FloatArray,
    logdet: Callable[[FloatArray], LogDeterminant],
    free: FloatArray,
) -> tuple[float, FloatArray, FloatArray, LogDeterminant]:
    """−N/2 (log 2πσ̂²(δ) + 1) + log|S(δ)|, its derivatives in the free lags, and log|S| itself."""
    delta, size = problem.restriction.expand(free), problem.size
    # Some routes reach further on an incomplete table, but the answer must not depend on the route.
    if not problem.admits(delta):
        raise ParameterSpaceError(f"The lags {delta.tolist()} lie outside the parameter space.")
    jacobian = logdet(delta)
    combination = np.append(-delta, 1.0)
    squares = combination @ residual_gram @ combination
    if not squares > 0:
        raise ParameterSpaceError("These lags fit the flows exactly.")
    slope = residual_gram[:3] @ combination / squares
    value = jacobian.value - size / 2 * (np.log(2 * np.pi * squares / size) + 1)
    gradient = jacobian.gradient + size * slope
    hessian = jacobian.hessian + size * (
        2 * np.outer(slope, slope) - residual_gram[:3, :3] / squares
    )
    return value, *problem.restriction.chain(free, gradient, hessian), jacobian


def _search(
    problem: FlowProblem,
    residual_gram: FloatArray,
    restricted: KroneckerSubset,
    settings: FlowSettings,
) -> tuple[Optimum, KroneckerSubset, float]:
    """The maximum, the filter that was accurate enough for it, and its simulation error."""

    def climb(logdet: Callable[[FloatArray], LogDeterminant], start: FloatArray) -> Optimum:
        objective = partial(concentrated_loglik, problem, residual_gram, logdet)
        return maximize(objective, start, tol=settings.tol, max_iter=settings.max_iter)

    zero = np.zeros(len(problem.restriction.free))
    start = zero if settings.start is None else settings.start
    try:
        if restricted.route != "spectral" or problem.size > _SMALL:
            start = climb(restricted.approximate_logdet, start).x
        optimum = climb(continued_logdet(restricted, settings.tol), start)
    except ParameterSpaceError:
        optimum = climb(restricted.logdet, zero)

    for refinement in range(MAX_REFINEMENTS + 1):
        score_errors = problem.restriction.jacobian(optimum.x).T * optimum.state.gradient_error
        error = relative_error(-optimum.hessian, score_errors)
        if error <= GOAL or refinement == MAX_REFINEMENTS:
            break
        restricted = restricted.refined()
        optimum = climb(restricted.logdet, optimum.x)
    return optimum, restricted, error

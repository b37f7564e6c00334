"""Refits to responses drawn from the model: the two bootstraps of section 5.1."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf

from spcore._typing import FloatArray
from spcore.exceptions import (
    ApproximationWarning,
    ConvergenceError,
    ConvergenceWarning,
    FactorizationError,
    ParameterSpaceError,
)
from spcore.inference import Covariance, Draws, Notice, Optimum, maximize, warn
from spcore.inference.pairwise import LatentFilters
from spcore.inference.pairwise.diagnostics import separating_direction
from spcore.inference.pairwise.options import DrawOptions
from spcore.probit.interpolation import InterpolatedMoments
from spcore.probit.likelihood import OUTCOMES, PairLikelihood, outcome_table

# Within _NEAR standard errors of the maximum, one more Newton step lands within about its square,
# and needs no evaluation to confirm it. A refit on a bound or near separation goes on to _TOL.
_NEAR = 0.03
_TOL = 1e-5
_AMPLE_INFORMATION = 0.01
_SHORT_STEP = 0.05
_MAX_ITER = 100
# The likelihood flattens towards separation and the edges, and a long step would be stranded there.
_MAX_STEP = 2.0
_INTERPOLATION_GOAL = 1e-3


@dataclass(frozen=True, eq=False)
class BootstrapCovariance(Covariance):
    """A covariance with the successful `refits` behind it, and the number that `failed`."""

    refits: FloatArray | None = None
    failed: int = 0
    interpolation_error: float | None = None


@dataclass(frozen=True, eq=False)
class _LatentSampler:
    likelihood: PairLikelihood
    filters: LatentFilters
    mean: FloatArray

    def __call__(self, rng: np.random.Generator) -> FloatArray:
        return self.likelihood.signs((self.filters.draw(rng, self.mean) > 0).astype(float))


@dataclass(frozen=True, eq=False)
class _PairSampler:
    """Each pair from its own four probabilities, independently of the others."""

    cumulative: FloatArray

    def __call__(self, rng: np.random.Generator) -> FloatArray:
        outcomes = (rng.random(self.cumulative.shape[1]) > self.cumulative[:3]).sum(axis=0)
        return np.take(OUTCOMES.T, outcomes, axis=1)


@dataclass(frozen=True, eq=False)
class Refitter:
    """Newton's method on (γ, t) from `start`, with interpolated moments."""

    likelihood: PairLikelihood
    moments: InterpolatedMoments
    start: FloatArray
    box: FloatArray

    @classmethod
    def around(cls, likelihood: PairLikelihood, theta: FloatArray) -> "Refitter":
        k = likelihood.k
        moments = InterpolatedMoments(likelihood, theta[k:])
        t = moments.to_t(theta[k:])
        gamma = np.linalg.solve(moments.to_beta(t)[0], theta[:k])
        box = np.hstack([np.tile([[-np.inf], [np.inf]], k), moments.to_t(likelihood.field.box)])
        return cls(likelihood, moments, np.append(gamma, t), box)

    def __call__(self, signs: FloatArray) -> tuple[FloatArray, float]:
        """The estimate, and the error of the interpolation there."""
        k = self.likelihood.k

        def objective(theta: FloatArray) -> tuple[Any, ...]:
            moments = self.moments(theta[k:])
            at = self.likelihood.evaluate(moments, theta[:k], signs)
            if not np.isfinite(at.value + at.gradient.sum()):
                raise ParameterSpaceError("the interpolated correlations leave (−1, 1)")
            return at.value, at.gradient, at.hessian, moments

        lower, upper = self.box
        search = partial(
            maximize, objective, lower=lower, upper=upper, max_iter=_MAX_ITER, max_step=_MAX_STEP
        )
        best = search(self.start, tol=_NEAR)
        theta = self._last_step(best)
        if theta is None:
            theta = self._checked(search(best.x, tol=_TOL))
        to_beta, error = self.moments.to_beta(theta[k:])
        return np.append(to_beta @ theta[:k], self.moments.to_delta(theta[k:])), error

    def _last_step(self, near: Optimum) -> FloatArray | None:
        """Newton's next point, if the likelihood is well curved and the point is interior."""
        k, units = self.likelihood.k, self.likelihood.field.n
        _, step, indefinite = dposv(-near.hessian, near.gradient)
        _, flat = dpotrf(-near.hessian[:k, :k] - _AMPLE_INFORMATION * units * np.eye(k))
        if not near.converged or indefinite or flat or np.abs(step).max() > _SHORT_STEP:
            return None
        theta = near.x + step
        return theta if (self.box[0] < theta).all() and (theta < self.box[1]).all() else None

    @staticmethod
    def _checked(best: Optimum) -> FloatArray:
        if separating_direction(best.state, best.hessian, best.x).any():
            raise ConvergenceError("the regressors separate the simulated response")
        if not best.converged:
            raise ConvergenceError("the refit did not converge")
        if best.at_bound.any():
            warn([Notice("boundary", "A refit ended on the edge of the parameter space.", None)])
        return best.x


@dataclass(frozen=True, eq=False)
class _RefitTask:
    sampler: _LatentSampler | _PairSampler
    refitter: Refitter

    def __call__(self, rng: np.random.Generator) -> FloatArray:
        return np.append(*self.refitter(self.sampler(rng)))


def bootstrap(
    likelihood: PairLikelihood, theta: FloatArray, simulation: DrawOptions, *, latent: bool
) -> tuple[Draws, float]:
    """The user's parameters refitted to draws at θ, and the worst interpolation error."""
    beta, delta = theta[: likelihood.k], theta[likelihood.k :]
    sampler: _LatentSampler | _PairSampler
    if latent:
        filters = likelihood.field.filters(delta)
        sampler = _LatentSampler(likelihood, filters, filters.mean(likelihood.x @ beta))
    else:
        probabilities, _ = outcome_table(likelihood.moments(delta).arguments(beta)[0])
        sampler = _PairSampler(probabilities.cumsum(axis=0))
    task = _RefitTask(sampler, Refitter.around(likelihood, theta))
    runs = simulation.run(task, simulation.draws, "Refits")
    estimates, errors = runs.values[:, :-1], runs.values[:, -1]
    return replace(runs, values=estimates @ likelihood.to_user.T), float(errors.max())


def bootstrap_covariance(
    likelihood: PairLikelihood, theta: FloatArray, simulation: DrawOptions, *, latent: bool
) -> Covariance:
    """The covariance of the refits, or NaN and a notice if too few succeed."""
    try:
        runs, error = bootstrap(likelihood, theta, simulation, latent=latent)
        matrix = runs.cov()
    except (ConvergenceError, FactorizationError) as failure:
        return no_bootstrap(len(theta), str(failure))
    notices = list(runs.notices)
    if edge := runs.flags.get("boundary"):
        message = f"{edge} of {len(runs)} refits ended on the boundary of the parameter space."
        notices.append(Notice("boundary_draws", message, None))
    if error > _INTERPOLATION_GOAL:
        message = f"The refits interpolate the model with a relative error of about {error:.1g}."
        notices.append(Notice("approximation", message, ApproximationWarning))
    # A variance is a mean of squares, and a standard error has half its relative error.
    squares = (runs.values - runs.values.mean(axis=0)) ** 2
    scatter = (squares.std(axis=0) / np.maximum(squares.mean(axis=0), np.finfo(float).tiny)).max()
    return BootstrapCovariance(
        matrix,
        tuple(notices),
        simulation_error=float(scatter / (2 * np.sqrt(len(runs)))),
        refits=runs.values,
        failed=runs.failed,
        interpolation_error=error,
    )


def no_bootstrap(size: int, reason: str) -> Covariance:
    """NaN for `size` parameters, with a notice that gives the reason."""
    message = f"The bootstrap gave no standard errors. {reason}"
    notice = Notice("failed_draws", message, ConvergenceWarning)
    return Covariance(np.full((size, size), np.nan), (notice,))

"""One fit from start to finish: the search, the covariance and the notices."""

from dataclasses import dataclass

import numpy as np

from spcore._typing import FloatArray
from spcore.inference import Covariance, Notice, covariance_of, rival_notices
from spcore.probit import diagnostics
from spcore.probit.bootstrap import bootstrap_covariance, no_bootstrap
from spcore.probit.problem import ProbitOptions, ProbitProblem
from spcore.probit.scores import PairwiseEquations
from spcore.probit.search import find_peaks, fit_beta

COV_TYPES = ("sandwich", "conley", "pair_bootstrap", "latent_bootstrap")


@dataclass(frozen=True, eq=False)
class ProbitFit:
    """What `estimate` found, for the regressors as the caller gave them."""

    estimates: FloatArray
    covariance: Covariance
    loglik: float
    converged: bool
    iterations: int
    notices: tuple[Notice, ...]


def estimate(problem: ProbitProblem, options: ProbitOptions) -> ProbitFit:
    """Climb from the ordinary probit's β to the highest peak, and note whatever is doubtful."""
    likelihood, signs, k = problem.likelihood, problem.signs, problem.likelihood.k
    independent = likelihood.independent_moments()
    ordinary = fit_beta(likelihood, independent, signs, np.zeros(k))
    runaway = diagnostics.separating_direction(independent, ordinary.hessian, ordinary.x)
    peaks = find_peaks(
        likelihood,
        signs,
        ordinary.x - runaway,
        options.starts,
        grid=options.grid,
        tol=options.tol,
        max_iter=options.max_iter,
        progress=options.simulation.progress,
    )
    best, point = peaks[0], peaks[0].state
    if not runaway.any():
        hessian = point.evaluation.hessian
        runaway = diagnostics.separating_direction(point.moments, hessian, point.beta)

    names, estimates = options.names, likelihood.to_user @ point.theta
    equations = PairwiseEquations(names, likelihood, point, options.simulation)
    covariance = _covariance(equations, options, separated=bool(runaway.any()))
    notices = [
        *diagnostics.separation_notices(likelihood.to_user[:k, :k] @ runaway, problem.x, names),
        *best.notices,
        *diagnostics.boundary_notices(best, problem.field, names[k:]),
    ]
    if diagnostics.has_same_weights(problem.field):
        # This check needs a covariance even where the caller does not.
        gauge = covariance_of(equations, "sandwich") if options.cov_type == "none" else covariance
        notices += diagnostics.same_weights_notices(problem.x, estimates, gauge.matrix)
    notices += [*rival_notices(peaks, names[k:]), *covariance.notices]
    return ProbitFit(
        estimates, covariance, best.value, best.converged, best.iterations, tuple(notices)
    )


def _covariance(
    equations: PairwiseEquations, options: ProbitOptions, separated: bool
) -> Covariance:
    if not options.cov_type.endswith("bootstrap"):
        return covariance_of(
            equations, options.cov_type, coords=options.coords, cutoff=options.cutoff
        )
    if separated:
        return no_bootstrap(len(options.names), "Its draws would be separated too.")
    latent = options.cov_type == "latent_bootstrap"
    return bootstrap_covariance(
        equations.likelihood, equations.point.theta, options.simulation, latent=latent
    )

"""The four estimators behind one door."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from spcore._threads import serial_blas
from spcore._typing import FloatArray
from spcore.exceptions import BoundaryWarning, IdentificationWarning
from spcore.inference import Covariance, Notice, covariance_of
from spcore.inference.covariance import sandwich_of
from spcore.inference.instruments import weak_instrument_notices
from spcore.inference.probing import Simulation, error_share, probe_notices, with_enough_probes
from spcore.linalg.sparse.filter import require_fit_memory
from spcore.sarar.assumptions import dependence_notices, variance_notices
from spcore.sarar.binding import condition_number
from spcore.sarar.indirect import fit_indirect
from spcore.sarar.maximum_likelihood import fit_ml
from spcore.sarar.moments import fit_gmm
from spcore.sarar.problem import SARARProblem, filtered
from spcore.sarar.records import SARAREstimate, SARARFit, SearchOptions
from spcore.sarar.scores import LikelihoodEquations, RootEquations
from spcore.sarar.two_stage import Filtered, fit_gs2sls, instrument_strength, instruments

_ILL_CONDITIONED = 1e6
_FEW_LINKS = 100_000


class Method(NamedTuple):
    """An estimator, with its covariances (the default first) and its default tolerance."""

    title: str
    fit: Callable[[SARARProblem, SearchOptions], SARAREstimate]
    cov_types: tuple[str, ...]
    tol: float


METHODS = {
    "ii": Method("indirect inference", fit_indirect, ("robust",), 1e-9),
    "ml": Method("maximum likelihood", fit_ml, ("expected", "observed", "sandwich"), 1e-7),
    "gs2sls": Method("generalised spatial 2SLS", fit_gs2sls, ("robust",), 1e-8),
    "gmm": Method("best robust GMM", fit_gmm, ("robust",), 1e-8),
}


def cov_types(problem: SARARProblem, method: str) -> tuple[tuple[str, ...], dict[str, str]]:
    """The covariances that a fit offers, the default first, and other spellings of them."""
    offered, aliases = METHODS[method].cov_types, {}
    if method == "ml" and problem.rank:
        # Adjusted scores are not those of a likelihood, so they always need a sandwich.
        offered, aliases = ("normal", "sandwich"), {"expected": "normal", "observed": "normal"}
    if not (problem.p or problem.q or (problem.instruments and method == "gmm")):
        offered += ("classical",)
    return (*offered, "cluster", "hac"), aliases


def estimate(
    problem: SARARProblem, method: str, options: SearchOptions, simulation: Simulation
) -> tuple[SARARProblem, SARARFit]:
    """The fit, and the problem with the filters that it ended on."""

    def run(choice: Simulation) -> tuple[SARARProblem, SARARFit]:
        chosen = problem.under(choice)
        return chosen, _estimate(chosen, method, options)

    return with_enough_probes(
        run, lambda found: found[1].converged * found[1].simulation_error, simulation
    )


def _estimate(problem: SARARProblem, method: str, options: SearchOptions) -> SARARFit:
    """Run an estimator, find its covariance, and note whatever makes either doubtful."""
    expansion = psi = effects = None
    size = problem.k + problem.p
    if method in ("ml", "ii") and not problem.is_small:
        require_fit_memory(problem.unweighted.filters, f"a fit to {problem.n:,} units")
    # The work on full weights is BLAS's own.
    full = any(w.nnz > max(problem.n**2 / 2, _FEW_LINKS) for w in problem.lag + problem.error)
    with nullcontext() if full else serial_blas():
        found = METHODS[method].fit(problem, options)
        covariance = _covariance(problem, found, options)
        if options.cov_type != "none":
            expansion = found.equations.expansion(covariance.matrix, options.cov_type)
            if method == "ii" and isinstance(found.equations, RootEquations):
                psi = found.equations.psi
        strength = instrument_strength(problem, options, covariance.df)
        values = found.values[: size + problem.q]
        rho = values[size:]
        if problem.effects:
            errors = filtered(problem.error, rho, problem.errors(values))
            effects = problem.effects.at(rho).projection.coefficients(errors)
        draws, error, loglik_noise = _simulated(problem, method, found, options, covariance)
        notices = found.notices + covariance.notices + probe_notices(error, draws)
        if method == "ml" and (problem.p or problem.q or not options.dependence):
            notices += variance_notices(problem, problem.innovations(values), rho, options.names)
    if all(notice.flag != "weak_identification" for notice in notices):
        notices += _conditioning_notices(problem, psi)
    if strength is not None:
        # GMM's quadratic moments identify a lag without instruments.
        count = len(strength) - (problem.p if method == "gmm" else 0)
        notices += weak_instrument_notices(strength.iloc[:count])
    if options.dependence:
        notices += dependence_notices(problem, method, METHODS[method].title, options.dependence)
    return SARARFit(
        values=found.values,
        covariance=covariance,
        converged=found.converged,
        notices=notices + _edge_notices(problem, values[problem.k :]),
        loglik=found.loglik,
        solutions=found.solutions,
        overidentification=found.overidentification,
        expansion=expansion,
        jacobian=psi,
        first_stage=strength,
        effects=effects,
        options=options,
        draws=draws,
        simulation_error=error,
        loglik_noise=loglik_noise,
    )


def _simulated(
    problem: SARARProblem,
    method: str,
    found: SARAREstimate,
    options: SearchOptions,
    covariance: Covariance,
) -> tuple[int, float, FloatArray | float]:
    """The number of probes, their error in the estimates, and their noise in the likelihood.

    The error is measured by the default covariance, so that no cov_type changes the estimates.
    """
    equations = found.equations
    if method == "gs2sls" or not problem.draws or (noise := equations.noise()) is None:
        return 0, 0.0, 0.0
    if options.cov_type != (default := cov_types(problem, method)[0][0]):
        covariance = covariance_of(equations, default)
    error = error_share(equations.jacobian(), noise, covariance.matrix)
    if isinstance(equations, LikelihoodEquations):
        return problem.draws, error, equations.loglik_noise()
    return problem.draws, error, 0.0


def _covariance(problem: SARARProblem, found: SARAREstimate, options: SearchOptions) -> Covariance:
    if options.dependence:
        terms, effects = found.equations.terms(), problem.rank - options.uncounted
        if options.small_sample and options.leverage:
            variance = terms.jackknifed_variance(options.dependence, effects)
        else:
            fitted = problem.k + problem.p + problem.q + effects
            variance = terms.variance(options.dependence, fitted)
        return sandwich_of(found.equations, variance)
    if options.cov_type != "classical":
        return covariance_of(found.equations, options.cov_type)
    k, free = problem.k, problem.n - problem.rank
    v = problem.innovations(found.values[:k])
    influence = Filtered.at(problem, instruments(problem), np.empty(0)).influence
    df = free - k if options.small_sample else None
    # Maximum likelihood has σ² in the last place.
    matrix = np.diag(np.full(found.values.size, 2 * (v @ v) ** 2 / free**3))
    matrix[:k, :k] = influence.T @ influence * (v @ v) / (df or free)
    return Covariance(matrix, df=df)


def _conditioning_notices(problem: SARARProblem, psi: FloatArray | None) -> tuple[Notice, ...]:
    condition = condition_number(psi, problem) if psi is not None and psi.size else 1.0
    if condition <= _ILL_CONDITIONED:
        return ()
    message = f"The Jacobian of the binding functions has condition number {condition:.3g}."
    return (Notice("weak_identification", message, IdentificationWarning),)


def _edge_notices(problem: SARARProblem, gamma: FloatArray) -> tuple[Notice, ...]:
    if problem.contains(1.001 * gamma):
        return ()
    if problem.contains(gamma):
        message = (
            "The spatial coefficients are within 0.1% of the edge of their parameter space, "
            "where the standard errors do not hold."
        )
    else:
        message = (
            "The spatial coefficients lie outside their parameter space, so the fit has no "
            "impacts or reduced form. The instruments may be weak."
        )
    return (Notice("boundary", message, BoundaryWarning),)

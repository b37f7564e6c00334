"""The four estimators behind one door."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spcore._threads import serial_blas
from spcore._typing import FloatArray
from spcore.exceptions import BoundaryWarning, IdentificationWarning
from spcore.inference import Covariance, Notice, covariance_of
from spcore.inference.covariance import sandwich_of
from spcore.inference.instruments import weak_instrument_notices
from spcore.sarar.assumptions import dependence_notices, variance_notices
from spcore.sarar.binding import condition_number
from spcore.sarar.indirect import fit_indirect
from spcore.sarar.maximum_likelihood import fit_ml
from spcore.sarar.moments import fit_gmm
from spcore.sarar.problem import SARARProblem, filtered
from spcore.sarar.records import SARAREstimate, SARARFit, SearchOptions
from spcore.sarar.scores import RootEquations
from spcore.sarar.two_stage import Filtered, fit_gs2sls, instrument_strength, instruments

_ILL_CONDITIONED = 1e6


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


def estimate(problem: SARARProblem, method: str, options: SearchOptions) -> SARARFit:
    """Run an estimator, find its covariance, and note whatever makes either doubtful."""
    expansion = psi = effects = None
    size = problem.k + problem.p
    with serial_blas():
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
        notices = found.notices + covariance.notices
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
    )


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

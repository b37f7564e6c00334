"""The four estimators behind one door."""

from collections.abc import Callable
from typing import NamedTuple

from spcore._threads import serial_blas
from spcore._typing import FloatArray
from spcore.exceptions import BoundaryWarning, IdentificationWarning
from spcore.inference import Notice, covariance_of
from spcore.sarar.binding import condition_number
from spcore.sarar.indirect import fit_indirect
from spcore.sarar.maximum_likelihood import fit_ml
from spcore.sarar.moments import fit_gmm, fit_gs2sls
from spcore.sarar.problem import SARARProblem
from spcore.sarar.records import SARAREstimate, SARARFit, SearchOptions
from spcore.sarar.scores import BindingEquations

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


def estimate(problem: SARARProblem, method: str, options: SearchOptions) -> SARARFit:
    """Run an estimator, find its covariance, and note whatever makes either doubtful."""
    expansion = psi = None
    with serial_blas():
        found = METHODS[method].fit(problem, options)
        covariance = covariance_of(found.equations, options.cov_type)
        if options.cov_type != "none":
            expansion = found.equations.expansion(covariance.matrix, options.cov_type)
            psi = found.equations.psi if isinstance(found.equations, BindingEquations) else None
    trouble = covariance.notices or _conditioning_notices(problem, psi)
    gamma = found.values[problem.k : problem.k + problem.p + problem.q]
    return SARARFit(
        values=found.values,
        covariance=covariance.matrix,
        converged=found.converged,
        notices=found.notices + trouble + _edge_notices(problem, gamma),
        loglik=found.loglik,
        solutions=found.solutions,
        overidentification=found.overidentification,
        expansion=expansion,
        jacobian=psi,
    )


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

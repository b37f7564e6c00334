"""The four estimators behind one door."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from spcore._threads import serial_blas
from spcore._typing import FloatArray
from spcore.exceptions import BoundaryWarning
from spcore.inference import Notice
from spcore.sarar.indirect import fit_indirect
from spcore.sarar.maximum_likelihood import fit_ml
from spcore.sarar.moments import fit_gmm, fit_gs2sls
from spcore.sarar.problem import Problem
from spcore.sarar.records import Estimate, Options


class Method(NamedTuple):
    """An estimator, with its covariances (the default first) and its default tolerance."""

    title: str
    fit: Callable[[Problem, Options], Estimate]
    cov_types: tuple[str, ...]
    tol: float


METHODS = {
    "ii": Method("indirect inference", fit_indirect, ("robust",), 1e-9),
    "ml": Method("maximum likelihood", fit_ml, ("expected", "observed", "sandwich"), 1e-7),
    "gs2sls": Method("generalised spatial 2SLS", fit_gs2sls, ("robust",), 1e-8),
    "gmm": Method("best robust GMM", fit_gmm, ("robust",), 1e-8),
}


def estimate(problem: Problem, method: str, options: Options) -> Estimate:
    """Run an estimator, and note if it ends at or beyond the edge of the parameter space."""
    with serial_blas():
        found = METHODS[method].fit(problem, options)
    if options.cov_type == "none":
        found = replace(found, covariance=None, expansion=None)
    gamma = found.values[problem.k : problem.k + problem.p + problem.q]
    edge = _edge_notices(problem, gamma)
    return replace(found, notices=found.notices + edge) if edge else found


def _edge_notices(problem: Problem, gamma: FloatArray) -> tuple[Notice, ...]:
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

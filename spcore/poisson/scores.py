"""The pseudo-likelihood's equations for a cross-section, and the options of their variance."""

from spcore._typing import FloatArray
from spcore.inference import Clusters, ErrorDependence
from spcore.inference.exponential.scores import PseudoEquations, PseudoErrors
from spcore.poisson.problem import PoissonProblem


def error_options(
    problem: PoissonProblem, cov_type: str, dependence: ErrorDependence | None, small_sample: bool
) -> PseudoErrors:
    """Effects that lie within clusters take nothing from the clusters' sums of scores."""
    nested = False
    if problem.dummies is not None and isinstance(dependence, Clusters):
        nested = all(dependence.nests(one.codes) for one in problem.dummies.absorbed.sets)
    return PseudoErrors(cov_type, dependence, small_sample, nested)


def equations_at(
    problem: PoissonProblem, params: FloatArray, effects: FloatArray, options: PseudoErrors
) -> PseudoEquations:
    """The equations at a fit."""
    return PseudoEquations(problem, params, problem.index(params, effects), options)

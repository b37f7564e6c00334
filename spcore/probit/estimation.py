"""The probit's fit, with the bootstraps that it adds to the sandwiches."""

from typing import Any

from spcore.inference import Covariance
from spcore.inference.pairwise.estimation import SANDWICHES, PairwiseFit, fit_pairs, pair_covariance
from spcore.inference.pairwise.options import PairOptions
from spcore.inference.pairwise.scores import PairScores
from spcore.probit.bootstrap import bootstrap_covariance, no_bootstrap
from spcore.probit.problem import ProbitProblem
from spcore.probit.scores import PairwiseEquations

COV_TYPES = (*SANDWICHES, "pair_bootstrap", "latent_bootstrap")


def estimate(problem: ProbitProblem, options: PairOptions) -> PairwiseFit:
    """The highest peak of the pairwise likelihood, with its covariance."""
    return fit_pairs(
        problem.likelihood, problem.signs, problem.x, PairwiseEquations, options, _covariance
    )


def _covariance(equations: PairScores[Any], options: PairOptions, separated: bool) -> Covariance:
    if not options.cov_type.endswith("bootstrap"):
        return pair_covariance(equations, options)
    if separated:
        return no_bootstrap(len(options.names), "Its draws would be separated too.")
    latent = options.cov_type == "latent_bootstrap"
    return bootstrap_covariance(
        equations.likelihood, equations.point.theta, options.simulation, latent=latent
    )

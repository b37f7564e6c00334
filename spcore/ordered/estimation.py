"""The ordered probit's fit."""

from dataclasses import replace
from functools import partial

import numpy as np

from spcore.inference import Notice
from spcore.inference.pairwise.estimation import PairwiseFit, fit_pairs
from spcore.inference.pairwise.options import PairOptions
from spcore.inference.pairwise.specification import checked_covariance
from spcore.ordered.problem import OrderedProblem
from spcore.ordered.scores import GradeScores

_NO_INTERCEPT = (
    "The model has no intercept, and its first cut is held at 0 all the same. That restricts the "
    "share of the lowest grade; add an intercept unless you mean it."
)


def estimate(problem: OrderedProblem, options: PairOptions) -> PairwiseFit:
    """The highest peak of the pairwise likelihood, with its covariance."""
    likelihood, covariance = problem.likelihood, partial(checked_covariance, problem.x)
    fit = fit_pairs(likelihood, problem.response, problem.x, GradeScores, options, covariance)
    # Orthonormal columns span a constant if their means have length one.
    if np.linalg.norm(likelihood.x.mean(axis=0)) > 1 - 1e-9:
        return fit
    return replace(fit, notices=(*fit.notices, Notice("no_intercept", _NO_INTERCEPT, None)))

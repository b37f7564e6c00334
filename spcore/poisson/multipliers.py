"""Effects on the mean count, and on its logarithm."""

from dataclasses import replace

import numpy as np

from spcore._data import Change
from spcore._typing import FloatArray
from spcore.inference import UNIT_EFFECTS, EffectRequest, LinearMultipliers, Multipliers
from spcore.inference.exponential.effects import LogLink, averaged, log_means
from spcore.inference.exponential.scores import PseudoEquations
from spcore.inference.exponential.search import index_slopes
from spcore.inference.impacts import Effect, Groups
from spcore.inference.latent import LatentMultipliers
from spcore.inference.multipliers import InverseFilter, inverse_filter
from spcore.poisson.problem import PoissonProblem


def log_multipliers(
    problem: PoissonProblem, params: FloatArray, request: EffectRequest
) -> Multipliers:
    """The effects on log E y, which is linear in the regressors."""
    inverse, design = _inverse(problem, params, request), problem.inputs.design
    return LinearMultipliers(inverse, design, params, request.groups, request.kinds)


def mean_multipliers(
    problem: PoissonProblem, params: FloatArray, equations: PseudoEquations, request: EffectRequest
) -> Multipliers:
    """The effects on E y, with the exposure and any absorbed effects held."""
    design, lags = problem.inputs.design, params[problem.k :]
    own = problem.filter(lags).solve((design.x @ params[: problem.k])[None])[0]
    link = LogLink(log_means(equations) - np.vstack([own, index_slopes(problem, lags, own)]).T)
    x = design.x
    if request.x is not None:
        x = design.with_lags(request.x, problem.inputs.matrices.durbin)
    inverse = _inverse(problem, params, request)
    multipliers = LatentMultipliers(inverse, link, design, x, params, request.groups, request.kinds)
    if problem.dummies is None or request.kinds == UNIT_EFFECTS:
        return multipliers
    by_row = replace(multipliers, groups=Groups(np.arange(len(x)), problem.inputs.rows.index))

    def effect(change: Change) -> Effect:
        found = by_row(change)
        rows = np.concatenate([found.values[..., None], found.gradient], axis=-1).swapaxes(0, 1)
        return averaged(change.label, found.kinds, rows, request.groups, equations)

    return effect


def _inverse(problem: PoissonProblem, params: FloatArray, request: EffectRequest) -> InverseFilter:
    lags, durbin = np.arange(problem.k, len(params)), problem.inputs.matrices.durbin
    n = len(problem.y)
    return inverse_filter(problem.engine, n, durbin, params, lags, slopes=request.slopes)

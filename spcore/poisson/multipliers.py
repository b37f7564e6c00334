"""Effects on the mean count, and on its logarithm."""

from collections.abc import Callable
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
from spcore.inference.multipliers import InverseFilter
from spcore.inference.probing import filter_multipliers
from spcore.poisson.problem import PoissonProblem


def log_multipliers(
    problem: PoissonProblem, params: FloatArray, covariance: FloatArray, request: EffectRequest
) -> Multipliers:
    """The effects on log E y, which is linear in the regressors."""
    design = problem.inputs.design

    def build(inverse: InverseFilter) -> Multipliers:
        return LinearMultipliers(inverse, design, params, request.groups, request.kinds)

    return _multipliers(build, problem, params, covariance, request)


def mean_multipliers(
    problem: PoissonProblem,
    params: FloatArray,
    covariance: FloatArray,
    equations: PseudoEquations,
    request: EffectRequest,
) -> Multipliers:
    """The effects on E y, with the exposure and any absorbed effects held."""
    design, lags = problem.inputs.design, params[problem.k :]
    own = problem.filter(lags).solve((design.x @ params[: problem.k])[None])[0]
    link = LogLink(log_means(equations) - np.vstack([own, index_slopes(problem, lags, own)]).T)
    x = design.x
    if request.x is not None:
        x = design.with_lags(request.x, problem.inputs.matrices.durbin)

    def build(inverse: InverseFilter) -> Multipliers:
        groups, kinds = request.groups, request.kinds
        multipliers = LatentMultipliers(inverse, link, design, x, params, groups, kinds)
        if problem.dummies is None or kinds == UNIT_EFFECTS:
            return multipliers
        by_row = replace(multipliers, groups=Groups(np.arange(len(x)), problem.inputs.rows.index))

        def effect(change: Change) -> Effect:
            found = by_row(change)
            rows = np.concatenate([found.values[..., None], found.gradient], axis=-1).swapaxes(0, 1)
            return averaged(change.label, found.kinds, rows, groups, equations)

        return effect

    return _multipliers(build, problem, params, covariance, request)


def _multipliers(
    build: Callable[[InverseFilter], Multipliers],
    problem: PoissonProblem,
    params: FloatArray,
    covariance: FloatArray,
    request: EffectRequest,
) -> Multipliers:
    lags, durbin = np.arange(problem.k, len(params)), problem.inputs.matrices.durbin
    n = len(problem.y)
    return filter_multipliers(build, problem.engine, n, durbin, params, lags, covariance, request)

"""The filters through which changes act: S⁻¹ for the regressors, and (RS)⁻¹ for the innovation."""

import numpy as np

from spcore._data import CrossSection
from spcore._typing import FloatArray
from spcore.inference import EffectRequest, LinearMultipliers, Multipliers, inverse_filter
from spcore.inference.impacts import Effect
from spcore.inference.multipliers import InverseFilter, SparseInverse, averaged_response
from spcore.inference.probing import filter_multipliers
from spcore.sarar.operators import SparseOperators
from spcore.sarar.problem import SARARProblem


def regressor_multipliers(
    inputs: CrossSection,
    problem: SARARProblem,
    estimates: FloatArray,
    covariance: FloatArray,
    request: EffectRequest,
) -> Multipliers:
    """The effects on S⁻¹Xβ."""
    return filter_multipliers(
        lambda z: LinearMultipliers(z, inputs.design, estimates, request.groups, request.kinds),
        problem.lag_filter if problem.p else None,
        problem.n,
        inputs.matrices.durbin,
        estimates,
        problem.k + np.arange(problem.p),
        covariance,
        request,
    )


def innovation_effect(
    problem: SARARProblem, estimates: FloatArray, request: EffectRequest
) -> Effect:
    """The exact effect of a rise of one in v."""
    positions = problem.k + np.arange(problem.p + problem.q)
    inverse: InverseFilter
    if problem.p and problem.q:
        gamma, count = estimates[positions], positions.size if request.slopes else 0
        both = SparseOperators(problem, gamma, problem.factor(gamma))
        inverse = SparseInverse(both.product_factor, both.numerators[:count], (), positions[:count])
    else:
        filter = problem.filters[0] if positions.size else None
        inverse = inverse_filter(filter, problem.n, (), estimates, positions, slopes=request.slopes)
    found = averaged_response(inverse, 0, np.ones(problem.n), request.groups, request.kinds)
    return Effect("innovation", request.kinds, found[..., 0], found[..., 1:], inverse.lags)

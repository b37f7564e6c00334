"""The filters through which changes act: S⁻¹ for the regressors, and (RS)⁻¹ for the innovation."""

import numpy as np

from spcore._data import CrossSection
from spcore._typing import FloatArray
from spcore.inference import EffectRequest, LinearMultipliers, Multipliers, inverse_filter
from spcore.inference.impacts import Effect
from spcore.inference.multipliers import (
    IdentityInverse,
    InverseFilter,
    SparseInverse,
    averaged_response,
)
from spcore.sarar.operators import SparseOperators
from spcore.sarar.problem import SARARProblem


def regressor_multipliers(
    inputs: CrossSection, problem: SARARProblem, estimates: FloatArray, request: EffectRequest
) -> Multipliers:
    """The effects on S⁻¹Xβ."""
    inverse = inverse_filter(
        problem.lag_filter if problem.p else None,
        problem.n,
        inputs.matrices.durbin,
        estimates,
        problem.k + np.arange(problem.p),
        slopes=request.slopes,
    )
    return LinearMultipliers(inverse, inputs.design, estimates, request.groups, request.kinds)


def innovation_effect(
    problem: SARARProblem, estimates: FloatArray, request: EffectRequest
) -> Effect:
    """The effect of a rise of one in v."""
    positions = problem.k + np.arange(problem.p + problem.q)
    inverse: InverseFilter = IdentityInverse(problem.n, ())
    if positions.size:
        gamma, count = estimates[positions], positions.size if request.slopes else 0
        both = SparseOperators(problem, gamma, problem.factor(gamma))
        inverse = SparseInverse(both.product_factor, both.numerators[:count], (), positions[:count])
    found = averaged_response(inverse, 0, np.ones(problem.n), request.groups, request.kinds)
    return Effect("innovation", request.kinds, found[..., 0], found[..., 1:], inverse.lags)

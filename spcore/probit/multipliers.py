"""Effects on the probabilities P(yᵢ = 1) = Φ(ηᵢ / sdᵢ), where η = A⁻¹Xβ: equation (20)."""

from spcore._data import CrossSection
from spcore._typing import FloatArray
from spcore.inference import EffectRequest, Multipliers
from spcore.inference.pairwise.multipliers import (
    NormalLink,
    lag_inverse,
    link_multipliers,
    reciprocal,
)
from spcore.probit.problem import ProbitProblem


def probability_multipliers(
    inputs: CrossSection, problem: ProbitProblem, estimates: FloatArray, request: EffectRequest
) -> Multipliers:
    """The effects on P(y = 1)."""
    link = NormalLink(reciprocal(problem.latent_sd(estimates, slopes=request.slopes)))
    inverse = lag_inverse(inputs, problem.field, estimates, request.slopes)
    return link_multipliers(inputs, inverse, link, estimates, request)

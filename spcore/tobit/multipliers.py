"""Effects on the mean of a censored response, where that has a closed form."""

from dataclasses import dataclass

import numpy as np

from spcore._data import CrossSection
from spcore._typing import FloatArray
from spcore.inference import EffectRequest, LinearMultipliers, Multipliers
from spcore.inference.latent import Link, product
from spcore.inference.pairwise.multipliers import (
    NormalLink,
    density,
    lag_inverse,
    link_multipliers,
    reciprocal,
)
from spcore.tobit.problem import TobitProblem


@dataclass(frozen=True, eq=False)
class CensoredLink(Link):
    """E y less the limit: s (z Φ(z) + φ(z)), where s = ±sd and Φ(z) is the link `uncensored`."""

    uncensored: NormalLink
    spread: FloatArray

    def mean(self, index: FloatArray) -> FloatArray:
        z, probability = self.uncensored.standardized(index), self.slope(index)[:, :1]
        excess = probability * z
        excess[:, 0] += density(z[:, 0])
        return product(excess, self.spread)

    def slope(self, index: FloatArray) -> FloatArray:
        return self.uncensored.mean(index)


def latent_multipliers(
    inputs: CrossSection, problem: TobitProblem, estimates: FloatArray, request: EffectRequest
) -> Multipliers:
    """The latent form's effects on E y."""
    spread = (
        problem.sign * np.sqrt(estimates[-1]) * problem.latent_sd(estimates, slopes=request.slopes)
    )
    spread[:, -1] = spread[:, 0] / (2 * estimates[-1])
    limit = np.append(problem.limit, np.zeros(len(estimates)))
    link = CensoredLink(NormalLink(reciprocal(spread), limit), spread)
    inverse = lag_inverse(inputs, problem.field, estimates, request.slopes)
    return link_multipliers(inputs, inverse, link, estimates, request)


def linear_multipliers(
    inputs: CrossSection, problem: TobitProblem, estimates: FloatArray, request: EffectRequest
) -> Multipliers:
    """The effects on (I − λW)⁻¹Xβ, which is the mean if nothing is censored."""
    inverse = lag_inverse(inputs, problem.field, estimates, request.slopes)
    return LinearMultipliers(inverse, inputs.design, estimates, request.groups, request.kinds)

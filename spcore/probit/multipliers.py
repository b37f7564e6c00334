"""Effects on the probabilities P(yᵢ = 1) = Φ(ηᵢ / sdᵢ), where η = A⁻¹Xβ: equation (20)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from spcore._data import CrossSection
from spcore._typing import FloatArray
from spcore.inference import EffectRequest, Multipliers, inverse_filter
from spcore.inference.latent import LatentMultipliers, Link, product
from spcore.probit.problem import ProbitProblem


@dataclass(frozen=True, eq=False)
class ProbitLink(Link):
    """F(η) = Φ(z), where z = η × `scale` and `scale` is 1 / sd with slopes."""

    scale: FloatArray

    def mean(self, index: FloatArray) -> FloatArray:
        z = product(index, self.scale)
        probability = _density(z[:, :1]) * z
        probability[:, 0] = ndtr(z[:, 0])
        return probability

    def slope(self, index: FloatArray) -> FloatArray:
        z = product(index, self.scale)
        value = _density(z[:, :1])
        density = -z[:, :1] * value * z  # φ′(z) = −zφ(z)
        density[:, :1] = value
        return product(density, self.scale)


def _density(z: FloatArray) -> FloatArray:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def probability_multipliers(
    inputs: CrossSection, problem: ProbitProblem, estimates: FloatArray, request: EffectRequest
) -> Multipliers:
    """The effects on P(y = 1)."""
    field, design, durbin = problem.field, inputs.design, inputs.matrices.durbin
    beta, delta = problem.split(estimates)
    sd, *sd_slopes = field.spread(delta, slopes=request.slopes).sd
    scale = np.zeros((field.n, 1 + len(estimates)))
    scale[:, 0] = 1 / sd
    for column, slope in enumerate(sd_slopes, start=1 + len(beta)):
        scale[:, column] = -slope / sd**2
    lags = len(beta) + np.arange(len(inputs.matrices.lag))
    inverse = inverse_filter(field.lag, field.n, durbin, estimates, lags, slopes=request.slopes)
    x = design.x if request.x is None else design.with_lags(request.x, durbin)
    return LatentMultipliers(
        inverse, ProbitLink(scale), design, x, estimates, request.groups, request.kinds
    )

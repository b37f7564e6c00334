"""Effects on functions of the latent mean η = A⁻¹Xβ. Arrays are with slopes in every parameter."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from spcore._data import CrossSection
from spcore._typing import FloatArray
from spcore.inference import EffectRequest, Multipliers, inverse_filter
from spcore.inference.latent import LatentMultipliers, Link, product
from spcore.inference.multipliers import InverseFilter
from spcore.inference.pairwise.field import LatentField


@dataclass(frozen=True, eq=False)
class NormalLink(Link):
    """F(η) = Φ(z), where z = (η − `cut`) × `scale`."""

    scale: FloatArray
    cut: FloatArray | float = 0.0

    def standardized(self, index: FloatArray) -> FloatArray:
        """z."""
        return product(index - self.cut, self.scale)

    def mean(self, index: FloatArray) -> FloatArray:
        z = self.standardized(index)
        probability = density(z[:, :1]) * z
        probability[:, 0] = ndtr(z[:, 0])
        return probability

    def slope(self, index: FloatArray) -> FloatArray:
        z = self.standardized(index)
        value = density(z[:, :1])
        slopes = -z[:, :1] * value * z  # φ′(z) = −zφ(z)
        slopes[:, :1] = value
        return product(slopes, self.scale)


def density(z: FloatArray) -> FloatArray:
    """φ(z)."""
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def reciprocal(values: FloatArray) -> FloatArray:
    """1 / values."""
    return np.hstack([1 / values[:, :1], -values[:, 1:] / values[:, :1] ** 2])


def lag_inverse(
    inputs: CrossSection, field: LatentField, estimates: FloatArray, slopes: bool
) -> InverseFilter:
    """A⁻¹ with the Durbin matrices."""
    lags = len(inputs.design.names) + np.arange(len(inputs.matrices.lag))
    durbin = inputs.matrices.durbin
    return inverse_filter(field.lag, field.n, durbin, estimates, lags, slopes=slopes)


def requested_x(inputs: CrossSection, request: EffectRequest) -> FloatArray:
    """The regressors at which effects are wanted, with their Durbin columns."""
    design = inputs.design
    return design.x if request.x is None else design.with_lags(request.x, inputs.matrices.durbin)


def link_multipliers(
    inputs: CrossSection,
    inverse: InverseFilter,
    link: Link,
    estimates: FloatArray,
    request: EffectRequest,
) -> Multipliers:
    """The effects on `link`."""
    x = requested_x(inputs, request)
    return LatentMultipliers(
        inverse, link, inputs.design, x, estimates, request.groups, request.kinds
    )

"""The arrays and pairs of a spatial probit.

Equation numbers throughout this package are those of Billé and Leorato (2020).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spcore._typing import FloatArray, IntArray, Seed
from spcore.inference.pairwise import LatentField, Pairing
from spcore.probit.likelihood import PairLikelihood


@dataclass(frozen=True, eq=False)
class ProbitProblem:
    """Validated arrays in one row order. The parameters are θ = (β, δ), with δ as in the field."""

    y: FloatArray
    x: FloatArray
    pairing: Pairing

    @property
    def field(self) -> LatentField:
        return self.pairing.field

    @cached_property
    def likelihood(self) -> PairLikelihood:
        return PairLikelihood(self.pairing, self.x)

    @property
    def signs(self) -> FloatArray:
        """The response, as the likelihood takes it."""
        return self.likelihood.signs(self.y)

    def split(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """β and δ."""
        k = self.x.shape[1]
        return theta[:k], theta[k:]

    def loglik(self, theta: FloatArray) -> float:
        """The pairwise log-likelihood (8)."""
        return self.likelihood.loglik(theta, self.signs)

    def latent_mean(self, theta: FloatArray, x: FloatArray) -> FloatArray:
        """A⁻¹xβ."""
        beta, delta = self.split(theta)
        lag = self.field.lag_factor(delta)
        return x @ beta if lag is None else lag.solve(x @ beta)

    def index(self, theta: FloatArray, x: FloatArray) -> FloatArray:
        """z = A⁻¹xβ / sd, so that P(y = 1) = Φ(z): equation (3)."""
        return self.latent_mean(theta, x) / self.field.spread(self.split(theta)[1]).sd[0]

    def draw(self, theta: FloatArray, rng: Seed) -> IntArray:
        """y = 1(y* > 0), equation (2)."""
        beta, delta = self.split(theta)
        filters = self.field.filters(delta)
        latent = filters.draw(np.random.default_rng(rng), filters.mean(self.x @ beta))
        return (latent > 0).astype(np.int64)

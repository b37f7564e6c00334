"""The arrays and pairs of a spatial probit.

Equation numbers throughout this package are those of Billé and Leorato (2020).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spcore._typing import FloatArray, IntArray, Seed
from spcore.inference.pairwise.problem import LatentProblem
from spcore.inference.pairwise.search import profile_height
from spcore.probit.likelihood import PairLikelihood


@dataclass(frozen=True, eq=False)
class ProbitProblem(LatentProblem):
    """The parameters are θ = (β, δ)."""

    @cached_property
    def likelihood(self) -> PairLikelihood:
        return PairLikelihood(self.pairing, self.x)

    @property
    def signs(self) -> FloatArray:
        """The response, as the likelihood takes it."""
        return self.likelihood.signs(self.y)

    def loglik(self, theta: FloatArray) -> float:
        """The pairwise log-likelihood (8)."""
        return self.likelihood.loglik(theta, self.signs)

    def height(self, theta: FloatArray, axis: int, value: float) -> float:
        return profile_height(self.likelihood, self.signs, theta, axis, value)

    def index(self, theta: FloatArray, x: FloatArray) -> FloatArray:
        """z = A⁻¹xβ / sd, so that P(y = 1) = Φ(z): equation (3)."""
        return self.latent_mean(theta, x) / self.field.spread(self.split(theta)[1]).sd[0]

    def draw(self, theta: FloatArray, rng: Seed) -> IntArray:
        """y = 1(y* > 0), equation (2)."""
        return (self.draw_latent(theta, rng) > 0).astype(np.int64)

"""The arrays of a model whose response is a function of the latent field."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from spcore._typing import FloatArray, Seed
from spcore.inference.pairwise.field import LatentField
from spcore.inference.pairwise.pairs import Pairing


@dataclass(frozen=True, eq=False)
class LatentProblem(ABC):
    """Validated arrays in one row order. The parameters θ begin with β and the field's δ."""

    y: FloatArray
    x: FloatArray
    pairing: Pairing

    @property
    def field(self) -> LatentField:
        return self.pairing.field

    def split(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """β and δ."""
        k = self.x.shape[1]
        return theta[:k], theta[k : k + self.field.size]

    @abstractmethod
    def height(self, theta: FloatArray, axis: int, value: float) -> float:
        """The log-likelihood with δ[axis] = `value`, maximised over the rest from θ."""

    def latent_mean(self, theta: FloatArray, x: FloatArray) -> FloatArray:
        """A⁻¹xβ."""
        beta, delta = self.split(theta)
        lag = self.field.lag_factor(delta)
        return x @ beta if lag is None else lag.solve(x @ beta)

    def latent_sd(self, theta: FloatArray, *, slopes: bool = False) -> FloatArray:
        """Each unit's standard deviation under standard shocks, then columns of slopes in θ.

        Without `slopes` those columns are zero.
        """
        beta, delta = self.split(theta)
        sd = self.field.spread(delta, slopes=slopes).sd
        table = np.zeros((self.field.n, 1 + len(theta)))
        table[:, 0], table[:, 1 + len(beta) : len(beta) + len(sd)] = sd[0], sd[1:].T
        return table

    def draw_latent(self, theta: FloatArray, rng: Seed, sigma: float = 1.0) -> FloatArray:
        """y*, equation (2), with shocks of standard deviation `sigma`."""
        beta, delta = self.split(theta)
        filters = self.field.filters(delta)
        shocks = np.random.default_rng(rng).standard_normal(self.field.n)
        return filters.mean(self.x @ beta) + sigma * filters.noise(shocks)

"""The arrays and pairs of a spatial probit, and the options of one fit.

Equation numbers throughout this package are those of Billé and Leorato (2020).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spcore._typing import FloatArray, IntArray, Seed
from spcore.inference import Draws, monte_carlo
from spcore.inference.pairwise import LatentField, Pairing
from spcore.inference.resampling import Task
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
        likelihood = self.likelihood
        beta, delta = self.split(likelihood.from_user @ theta)
        return float(likelihood.evaluate(likelihood.moments(delta), beta, self.signs).value)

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


@dataclass(frozen=True, eq=False)
class DrawOptions:
    """How many `draws` to make, and how."""

    draws: int
    rng: Seed
    n_jobs: int
    progress: bool | None

    def run(self, task: Task, count: int, label: str) -> Draws:
        """`monte_carlo` with these options."""
        return monte_carlo(
            task, count, rng=self.rng, n_jobs=self.n_jobs, progress=self.progress, label=label
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ProbitOptions:
    """The checked arguments of `Probit.fit`. With `grid`, the grid's peaks join `starts`."""

    names: tuple[str, ...]
    cov_type: str
    coords: FloatArray | None
    cutoff: float | None
    simulation: DrawOptions
    starts: FloatArray
    grid: bool
    tol: float
    max_iter: int

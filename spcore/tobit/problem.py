"""The arrays of a spatial Tobit, in either form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from spcore._typing import BoolArray, FloatArray, Seed
from spcore.inference import warn
from spcore.inference.pairwise.multipliers import density
from spcore.inference.pairwise.problem import LatentProblem
from spcore.inference.pairwise.search import profile_height
from spcore.inference.probing import EXACT, Simulation
from spcore.inference.resampling import mirrored_mean
from spcore.linalg import SpatialFilter
from spcore.tobit.equilibrium import CensoredLag
from spcore.tobit.likelihood import CensoredPairs, ExactLikelihood, check_variance

_BLOCK_CELLS = 1 << 15


@dataclass(frozen=True, eq=False)
class TobitProblem(LatentProblem):
    """y is censored at `limit`: from below if `sign` is 1, and from above if it is −1.

    The parameters are θ = (β, δ, σ²). Multiplying y, x and the limit by `sign` leaves them as they
    are, so that the likelihoods and the equilibrium need only know censoring from below.
    """

    limit: float
    sign: int
    latent: bool
    simulation: Simulation = EXACT

    @property
    def uncensored(self) -> BoolArray:
        return self.y != self.limit

    @cached_property
    def pairwise(self) -> CensoredPairs:
        """The latent form's likelihood."""
        return CensoredPairs(self.pairing, self.sign * self.x, self._unit, self.sign * self.limit)

    @property
    def response(self) -> FloatArray:
        """The response, as `pairwise` takes it."""
        return self.pairwise.response(self.sign * self.y, self.uncensored)

    @cached_property
    def exact(self) -> ExactLikelihood:
        """The observed form's likelihood."""
        x, y = self.sign * self.x, self.sign * self.y
        return ExactLikelihood(self.field, x, self._unit, y, self.uncensored, self.simulation)

    @property
    def _unit(self) -> float:
        """A rough σ."""
        basis = np.linalg.qr(self.x)[0]
        return float(np.sqrt(np.mean((self.y - basis @ (self.y @ basis)) ** 2))) or 1.0

    def loglik(self, theta: FloatArray) -> float:
        """The pairwise or the exact log-likelihood."""
        return (
            self.pairwise.loglik(theta, self.response) if self.latent else self.exact.loglik(theta)
        )

    def height(self, theta: FloatArray, axis: int, value: float) -> float:
        if self.latent:
            return profile_height(self.pairwise, self.response, theta, axis, value)
        delta = np.array([value])
        return float(self.exact.determinant(delta)[0] + self.exact.best_given(delta).value)

    def equilibrium(self, theta: FloatArray, filter: SpatialFilter | None = None) -> CensoredLag:
        """The observed form's solver, for values that were multiplied by `sign`."""
        delta, filter = self.split(theta)[1], filter or self.field.lag
        self.field.check(delta)
        assert filter is not None
        return CensoredLag(filter, float(delta[0]), self.sign * self.limit)

    def structural(self, theta: FloatArray, x: FloatArray) -> FloatArray:
        """λWy + xβ, with the observed y."""
        return self.equilibrium(theta).latent(self.y, x @ self.split(theta)[0])

    def draw(self, theta: FloatArray, rng: Seed) -> FloatArray:
        """One response."""
        check_variance(theta[-1])
        sign, sigma = self.sign, np.sqrt(theta[-1])
        if self.latent:
            latent = self.draw_latent(theta, rng, sigma)
            return np.where(sign * latent > sign * self.limit, latent, self.limit)
        solve, shocks = self.equilibrium(theta), np.random.default_rng(rng).normal(size=len(self.x))
        warn(solve.notices)
        return sign * solve(sign * (self.x @ self.split(theta)[0] + sigma * shocks))

    def latent_limits(self, theta: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """In the latent form, the z for which P(uncensored) = Φ(z), and the sd of y*."""
        sd = np.sqrt(theta[-1]) * self.latent_sd(theta)[:, 0]
        return self.sign * (self.latent_mean(theta, x) - self.limit) / sd, sd

    def expected(
        self,
        theta: FloatArray,
        x: FloatArray,
        probability: bool,
        draws: int,
        rng: Seed,
        progress: bool | None,
    ) -> tuple[FloatArray, FloatArray | None]:
        """The mean of y, or the chance that it is uncensored; and the error of any simulation."""
        if self.latent:
            z, sd = self.latent_limits(theta, x)
            mean = self.limit + self.sign * sd * (z * ndtr(z) + density(z))
            return ndtr(z) if probability else mean, None
        solve, trend = self.equilibrium(theta), self.sign * x @ self.split(theta)[0]

        # Small equilibria are solved several at a time, which saves on overhead.
        width = max(min(draws // 20, _BLOCK_CELLS // len(x)), 1)

        def statistic(shocks: FloatArray) -> FloatArray:
            y = solve(trend[:, None] + np.sqrt(theta[-1]) * shocks)
            return np.mean(y > solve.floor if probability else self.sign * y, axis=1)

        def shocks(rng: np.random.Generator) -> FloatArray:
            return rng.normal(size=(len(x), width))

        return mirrored_mean(statistic, shocks, -(-draws // width), rng, progress, "Equilibria")

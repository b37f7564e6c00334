"""The observed form's equilibrium y = max(floor, λWy + f), for any weights."""

from dataclasses import dataclass

import numpy as np

from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import ConvergenceError, IdentificationWarning
from spcore.inference import Notice
from spcore.linalg import Factor, SpatialFilter

_TOL = 1e-12
# About as many sweeps cost as much as the factorizations that then finish the job.
_SWEEPS = 150
_NEWTON_STEPS = 200


@dataclass(frozen=True, eq=False)
class CensoredLag:
    """The map from f to y, for a λ inside the parameter space of `filter`."""

    filter: SpatialFilter
    lag: float
    floor: float

    @property
    def contracts(self) -> bool:
        """Whether |λ| times W's spectral radius is below one: a contraction in some norm."""
        return abs(self.lag) < self.filter.edge(0, 1.0)

    @property
    def notices(self) -> tuple[Notice, ...]:
        """A notice unless there is just one equilibrium for every f.

        There is if the map contracts, or if I − λW is similar to a positive definite matrix.
        """
        if self.contracts or self.filter.symmetric:
            return ()
        message = (
            f"With these asymmetric weights, lag = {self.lag:.4g} is below "
            f"{-self.filter.edge(0, 1.0):.4g}, so the equilibrium may not be unique. The "
            "likelihood assumes that it is, and simulations use the first that they find."
        )
        return (Notice("multiple_equilibria", message, IdentificationWarning),)

    def latent(self, y: FloatArray, forcing: FloatArray) -> FloatArray:
        """λWy + f."""
        return self.lag * (self.filter.matrices[0] @ y) + forcing

    def factor(self, free: BoolArray) -> Factor:
        """I − λWD factorized, where the diagonal D picks the uncensored units."""
        analysis = self.filter.analysis
        values = -self.lag * self.filter.values[0] * free[analysis.indices]
        values[analysis.diagonal] += 1
        return analysis.lu(values)

    def __call__(self, forcing: FloatArray) -> FloatArray:
        """y for each column: by sweeps, and by Newton's steps if those are slow or may diverge."""
        y = np.maximum(forcing, self.floor)
        tolerance = _TOL * np.abs(y).max()
        for _ in range(_SWEEPS if self.contracts else 0):
            previous, y = y, np.maximum(self.latent(y, forcing), self.floor)
            if np.abs(y - previous).max() <= tolerance:
                return y
        columns = (np.atleast_2d(table.T) for table in (y > self.floor, forcing))
        return np.column_stack(list(map(self._by_newton, *columns))).reshape(y.shape)

    def _by_newton(self, free: BoolArray, forcing: FloatArray) -> FloatArray:
        """Solve on a guess of the uncensored set, and move the units that prove to be misplaced.

        While their number does not fall, only the first is moved. That is Murty's rule, which
        cannot cycle where the equilibrium is unique.
        """
        excess = self.latent(np.full(len(free), self.floor), forcing) - self.floor
        fewest, stalls = len(free) + 1, 0
        for _ in range(_NEWTON_STEPS):
            gap = self.factor(free).solve(excess)
            wrong = np.flatnonzero(np.where(free, -gap, gap) > _TOL * np.abs(gap).max())
            if not len(wrong):
                return self.floor + np.maximum(gap, 0)
            fewest, stalls = min(fewest, len(wrong)), 0 if len(wrong) < fewest else stalls + 1
            free[wrong if stalls < 5 else wrong[:1]] ^= True
        raise ConvergenceError(
            f"No equilibrium of the censored responses was found at lag = {self.lag:.4g}. Below "
            f"{-self.filter.edge(0, 1.0):.4g} there need not be one."
        )

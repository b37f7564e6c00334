"""Flows in equilibrium: draws from the model, and their expectations."""

from collections.abc import Callable, Sequence

import numpy as np

from spcore._typing import FloatArray, Seed
from spcore.exceptions import ParameterSpaceError
from spcore.flow.columns import Columns
from spcore.flow.effects import TwoWayEffects
from spcore.flow.problem import FlowProblem
from spcore.inference.resampling import mirrored_mean
from spcore.linalg import solve_censored


def linear_index(
    problem: FlowProblem, x: Columns, params: FloatArray, effects: TwoWayEffects | None
) -> FloatArray:
    """Xβ + effects as a table, zero outside the model."""
    table = x.combine(problem.split(params)[0])
    if effects is not None:
        table += effects.table()
    table[~problem.present] = 0.0
    return table


def draw_flows(
    problem: FlowProblem, params: FloatArray, effects: TwoWayEffects | None, rng: Seed
) -> FloatArray:
    """One table of flows at the model's own regressors, with normal errors."""
    index = linear_index(problem, problem.x, params, effects)
    return Equilibrium(problem, params).draw(index, np.random.default_rng(rng))


def solver_error(draws: int) -> float:
    """The error in σ to which one of that many equilibria is solved: a twentieth of their noise."""
    return 0.05 * draws**-0.5


class Equilibrium:
    """The map from Xβ + effects + ε to the flows, at given parameters."""

    def __init__(self, problem: FlowProblem, params: FloatArray) -> None:
        _, self._delta, sigma2 = problem.split(params)
        if not sigma2 >= 0:
            raise ParameterSpaceError(f"sigma2 cannot be negative, but it is {sigma2}.")
        problem.require_admitted(self._delta)
        self._problem, self._sigma = problem, np.sqrt(sigma2)
        self._mask = None if problem.present.all() else problem.present
        self._linear = problem.filter.restrict(problem.present) if problem.floor is None else None

    def __call__(self, forcing: FloatArray) -> FloatArray:
        """S⁻¹(forcing), or for the Tobit the solution of Y = max(floor, AY + forcing)."""
        if self._linear is not None:
            return self._linear.solve(self._delta, forcing)
        flows, floor = self._problem.filter, self._problem.floor
        assert floor is not None
        return solve_censored(flows, self._delta, forcing, floor=floor, mask=self._mask).values

    def shocks(self, rng: np.random.Generator) -> FloatArray:
        """A table of normal errors."""
        return self._sigma * rng.standard_normal(self._problem.y.shape) * self._problem.present

    def draw(self, index: FloatArray, rng: np.random.Generator) -> FloatArray:
        """One table of flows."""
        return self(index + self.shocks(rng))

    def average(
        self,
        statistic: Callable[[Sequence[FloatArray]], FloatArray],
        indexes: Sequence[FloatArray],
        draws: int,
        rng: Seed,
        progress: bool | None,
    ) -> tuple[FloatArray, FloatArray]:
        """The mean over draws of a statistic of the flows under each index, and its standard error.

        All indexes meet the same errors, so that differences between them are precise, and each
        table of errors is used with both signs.
        """
        solve = self._rough_solver(indexes[0], draws) if len(indexes) == 1 else self
        return mirrored_mean(
            lambda shocks: statistic([solve(index + shocks) for index in indexes]),
            self.shocks,
            draws,
            rng,
            progress,
            "Simulating flows",
        )

    def _rough_solver(self, index: FloatArray, draws: int) -> Callable[[FloatArray], FloatArray]:
        """A solver for `index` plus errors, which stops within about `solver_error` of the flows.

        It starts from the lags of one fixed draw, which have the right level.
        """
        flows, floor, delta, mask = (
            self._problem.filter,
            self._problem.floor,
            self._delta,
            self._mask,
        )
        if floor is None or not self._sigma:
            return self
        typical = self(index + self.shocks(np.random.default_rng(0)))
        lagged, largest = flows.product(delta, typical), np.abs(typical).max() + 2 * self._sigma
        tol = float(np.clip(solver_error(draws) * self._sigma / largest, 1e-10, 1e-2))
        return lambda forcing: (
            solve_censored(
                flows, delta, forcing, floor=floor, mask=mask, tol=tol, start=forcing + lagged
            ).values
        )

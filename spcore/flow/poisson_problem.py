"""A table of flows as an exponential mean, with its cells flattened."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from spcore._typing import BoolArray, FloatArray
from spcore.flow.columns import Columns
from spcore.flow.effects import TwoWay, TwoWayEffects
from spcore.flow.problem import FlowProblem
from spcore.flow.table import Places
from spcore.inference.exponential.mean import EffectDummies, ExponentialMean, LagFilter
from spcore.linalg import KroneckerSubset

# Tables are solved together up to this many cells, since a solve needs a dozen copies of them.
_STACK_CELLS = 200_000
# So few cells are quicker to factorize than to iterate on.
_FACTORED_CELLS = 150


class PlaceDummies(EffectDummies):
    """The destinations' effects, and then the origins'."""

    def __init__(self, present: BoolArray) -> None:
        self._present, self.size = present, sum(present.shape)
        self._absent = np.flatnonzero(~present)

    def split(self, effects: FloatArray) -> TwoWayEffects:
        """The two sets, along the last axis."""
        return TwoWayEffects(*np.split(effects, [len(self._present)], axis=-1))

    def spread(self, effects: FloatArray) -> FloatArray:
        destination, origin = self.split(effects)
        tables = destination[:, :, None] + origin[:, None]
        cells = tables.reshape(len(effects), self._present.size)
        cells[:, self._absent] = 0.0
        return cells

    def sums(self, values: FloatArray) -> FloatArray:
        tables = values.reshape(len(values), *self._present.shape)
        return np.hstack([tables.sum(axis=2), tables.sum(axis=1)])

    def solver(self, weight: FloatArray) -> Callable[[FloatArray], FloatArray]:
        uniform = bool(weight.min() == weight.max() == 1)
        equations = TwoWay(weight.reshape(self._present.shape), uniform=uniform)
        return lambda sums: np.vstack(equations.solve(*(side.T for side in self.split(sums)))).T

    def leverage(self, weight: FloatArray) -> FloatArray:
        return TwoWay(weight.reshape(self._present.shape)).leverage().ravel()


@dataclass(frozen=True, eq=False)
class _TableFilter(LagFilter):
    problem: FlowProblem
    cells: KroneckerSubset
    lags: FloatArray

    def solve(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        return self.solve_to(1e-12, values, transpose)

    def solve_to(self, tol: float, values: FloatArray, transpose: bool = False) -> FloatArray:
        delta, tables = self.problem.restriction.expand(self.lags), self._tables(values)
        if not delta.any():
            return values.copy()
        count, solved = max(_STACK_CELLS // self.problem.y.size, 1), np.empty(tables.shape)
        for first in range(0, len(values), count):
            some = slice(first, first + count)
            solved[some] = self.cells.solve(delta, tables[some], transpose=transpose, tol=tol)
        return solved.reshape(values.shape)

    def apply(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        problem, delta = self.problem, self.problem.restriction.expand(self.lags)
        lagged = problem.filter.product(
            delta, self._tables(values), mask=problem.present, transpose=transpose
        )
        lagged = lagged.reshape(values.shape)
        return np.subtract(values, lagged, out=lagged)

    def slopes(self, vector: FloatArray, transpose: bool = False) -> FloatArray:
        problem, slopes = self.problem, np.empty((len(self.lags), len(vector)))
        for delta, out in zip(problem.restriction.jacobian(self.lags).T, slopes, strict=True):
            table, into = self._tables(vector), self._tables(out)
            problem.filter.product(
                delta, table, mask=problem.present, transpose=transpose, out=into
            )
        return slopes

    def curvature(self, left: FloatArray, right: FloatArray) -> FloatArray | float:
        if not self.problem.restriction.separable:
            return 0.0
        both = np.vdot(left, self.problem.filter.product([0, 0, 1], self._tables(right)))
        return self.problem.restriction.curvature(np.array([0, 0, both]))

    def _tables(self, values: FloatArray) -> FloatArray:
        return values.reshape(-1, *self.problem.y.shape)


@dataclass(frozen=True, eq=False)
class FlowMean(ExponentialMean):
    """log E Y = S⁻¹(Xβ + effects), where S is the filter among the cells that are present."""

    dummies: PlaceDummies | None
    problem: FlowProblem
    places: Places

    @classmethod
    def of(cls, problem: FlowProblem, places: Places, names: tuple[str, ...]) -> Self:
        dummies = PlaceDummies(problem.present) if problem.effects else None
        cells = problem.y.ravel(), problem.present.ravel()
        return cls(*cells, 0.0, dummies, names, problem.lag_scales, problem, places)

    def regressors(self) -> FloatArray:
        columns = np.empty((self.k, len(self.y)))
        for column, unit in zip(columns, np.eye(self.k), strict=True):
            column[:] = self.trend(self.problem.x, unit)
        return columns

    def trend(self, x: Columns, params: FloatArray) -> FloatArray:
        """Xβ for these regressors."""
        return x.combine(params[: self.k]).ravel() * self.present

    def contains(self, lags: FloatArray) -> bool:
        return self.problem.admits(self.problem.restriction.expand(lags))

    def _new_filter(self, lags: FloatArray) -> LagFilter:
        self.problem.require_admitted(self.problem.restriction.expand(lags))
        return _TableFilter(self.problem, self._cells, lags)

    def describe(self, cells: BoolArray) -> str:
        return self.places.describe(np.flatnonzero(cells))

    @cached_property
    def _cells(self) -> KroneckerSubset:
        flows, present = self.problem.filter, self.problem.present
        if self.problem.size <= _FACTORED_CELLS:
            return flows.restrict(present, route="sparse")
        # No determinant is wanted, and these routes prepare nothing for one.
        few = present.size - self.problem.size <= sum(present.shape)
        return flows.restrict(present, route="complement" if few else "series")

    def place_effects(self, lags: FloatArray, effects: FloatArray) -> TwoWayEffects | None:
        """The effects inside S⁻¹ that α stands for.

        Where α is −∞, so is that place's effect, and those of its neighbours have no limit.
        """
        if self.dummies is None:
            return None
        problem, live = self.problem, self.live.reshape(self.problem.y.shape)
        inside = self.dummies.split(self.inside(lags, effects))
        delta, sides = problem.restriction.expand(lags), []
        for side, axis in enumerate((problem.filter.destination, problem.filter.origin)):
            empty = problem.present.any(axis=1 - side) & ~live.any(axis=1 - side)
            reached = (axis.matrix @ empty > 0) & bool(delta[side] or delta[2])
            sides.append(np.where(reached, np.nan, inside[side]))
        found = TwoWayEffects(*sides).blanked(live, -np.inf).blanked(problem.present, np.nan)
        return found.normalized() if np.isfinite(found.destination).any() else found

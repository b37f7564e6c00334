"""The flow Tobit's log-likelihood (section 3) in Olsen's parameters.

With τ = 1/σ these are θ = τ(β, φ, 1) for the free lags φ, and the effects times τ. A cell's
standardised residual z is then linear in them, and the sum over cells is concave:

    log L = Σ_censored log Φ(z) − Σ_uncensored z²/2 + N₂ log(τ/√2π) + log|S₂₂(δ)|.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spcore._kernels.flow_cells import cell_terms
from spcore._threads import thread_count
from spcore._typing import FloatArray
from spcore.flow.columns import Columns
from spcore.flow.effects import Effects, TwoWay
from spcore.flow.problem import Problem, likelihood_columns
from spcore.linalg import LogDeterminant

LogDet = Callable[[FloatArray], LogDeterminant]


class Profile(NamedTuple):
    """The cells' Newton equations in the column coefficients u, with the effects eliminated.

    A step du takes the effects by ``columns @ du − score``, where `columns` are the weighted
    two-way projections of the columns. `gain` is the squared length of the effects' own step.
    """

    gradient: FloatArray
    information: FloatArray
    columns: Effects
    score: Effects
    gain: float


@dataclass(frozen=True)
class Cells:
    """Σ f(z) at z = Xu − effects, with the tables of z, f′(z) and −f″(z)."""

    columns: Columns
    effects: Effects | None
    z: FloatArray
    value: float
    slope: FloatArray
    weight: FloatArray

    @cached_property
    def profile(self) -> Profile:
        moments, gradient = self.columns.moments(self.weight), self.columns.inner(self.slope)
        if self.effects is None:
            none = Effects(np.empty(0), np.empty(0))
            return Profile(gradient, moments.gram, none, none, 0.0)
        dummies = TwoWay(self.weight)
        information, columns = dummies.partial_out(moments)
        by_destination, by_origin = self.slope.sum(axis=1), self.slope.sum(axis=0)
        destination, origin = dummies.solve(by_destination[:, None], by_origin[:, None])
        score = Effects(destination[:, 0], origin[:, 0])
        gradient -= by_destination @ columns.destination + by_origin @ columns.origin
        gain = by_destination @ score.destination + by_origin @ score.origin
        return Profile(gradient, information, columns, score, float(gain))

    def moved_effects(self, change: FloatArray, length: float) -> Effects | None:
        """The effects after a change in u, and `length` times their own Newton step."""
        if self.effects is None:
            return None
        parts = zip(self.effects, self.profile.columns, self.profile.score, strict=True)
        return Effects(*(old + columns @ change - length * score for old, columns, score in parts))


class Point(NamedTuple):
    """The likelihood at θ and the effects of `cells`."""

    theta: FloatArray
    cells: Cells
    logdet: LogDeterminant
    value: float


class TobitLikelihood:
    """Values and derivatives of the log-likelihood of one data set.

    With effects, a place whose flows in (or out) are all censored has the effect −∞. Its cells
    then have probability one, and only the `informative` cells are left in the sum.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.centred = likelihood_columns(problem)
        self.uncensored = problem.uncensored
        self.informative = problem.present
        if problem.effects:
            active = self.uncensored.any(axis=1, keepdims=True) & self.uncensored.any(axis=0)
            self.informative = problem.present & active
        self._state = self.informative.astype(np.uint8) + self.uncensored
        self._count = int(np.count_nonzero(self.uncensored))
        self._k = problem.x.count

    def free_lags(self, theta: FloatArray) -> FloatArray:
        return theta[self._k : -1] / theta[-1]

    def delta(self, theta: FloatArray) -> FloatArray:
        return self.problem.restriction.expand(self.free_lags(theta))

    def coefficients(self, theta: FloatArray) -> FloatArray:
        """u = τ(−β, −δ, 1), the coefficients of the columns [X, WY, YM, WYM, Y] in z."""
        return np.concatenate([-theta[: self._k], -theta[-1] * self.delta(theta), theta[-1:]])

    def coefficient_jacobian(self, theta: FloatArray) -> FloatArray:
        """∂u/∂θ′."""
        k, free = self._k, self.free_lags(theta)
        slopes = self.problem.restriction.jacobian(free)
        jacobian = np.zeros((k + 4, len(theta)))
        jacobian[:k, :k] = -np.eye(k)
        jacobian[k:-1, k:-1] = -slopes
        jacobian[k:-1, -1] = slopes @ free - self.delta(theta)
        jacobian[-1, -1] = 1.0
        return jacobian

    def lag_jacobian(self, theta: FloatArray) -> FloatArray:
        """∂φ/∂θ′."""
        free = self.free_lags(theta)
        return (
            np.column_stack([np.zeros((len(free), self._k)), np.eye(len(free)), -free]) / theta[-1]
        )

    def cells(self, theta: FloatArray, effects: Effects | None) -> Cells:
        z = self.centred.columns.combine(self.coefficients(theta))
        if effects is not None:
            z -= effects.destination[:, None]
            z -= effects.origin
        slope, weight, totals = np.empty_like(z), np.empty_like(z), np.empty(len(z))
        # Starting threads costs more than a small table does.
        cell_terms(z, self._state, slope, weight, totals, thread_count() if z.size > 20_000 else 1)
        return Cells(self.centred.columns, effects, z, float(totals.sum()), slope, weight)

    def point(self, theta: FloatArray, cells: Cells, logdet: LogDeterminant) -> Point:
        scale = self._count * np.log(theta[-1] / np.sqrt(2 * np.pi))
        return Point(theta, cells, logdet, cells.value + scale + logdet.value)

    def derivatives(self, point: Point) -> tuple[FloatArray, FloatArray]:
        """The gradient and negative Hessian in θ with the effects profiled out."""
        theta, profile, restriction = point.theta, point.cells.profile, self.problem.restriction
        tau, jacobian, to_lags = (
            theta[-1],
            self.coefficient_jacobian(theta),
            self.lag_jacobian(theta),
        )
        slope, bend = restriction.chain(
            self.free_lags(theta), point.logdet.gradient, point.logdet.hessian
        )
        bend -= tau * restriction.curvature(profile.gradient[self._k : -1])
        logdet_gradient = to_lags.T @ slope

        gradient = jacobian.T @ profile.gradient + logdet_gradient
        gradient[-1] += self._count / tau
        information = jacobian.T @ profile.information @ jacobian - to_lags.T @ bend @ to_lags
        # φ = θ_φ/τ is itself curved in τ.
        information[-1] += logdet_gradient / tau
        information[:, -1] += logdet_gradient / tau
        information[-1, -1] += self._count / tau**2
        return gradient, information


def natural_parameters(theta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """(β, φ, σ²) from θ, and the Jacobian of that map."""
    tau = theta[-1]
    params = np.append(theta[:-1] / tau, tau**-2)
    jacobian = np.eye(len(theta)) / tau
    jacobian[:, -1] = -params / tau
    jacobian[-1, -1] *= 2
    return params, jacobian


def olsen_parameters(params: FloatArray) -> FloatArray:
    """θ from (β, φ, σ²)."""
    return np.append(params[:-1], 1.0) / np.sqrt(params[-1])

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
from spcore.flow.effects import TwoWay, TwoWayEffects
from spcore.flow.problem import FlowProblem, likelihood_columns
from spcore.linalg import LogDeterminant

LogDet = Callable[[FloatArray], LogDeterminant]


class CellEquations(NamedTuple):
    """The cells' Newton equations in the column coefficients u, with the effects eliminated.

    A step du takes the effects by ``columns @ du − score``, where `columns` are the weighted
    two-way projections of the columns. `gain` is the squared length of the effects' own step.
    """

    gradient: FloatArray
    information: FloatArray
    columns: TwoWayEffects
    score: TwoWayEffects
    gain: float


@dataclass(frozen=True)
class Cells:
    """Σ f(z) at z = Xu − effects, with the tables of z, f′(z) and −f″(z).

    `effects` holds those of the destinations and then of the origins, or nothing.
    """

    columns: Columns
    effects: FloatArray
    z: FloatArray
    value: float
    slope: FloatArray
    weight: FloatArray

    @cached_property
    def gradient(self) -> FloatArray:
        """The derivative in u."""
        return self.columns.inner(self.slope)

    @cached_property
    def margins(self) -> tuple[FloatArray, ...]:
        """Minus the derivatives in the destination and in the origin effects."""
        return (self.slope.sum(axis=1), self.slope.sum(axis=0)) if self.effects.size else ()

    @cached_property
    def profile(self) -> CellEquations:
        moments, gradient = self.columns.moments(self.weight), self.gradient.copy()
        if not self.effects.size:
            none = TwoWayEffects(np.empty(0), np.empty(0))
            return CellEquations(gradient, moments.gram, none, none, 0.0)
        dummies = TwoWay(self.weight)
        information, columns = dummies.partial_out(moments)
        by_destination, by_origin = self.margins
        destination, origin = dummies.solve(by_destination[:, None], by_origin[:, None])
        score = TwoWayEffects(destination[:, 0], origin[:, 0])
        gradient -= by_destination @ columns.destination + by_origin @ columns.origin
        gain = by_destination @ score.destination + by_origin @ score.origin
        return CellEquations(gradient, information, columns, score, float(gain))

    def effects_step(self, change: FloatArray) -> FloatArray:
        """The Newton step of both sets of effects, end to end, that goes with a change in u."""
        if not self.effects.size:
            return np.empty(0)
        parts = zip(self.profile.columns, self.profile.score, strict=True)
        return np.concatenate([columns @ change - score for columns, score in parts])


class TobitPoint(NamedTuple):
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

    def __init__(self, problem: FlowProblem) -> None:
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

    def cells(self, theta: FloatArray, effects: FloatArray) -> Cells:
        z = self.centred.columns.combine(self.coefficients(theta))
        if effects.size:
            z -= effects[: len(z), None]
            z -= effects[len(z) :]
        slope, weight, totals = np.empty_like(z), np.empty_like(z), np.empty(len(z))
        # Starting threads costs more than a small table does.
        cell_terms(z, self._state, slope, weight, totals, thread_count() if z.size > 20_000 else 1)
        return Cells(self.centred.columns, effects, z, float(totals.sum()), slope, weight)

    def point(self, theta: FloatArray, cells: Cells, logdet: LogDeterminant) -> TobitPoint:
        scale = self._count * np.log(theta[-1] / np.sqrt(2 * np.pi))
        return TobitPoint(theta, cells, logdet, cells.value + scale + logdet.value)

    def gradient(self, point: TobitPoint) -> FloatArray:
        """The gradient in θ, and then in the effects."""
        theta, cells = point.theta, point.cells
        slope = point.logdet.gradient @ self.problem.restriction.jacobian(self.free_lags(theta))
        own = cells.gradient @ self.coefficient_jacobian(theta) + slope @ self.lag_jacobian(theta)
        own[-1] += self._count / theta[-1]
        return np.concatenate([own, *(-margin for margin in cells.margins)])

    def derivatives(self, point: TobitPoint) -> tuple[FloatArray, FloatArray]:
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

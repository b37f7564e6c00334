"""The estimating equations of the robust estimator and of spatial two-stage least squares.

Each is hᵀv for an instrument h that does not depend on a unit's own errors: X̂ for β, and
`Recentring.instruments` for δ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spcore._typing import FloatArray
from spcore.inference import EstimatingEquations, numerical_jacobian
from spcore.panel.recentring import Recentring
from spcore.panel.regression import PanelRegression


@dataclass(frozen=True, eq=False)
class RecentredEquations(EstimatingEquations):
    """X̂ᵀX̃(β̂(δ) − β), the scores of δ with β concentrated out, and N₁(σ̂²(δ) − σ²).

    `jackknife` puts `_left_out_residuals` in place of v in the terms of the first two.
    """

    names: Sequence[str]
    recentring: Recentring
    jackknife: bool

    @property
    def point(self) -> PanelRegression:
        return self.recentring.point

    def jacobian(self) -> FloatArray:
        return self._jacobian

    def cell_scores(self) -> FloatArray:
        """The equations' terms, with a row for each cell."""
        v = self._left_out_residuals() if self.jackknife else self.point.residuals[:, :1]
        return np.hstack([self._instruments * v, self.point.variance_scores])

    @cached_property
    def _instruments(self) -> FloatArray:
        """[X̂, h], with h less what the estimation of β takes from its score."""
        point, recentring = self.point, self.recentring
        x, fitted = point.residuals[:, 1:], point.first_stage
        h = point.projection.residual(recentring.instruments)
        slopes = x.T @ h
        if point.basis is not None:
            # Endogenous regressors move with the errors, so both sides of a form count.
            sides = point.transposed_actions(point.residuals[:, :1])[point.quadratic]
            slopes[:, point.quadratic] += x.T @ (np.hstack([x[:, :0], *sides]) - recentring.own)
        return np.hstack([fitted, h - fitted @ np.linalg.solve(x.T @ fitted, slopes)])

    @cached_property
    def _jacobian(self) -> FloatArray:
        point, x = self.point, self.point.first_stage
        k, gram = len(point.beta), x.T @ x

        def values(at: Recentring) -> FloatArray:
            fit = at.point
            return np.r_[gram @ fit.beta, fit.sigma2 * at.scores(), fit.sum_of_squares]

        def moved(delta: FloatArray) -> FloatArray:
            return values(replace(self.recentring, point=point.at(delta)))

        matrix = np.zeros((len(self.names),) * 2)
        matrix[:k, :k], matrix[-1, -1] = gram, point.count
        if len(point.delta):
            step, centre = 1e-5 / point.problem.scales, values(self.recentring)
            matrix[:, k:-1] = -numerical_jacobian(moved, point.delta, step=step, value=centre)
        # Unless X̃ᵀv = 0, the noise in β̂ reaches σ̂² as well.
        reach = np.linalg.solve(gram, 2 * point.residuals[:, 1:].T @ point.residuals[:, 0])
        matrix[-1] += reach @ matrix[:k]
        return matrix

    def _left_out_residuals(self) -> FloatArray:
        """Each unit's residuals at the estimates that the other units would give.

        They solve ṽᵢ = vᵢ + DᵢJ⁻¹[X̂, h]ᵢᵀṽᵢ, with D = −∂v/∂θ. Two steps towards that stay finite
        where a unit has a regressor to itself.
        """
        point, problem = self.point, self.point.problem
        slopes = np.hstack([point.residuals[:, 1:], point.projection.residual(point.directions)])
        sizes = np.linalg.norm(slopes, axis=0)
        inverse = np.linalg.pinv(self._jacobian[:-1, :-1] / sizes / sizes[:, None])
        influence = (self._instruments / sizes) @ inverse.T / sizes
        v = left_out = point.residuals[:, :1]
        for _ in range(2):
            shifts = np.repeat(problem.unit_sums(influence * left_out), problem.periods, axis=0)
            left_out = v + (slopes * shifts).sum(axis=1, keepdims=True)
        return left_out

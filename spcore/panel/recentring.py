"""Scores with mean zero under any variances and serial correlation within units.

A coefficient's score vᵀd is a linear form in the errors ε plus εᵀΦε, with Φ = PF(P + N) for a lag
and PFP otherwise (see `forms`). Its mean is Σᵢ tr(ΦᵢᵢΣᵢ), over the units' T × T blocks. The
M-estimator takes off σ² tr(Φ), which is right if every Σᵢ is σ²I. Here each unit's own share is
taken out of d instead:

    g = vᵀ(d − r),    rᵢ = Pᵢᵢ⁺Φᵢᵢwᵢ,    w = v + BDφ̂,

with the effects centred in each period. Without missing responses w is ε plus a constant, so g's
matrix Φ − P diag(Pᵢᵢ⁺Φᵢᵢ) has zero diagonal blocks, but for O(1/n) from the centring. A missing
response's own error is not seen, and its neighbours' residuals stand in for it. Under equal
variances the mean is zero in every case, as E[wvᵀ] = σ²P.

The effects are in w because they hide each unit's mean error, but they bring noise in proportion to
their spread s. They are therefore shrunk by n/(n + s²/σ²), which bounds it and tends to one.

On a balanced panel with unit effects and constant weights, rᵢ = Fᵢᵢvᵢ (Liu and Yang, 2020).

Two-stage least squares keeps these scores for the error process. For a lag it puts the fit of d on
the instruments in place of d − r.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spcore._typing import FloatArray
from spcore.panel.colouring import Colouring
from spcore.panel.regression import PanelRegression

# Stands in for the pseudo-inverse: Pᵢᵢ is singular along a unit's effect and its absent cells.
_RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Recentring:
    """The scores at the regression `point`, with Φᵢᵢ read by the probes of `colouring`."""

    point: PanelRegression
    colouring: Colouring

    @cached_property
    def own(self) -> FloatArray:
        """r, with a column for each quadratic score."""
        point = self.point
        if len(point.delta[point.quadratic]) == 0:
            return np.empty((len(point.residuals), 0))
        if point.problem.separable:
            shares = np.repeat(
                self._separable_shares()[:, point.quadratic], point.problem.periods, axis=0
            )
            return shares * point.residuals[:, :1]
        blocks = point.unit_blocks + _RIDGE * np.eye(point.problem.periods)
        own: FloatArray = np.asarray(np.linalg.solve(blocks, self._own_images()))
        return own.reshape(len(point.residuals), -1)

    @cached_property
    def instruments(self) -> FloatArray:
        """The h of each score hᵀv."""
        point, d = self.point, self.point.directions
        linear = d[:, : point.quadratic.start]
        if point.basis is not None:
            linear = point.basis @ (point.basis.T @ linear)
        return np.hstack([linear, d[:, point.quadratic] - self.own])

    def scores(self) -> FloatArray:
        """g/σ², on the scale of `PanelRegression.scores`."""
        return self.point.residuals[:, 0] @ self.instruments / self.point.sigma2

    def noise(self, rng: np.random.Generator) -> FloatArray:
        """The covariance that the random signs give the quadratic `scores`, from a second set."""
        point = self.point
        other = replace(self, colouring=self.colouring.with_new_signs(rng))
        changes = point.problem.unit_sums(point.residuals[:, :1] * (self.own - other.own))
        # A difference has twice the variance, and so has a sum in which each pair comes twice.
        return changes.T @ changes / point.sigma2**2

    def _own_images(self) -> FloatArray:
        """Φᵢᵢwᵢ, of shape (n, T, coefficients)."""
        point, problem = self.point, self.point.problem
        shape = (problem.units, problem.periods, -1)
        w = (point.residuals[:, :1] + self._levels()).reshape(shape)
        found = np.zeros((*w.shape[:2], len(point.delta[point.quadratic])))
        for probes in self.colouring.probes(w.size):
            images = point.form_images((w * probes[:, None]).reshape(w.size, -1))
            for k, image in enumerate(images):
                found[..., k] += np.einsum("itc,ic->it", image.reshape(shape), probes)
        return found

    def _levels(self) -> FloatArray | float:
        """BDφ̂. Φᵢᵢ sends a unit's own effect to zero unless weights change."""
        point, problem = self.point, self.point.problem
        effects, known = problem.effects, problem.gaps.present.copy()
        changing = problem.lag.changing or problem.error.changing
        if not (effects.absorbed_count or (effects.unit_count and changing)):
            return 0.0
        known[np.flatnonzero(~effects.identified[: effects.unit_count])] = False
        levels = (effects.dummies @ point.free_effects).reshape(known.shape) * known
        levels -= known * levels.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        levels = point.whiten(levels.reshape(-1, 1))
        ratio = np.vdot(levels, levels) / known.sum() / point.sigma2
        return levels * problem.units / (problem.units + ratio)

    def _separable_shares(self) -> FloatArray:
        """Φᵢᵢ/Pᵢᵢ by unit and coefficient, where one period's matrices stand for all.

        There P = I − ggᵀ with g ∝ B1 for time effects, and Φ is PF for a lag and otherwise PFP.
        Only F is probed, since g links units at any distance.
        """
        point, problem = self.point, self.point.problem
        diagonals = np.zeros((problem.units, len(point.delta)))
        for probes in self.colouring.probes(problem.units):
            diagonals += np.transpose([(x * probes).sum(axis=1) for x in point.actions(probes)])
        if not problem.effects.time_count:
            return diagonals
        g = point.error.apply(np.ones((problem.units, 1)))
        g /= np.linalg.norm(g)
        pushed = np.hstack(point.actions(g))
        pushed[:, : len(problem.lag)] = 0
        diagonals -= g * (np.hstack(point.transposed_actions(g)) + pushed - g @ (g.T @ pushed))
        return diagonals / (1 - g**2)

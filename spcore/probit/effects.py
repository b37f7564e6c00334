"""Marginal effects on the probabilities, equation (20), with their gradients.

For regressor h the n × n matrix of effects is diag(f) A⁻¹(β_h I + Σⱼ γ_hj Dⱼ), where
f = φ(z) / sd and the γ are its Durbin coefficients. A unit's direct effect is its diagonal entry
and its total effect its row sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spcore._data import Design
from spcore._typing import FloatArray
from spcore.linalg import SpatialFilter
from spcore.probit.latent import LatentField


@dataclass(frozen=True, eq=False)
class MarginalEffects:
    """The pieces of (20) at one θ.

    `density` is f and `density_gradient` its (n, p) derivatives. `multipliers[j]` holds the direct,
    indirect and total parts of A⁻¹Dⱼ, with D₀ = I, as (n, 3); `multiplier_slopes` their derivatives
    in ρ.
    """

    design: Design
    theta: FloatArray
    density: FloatArray
    density_gradient: FloatArray
    multipliers: FloatArray
    multiplier_slopes: FloatArray

    @classmethod
    def at(
        cls,
        field: LatentField,
        design: Design,
        x: FloatArray,
        durbin: Sequence[sparse.csr_array],
        theta: FloatArray,
    ) -> "MarginalEffects":
        """The effects where the regressors, Durbin columns included, are `x`."""
        beta, delta = np.split(theta, [x.shape[1]])
        sd = field.spread(delta, slopes=True).sd
        standardized = field.standardized(x, field.lag_factor(delta), sd)
        z, *z_slopes = standardized @ beta
        density = np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * sd[0])
        log_gradient = -z[:, None] * np.column_stack([standardized[0], *z_slopes])
        log_gradient[:, len(beta) :] -= (sd[1:] / sd[0]).T
        multipliers = _multipliers(field, durbin, delta[0])
        return cls(design, theta, density, density[:, None] * log_gradient, *multipliers)

    def of(self, column: int) -> tuple[FloatArray, FloatArray]:
        """One regressor's effects on every unit, (n, 3), and their gradients, (n, 3, p)."""
        lags = [lag for lag in self.design.durbin if lag.source == column]
        columns = [column, *(lag.column for lag in lags)]
        matrices = [0, *(lag.matrix + 1 for lag in lags)]
        coefficients, density = self.theta[columns], self.density[:, None]
        latent = np.tensordot(coefficients, self.multipliers[matrices], 1)
        gradient = latent[..., None] * self.density_gradient[:, None]
        gradient[..., columns] += (density * self.multipliers[matrices]).transpose(1, 2, 0)
        slopes = np.tensordot(coefficients, self.multiplier_slopes[matrices], 1)
        gradient[..., len(self.design.names)] += density * slopes
        return density * latent, gradient


def _multipliers(
    field: LatentField, durbin: Sequence[sparse.csr_array], rho: float
) -> tuple[FloatArray, FloatArray]:
    """diag(A⁻¹D) and A⁻¹D1 for D = I and each Durbin matrix, and their derivatives in ρ."""
    matrices = [sparse.eye_array(field.n, format="csr"), *durbin]
    totals = np.column_stack([d @ np.ones(field.n) for d in matrices])
    direct, total = np.zeros((2, 2, len(matrices), field.n))
    if field.lag is None:
        direct[0], total[0] = [d.diagonal() for d in matrices], totals.T
    else:
        w = field.lag.matrices[0]
        factor = (SpatialFilter(w, extra=list(durbin)) if durbin else field.lag).factor(rho)
        for row, inverse in enumerate([factor.inverse(), factor.inverse_derivative(-w)]):
            direct[row] = [(inverse.matrix * d.T).sum(axis=1) for d in matrices]
        total[0] = factor.solve(totals).T
        total[1] = factor.solve(w @ total[0].T).T
    values, slopes = np.stack([direct, total - direct, total], axis=-1)
    return values, slopes

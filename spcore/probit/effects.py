"""Marginal effects on the probabilities, equation (20), with their gradients.

For regressor h the n × n matrix of effects is diag(f) A⁻¹(β_h I + Σⱼ γ_hj Dⱼ), where
f = φ(z) / sd and the γ are its Durbin coefficients. A unit's direct effect is its diagonal entry,
its spill-in the rest of its row, and its spill-out the rest of its column.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spcore._data import Design
from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.linalg import FilterFactor, SpatialFilter
from spcore.probit.latent import LatentField


@dataclass(frozen=True, eq=False)
class MarginalEffects:
    """The effects of one unit of each coefficient, at one θ.

    `parts[j]` holds the diagonal of diag(f) A⁻¹Dⱼ, with D₀ = I, and the rest of its rows and
    columns, with shape (n, 3, 1 + p): values first, then derivatives in θ.
    """

    design: Design
    theta: FloatArray
    parts: FloatArray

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
        matrices = [sparse.eye_array(field.n, format="csr"), *durbin]
        require_memory(64 * len(matrices) * field.n * (1 + len(theta)), "the marginal effects")
        k = x.shape[1]
        lag = field.lag
        if lag is not None and durbin:
            lag = SpatialFilter(lag.matrices[0], extra=list(durbin))
        factor = None if lag is None else lag.factor(theta[k])
        density = _density(field, factor, x, theta)
        reach = density if factor is None else _through_transpose(factor, density, 1 + k)
        parts = np.empty((len(matrices), field.n, 3, 1 + len(theta)))
        for part, d, sums in zip(
            parts, matrices, _diagonals_and_rows(factor, matrices), strict=True
        ):
            part[:, :2] = sums[0, :, :, None] * density[:, None]
            part[:, :2, 1 + k] += sums[1] * density[:, :1]
            part[:, 2] = d.T @ reach
            part[:, 1:] -= part[:, :1]
        return cls(design, theta, parts)

    def of(self, column: int) -> tuple[FloatArray, FloatArray]:
        """One regressor's effects on every unit, (n, 3), and their gradients, (n, 3, p)."""
        lags = [lag for lag in self.design.durbin if lag.source == column]
        sources = {column: 0} | {lag.column: lag.matrix + 1 for lag in lags}
        total = np.zeros(self.parts.shape[1:])
        for coefficient, matrix in sources.items():
            total += self.theta[coefficient] * self.parts[matrix]
            total[..., 1 + coefficient] += self.parts[matrix, ..., 0]
        return total[..., 0], total[..., 1:]


def _density(
    field: LatentField, lag: FilterFactor | None, x: FloatArray, theta: FloatArray
) -> FloatArray:
    """f = φ(z) / sd in the first column, and its derivatives in θ in the others."""
    beta, delta = np.split(theta, [x.shape[1]])
    sd = field.spread(delta, slopes=True).sd
    standardized = field.standardized(x, lag, sd)
    z, *z_slopes = standardized @ beta
    log_gradient = -z[:, None] * np.column_stack([standardized[0], *z_slopes])
    log_gradient[:, len(beta) :] -= (sd[1:] / sd[0]).T
    density = np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * sd[0])
    return density[:, None] * np.column_stack([np.ones(field.n), log_gradient])


def _through_transpose(lag: FilterFactor, density: FloatArray, rho_column: int) -> FloatArray:
    """A⁻ᵀf with its derivatives, laid out like `density`."""
    reach = lag.solve(density, transpose=True)
    reach[:, rho_column] += lag.solve(lag.filter.matrices[0].T @ reach[:, 0], transpose=True)
    return reach


def _diagonals_and_rows(
    lag: FilterFactor | None, matrices: Sequence[sparse.csr_array]
) -> FloatArray:
    """diag(A⁻¹D) and A⁻¹D1 with their derivatives in ρ: (matrix, derivative, unit, which)."""
    rows = np.column_stack([d.sum(axis=1) for d in matrices])
    out = np.zeros((len(matrices), 2, len(rows), 2))
    if lag is None:
        out[:, 0, :, 0], out[:, 0, :, 1] = [d.diagonal() for d in matrices], rows.T
        return out
    w = lag.filter.matrices[0]
    slope = lag.inverse_derivative(-w)
    for order, inverse in enumerate([lag.inverse().matrix, slope.matrix]):
        rows = lag.solve(w @ rows if order else rows)
        out[:, order, :, 0] = [(inverse * d.T).sum(axis=1) for d in matrices]
        out[:, order, :, 1] = rows.T
    return out

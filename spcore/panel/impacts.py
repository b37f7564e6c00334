"""The multipliers of A⁻¹(βI + Σ θⱼDⱼ), averaged over the cells that are in the network."""

import numpy as np
from scipy import sparse

from spcore._typing import BoolArray, FloatArray
from spcore.inference.old_multipliers import Multipliers, spatial_multipliers, unit_multipliers
from spcore.panel.filters import Matrices, SpatialProcess, on_cells
from spcore.panel.scores import column_blocks, unit_vectors


def average_multipliers(
    lag: SpatialProcess, coefficients: FloatArray, durbin: Matrices, present: BoolArray
) -> Multipliers:
    """Direct, indirect and total multipliers, with their gradients in λ."""
    lag, durbin, size = _on_one_grid(lag, durbin, len(present))
    if lag.exponential:
        values, gradients = _exponential_multipliers(lag, coefficients, durbin, len(present))
        found = Multipliers(values.mean(axis=0), gradients)
        # Both kinds of spillover average to the indirect multiplier.
        found.values[:, 2] = found.values[:, 0] + found.values[:, 1]
    else:
        found = spatial_multipliers(lag.analysed if len(lag) else None, coefficients, durbin)
    # An absent cell has no links, so it entered the means with a direct multiplier of one.
    share = present.reshape(size, -1).any(axis=1).mean()
    values = found.values.copy()
    values[0, [0, 2]] -= 1 - share
    return Multipliers(values / share, found.gradients / share)


def multipliers_by_unit(
    lag: SpatialProcess, coefficients: FloatArray, durbin: Matrices, present: BoolArray
) -> FloatArray:
    """Each unit's direct, spill-in and spill-out multipliers, averaged over its periods."""
    n = len(present)
    lag, durbin, size = _on_one_grid(lag, durbin, n)
    if lag.exponential:
        values = _exponential_multipliers(lag, coefficients, durbin, n)[0]
    else:
        values = unit_multipliers(lag.analysed if len(lag) else None, coefficients, durbin, size)
    counts = present.sum(axis=1, keepdims=True)
    shares = present / np.where(counts > 0, counts, np.nan)
    return (values.reshape(n, size // n, -1, 3) * shares[..., None, None]).sum(axis=1)


def _on_one_grid(
    lag: SpatialProcess, durbin: Matrices, n: int
) -> tuple[SpatialProcess, Matrices, int]:
    """All the weights with n rows if none changes, and otherwise with one for each cell."""
    if all(matrix.shape[0] == n for matrix in (*lag.matrices, *durbin)):
        return lag, durbin, n
    if not lag.changing:
        lag = SpatialProcess([on_cells(w, lag.cells) for w in lag.matrices], lag.form, lag.cells)
    return lag, [on_cells(matrix, lag.cells) for matrix in durbin], lag.cells


def _exponential_multipliers(
    lag: SpatialProcess, coefficients: FloatArray, durbin: Matrices, n: int
) -> tuple[FloatArray, FloatArray]:
    """`unit_multipliers` for A⁻¹ = exp(−Σ λW), and the gradients of the average multipliers."""
    inverse, size = lag.at(-coefficients), lag.matrices[0].shape[0]
    matrices = [sparse.eye_array(size, format="csr"), *durbin]
    values, gradients = np.empty((size, len(matrices), 3)), np.zeros((len(matrices), 3, len(lag)))
    ones = np.ones(size)
    for j, matrix in enumerate(matrices):
        # Periods are not linked, so one probe finds a unit's diagonal entry in all of them.
        for block in column_blocks(n, size):
            probes = np.repeat(unit_vectors(n, block), size // n, axis=0)
            lagged, own = matrix @ probes, probes > 0
            values[own.any(axis=1), j, 0] = inverse.apply(lagged)[own]
            gradients[j, 0] += [slope[own].sum() / size for slope in inverse.slopes(lagged)]
        values[:, j, 1] = inverse.apply(matrix @ ones) - values[:, j, 0]
        values[:, j, 2] = matrix.T @ inverse.apply(ones, transpose=True) - values[:, j, 0]
        gradients[j, 2] = [slope.mean() for slope in inverse.slopes(matrix @ ones)]
    gradients[:, 1] = gradients[:, 2] - gradients[:, 0]
    return values, gradients

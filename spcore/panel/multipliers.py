"""The filter A⁻¹ through which a change in the regressors acts on the cells."""

from functools import cached_property

import numpy as np

from spcore._typing import FloatArray, IntArray
from spcore.inference import EffectRequest, LinearMultipliers, Multipliers
from spcore.inference.multipliers import InverseFilter
from spcore.inference.probing import filter_multipliers
from spcore.linalg.probes import unit_vectors
from spcore.panel.filters import Matrices, SpatialProcess, on_cells
from spcore.panel.inputs import PanelInputs
from spcore.panel.problem import PanelProblem
from spcore.panel.regression import column_blocks


def panel_multipliers(
    inputs: PanelInputs,
    problem: PanelProblem,
    estimates: FloatArray,
    covariance: FloatArray,
    request: EffectRequest,
) -> Multipliers:
    """The effects on A⁻¹(Xβ + Dφ), with φ held.

    The filter has a row for each unit if no weights change by period, and else one for each cell.
    """
    lag, n = problem.lag, len(inputs.rows.units)
    durbin = inputs.matrices.durbin if inputs.design.durbin else ()
    size = max((matrix.shape[0] for matrix in (*lag.matrices, *durbin)), default=n)
    if size > n:
        durbin = tuple(on_cells(matrix, size) for matrix in durbin)
        if not lag.changing:
            lag = SpatialProcess([on_cells(w, size) for w in lag.matrices], lag.form, size)
    lags, slopes = inputs.parameters.positions(inputs.parameters.lag), request.slopes

    def build(inverse: InverseFilter) -> Multipliers:
        return LinearMultipliers(inverse, inputs.design, estimates, request.groups, request.kinds)

    if lag.exponential:
        return build(
            ExponentialInverse(lag, estimates[lags], durbin, lags[: len(lags) * slopes], n)
        )
    filter = lag.analysed if len(lag) else None
    return filter_multipliers(build, filter, size, durbin, estimates, lags, covariance, request)


class ExponentialInverse(InverseFilter):
    """Z = exp(−Σ λₖWₖ), which is the filter at −λ. That filter's `slopes` are ∂Z/∂λ."""

    def __init__(
        self,
        lag: SpatialProcess,
        coefficients: FloatArray,
        durbin: Matrices,
        lags: IntArray,
        units: int,
    ) -> None:
        super().__init__(lag.matrices[0].shape[0], durbin, lags)
        self._filter, self._units = lag.at(-coefficients), units

    def solve(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        return self._filter.apply(b, transpose)

    def solve_with_slopes(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        slopes = self._filter.slopes(b, transpose) if len(self.lags) else []
        return np.stack([self.solve(b, transpose), *slopes], axis=-1)

    @cached_property
    def diagonals(self) -> FloatArray:
        """(ZD)ᵢᵢ = (Zᵀeᵢ)ᵀ(Deᵢ). Periods are not linked, so one probe serves a unit in them all."""
        n, periods, width = self._units, self.size // self._units, 1 + len(self.lags)
        found = np.empty((len(self.channels), n, periods, width))
        for block in column_blocks(n, self.size):
            probes = np.repeat(unit_vectors(n, block), periods, axis=0)
            rows = self.solve_with_slopes(probes, transpose=True).reshape(n, periods, -1, width)
            for channel, matrix in enumerate(self.channels):
                columns = (matrix @ probes).reshape(n, periods, -1)
                found[channel, block] = np.einsum("jtis,jti->its", rows, columns)
        return found.reshape(len(self.channels), self.size, width)

"""The responses Θ_h = ∂yₜ₊ₕ/∂εₜ of a dynamic panel, through which a change in a regressor acts.

Θ₀ = S⁻¹ and the long run's Σ Θ_h = (S − Σ A_q)⁻¹ are inverses of sparse matrices, and exact at any
size. The diagonal of a later Θ_h takes a probe for each unit, or in a large panel for each colour.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from spcore._data import Change
from spcore._memory import require_memory
from spcore._typing import FloatArray, IntArray
from spcore.inference import LinearMultipliers, progress_bar
from spcore.inference.dynamics import Timing
from spcore.inference.impacts import Effect
from spcore.inference.multipliers import InverseFilter, SparseInverse
from spcore.linalg import analyze
from spcore.panel.colouring import Colouring
from spcore.panel.dynamic.filters import DynamicFilter


def long_run_inverse(
    filter: DynamicFilter, durbin: Sequence[sparse.csr_array], lags: IntArray | None
) -> InverseFilter:
    """(S − Σ A_q)⁻¹, with slopes in the coefficients at the positions `lags`, if any."""
    process = filter.process
    terms = [process.matrix(m) for _, m in process.terms]
    analysis = analyze([process.matrix(None), *process.matrices, *durbin])
    values = -filter.coefficients @ np.array([analysis.values(matrix) for matrix in terms])
    values[analysis.diagonal] += 1
    lags = np.arange(0) if lags is None else lags
    return SparseInverse(analysis.lu(values), terms[: len(lags)], durbin, lags)


class HorizonInverse(InverseFilter):
    """Θ_h for the horizons of `timing`. The last axis holds a value and its slopes for each."""

    def __init__(
        self,
        filter: DynamicFilter,
        durbin: Sequence[sparse.csr_array],
        lags: IntArray,
        timing: Timing,
        colouring: Colouring,
    ) -> None:
        super().__init__(filter.process.units, durbin, lags)
        self._filter, self._timing, self._colouring = filter, timing, colouring

    def solve(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        return self._filter.static.solve(b, transpose)

    def solve_with_slopes(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        filter, steps = self._filter, self._timing.steps
        job, remedy = f"the responses over {steps:,} periods", "Ask for earlier horizons."
        require_memory(40 * b.size * steps * (1 + len(self.lags)), job, remedy)
        impulse = np.zeros((len(b), steps, b.shape[1]))
        impulse[:, 0] = b
        paths = [filter.run(impulse, transpose=transpose)]
        if len(self.lags):
            terms = filter.process.lagged(paths[0], transpose)
            paths += [filter.run(term, transpose=transpose) for term in terms]
        chosen = [self._timing.select(path.swapaxes(1, 2)) for path in paths]
        return np.stack(chosen, axis=-1).reshape(*b.shape, -1)

    @cached_property
    def diagonals(self) -> FloatArray:
        """(Θ_hD)ᵢᵢ = zᵢ(DᵀΘ_hᵀz)ᵢ, for the probe z of unit i's colour."""
        colouring, parts, owners = self._colouring, [], []
        height = self.size * self._timing.steps * (1 + len(self.lags))
        probes = colouring.probes(height)
        for block in progress_bar(probes, label="Impacts", total=colouring.blocks(height)):
            units, columns = np.nonzero(block)
            reach = self.solve_with_slopes(block, transpose=True)
            flat, signs = reach.reshape(self.size, -1), block[units, columns, None]
            images = ((matrix.T @ flat).reshape(reach.shape) for matrix in self.channels)
            parts.append(np.array([image[units, columns] * signs for image in images]))
            owners.append(units)
        return np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(owners))]


@dataclass(frozen=True, eq=False)
class HorizonMultipliers(LinearMultipliers):
    """Linear multipliers whose every kind of effect comes once for each horizon."""

    def __call__(self, change: Change) -> Effect:
        effect = super().__call__(change)
        horizons = effect.values.shape[1] // len(self.kinds)
        return replace(effect, kinds=tuple(kind for kind in self.kinds for _ in range(horizons)))

    def _response(self, channel: int, shift: FloatArray) -> FloatArray:
        found = super()._response(channel, shift)
        return found.reshape(len(found), -1, 1 + len(self.inverse.lags))

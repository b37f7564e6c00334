"""A panel as arrays on its grid of cells."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.panel.dummies import Dummies
from spcore.panel.effects import FixedEffects, build_effects
from spcore.panel.filters import SpatialProcess
from spcore.panel.gaps import Gaps, find_gaps
from spcore.panel.inputs import PanelInputs


@dataclass(frozen=True, eq=False)
class PanelProblem:
    """`data` is [y, X] by cell, with zero for a missing response and no invariant regressor."""

    data: FloatArray
    lag: SpatialProcess
    error: SpatialProcess
    ma: int
    gaps: Gaps
    effects: FixedEffects

    @classmethod
    def of(cls, inputs: PanelInputs) -> Self:
        """The problem, after checking that the data can tell its parameters from the effects."""
        design, options = inputs.design, inputs.options
        cells, observed = design.y.size, ~np.isnan(design.y)
        lag, error = (SpatialProcess(one, options.form, cells) for one in inputs.matrices[:2])
        gaps = find_gaps(inputs.rows.grid, observed, options.effects, lag)
        effects = build_effects(options.effects, options.constraint, design, gaps, lag)
        x = np.delete(design.x, effects.invariant, axis=2)
        data = np.dstack([np.where(observed, design.y, 0), x]).reshape(cells, -1)
        problem = cls(data, lag, error, options.ma, gaps, effects)
        count = len(inputs.parameters.names)
        if problem.degrees_of_freedom < count - len(effects.invariant):
            raise InputError(
                f"The {gaps.nobs} observed responses leave {problem.degrees_of_freedom} "
                f"degrees of freedom after the effects: too few for {count} parameters."
            )
        return problem

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def periods(self) -> int:
        return self.gaps.observed.shape[1]

    @property
    def varying(self) -> IntArray:
        """Where the columns of X stand among all regressors."""
        invariant = self.effects.invariant
        return np.delete(np.arange(self.data.shape[1] - 1 + len(invariant)), invariant)

    @property
    def radii(self) -> FloatArray:
        """1/‖W‖∞ for each matrix, within which its filter is invertible, and 1 for each τ."""
        norms = [abs(w).sum(axis=1).max() for w in (*self.lag.matrices, *self.error.matrices)]
        return 1 / np.r_[norms, np.ones(self.ma)]

    @cached_property
    def scales(self) -> FloatArray:
        """δ times these is of order one."""
        return np.r_[self.lag.scales, self.error.scales, np.ones(self.ma)]

    @cached_property
    def dummies(self) -> Dummies:
        return self._dummies(self.gaps.free_cells, self.effects.dummies)

    @cached_property
    def gap_dummies(self) -> Dummies | None:
        """The dummies of the missing cells alone, through which log|Ω| is found."""
        missing = np.flatnonzero(~self.gaps.observed)
        if len(missing) == 0:
            return None
        return self._dummies(missing, sparse.csr_array((len(self.data), 0)))

    @property
    def degrees_of_freedom(self) -> int:
        """N₁, the observed responses less the free effects."""
        return len(self.data) - len(self.gaps.free_cells) - self.effects.dummies.shape[1]

    @cached_property
    def moved_effects(self) -> IntArray:
        """The effects whose dummies G = ȦA⁻¹ takes out of the span of D.

        Without any, the adjusted scores are the gradient of `PanelRegression.objective`.
        """
        moved = np.zeros(self.effects.dummies.shape[1], dtype=bool)
        moved[: self.effects.unit_count] = self.lag.changing
        moved[self.effects.unit_count :] = not self.lag.keeps_constants
        return np.flatnonzero(moved)

    def split(self, delta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """λ, ρ and τ."""
        lags, spatial = len(self.lag), len(self.lag) + len(self.error)
        return delta[:lags], delta[lags:spatial], delta[spatial:]

    def _dummies(self, missing: IntArray, effects: sparse.csr_array) -> Dummies:
        return Dummies(missing, effects, self.lag, self.error, self.periods, self.ma > 0)

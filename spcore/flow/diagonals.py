"""The diagonals by which the lags' scores are re-centred under unequal variances.

With Gₐ = WₐS⁻¹ and Q the projection that removes the effects, the lag WₐY and the residuals e have
the expected product Σ (QGₐ)_cc σ_c² over the cells c. Since e_c² has about the mean Q_cc σ_c², that
is estimated by Σ κ_c e_c², where κ_c = (QGₐ)_cc / Q_cc is cell c's share.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spcore._typing import FloatArray
from spcore.flow.linear import LinearFit
from spcore.flow.search import GOAL, wanted_probes
from spcore.linalg.kronecker.traces import lag_diagonals, return_walks
from spcore.linalg.probes import mean_and_error, numbered_signs, probe_batches

# An incomplete table with up to this many pairs is probed at every cell, which is exact.
_EXACT_CELLS = 500
# Probes times cells in the search. They leave an error of about 1% in the Jacobian.
_ROUGH_CELLS = 30_000
_FIRST_PROBES, _MAX_PROBES = 16, 4096
_STEP = 1e-6


class OwnShares:
    """κ as a function of the lags: three tables, which are simulated on a large incomplete one."""

    def __init__(self, fit: LinearFit, seed: int) -> None:
        self._fit, self._problem, self._seed = fit, fit.problem, seed
        self._complete = bool(fit.problem.present.all())
        self.exact = self._complete or fit.problem.size <= _EXACT_CELLS
        self._per_kept = fit.per_kept

    def __call__(self, delta: FloatArray) -> FloatArray:
        """κ, from a few fixed probes if it is not `exact`."""
        problem = self._problem
        if not problem.restriction.free:
            return np.zeros((3, *problem.y.shape))
        if self._complete:
            return problem.filter.traces(delta, demean=problem.effects).diagonals * self._per_kept
        if self.exact:
            return self._at_every_cell(delta)
        count = max(2, _ROUGH_CELLS // problem.size)
        total = sum(self._rest(delta, self._signs(some)).sum(axis=1) for some in self._cut(count))
        return self._leading(delta) + total / count

    def slopes(self, delta: FloatArray, squares: FloatArray) -> FloatArray:
        """The derivatives of the three Σ κ_c e_c² in the free lags, given `squares` e²."""
        restriction = self._problem.restriction
        directions = restriction.jacobian(delta[list(restriction.free)]) * self._problem.lag_scales
        here, slopes = np.tensordot(self(delta), squares), np.empty(directions.shape)
        for column, direction in enumerate(directions.T):
            step = _STEP if self._problem.admits(delta + _STEP * direction) else -_STEP
            slopes[:, column] = (
                np.tensordot(self(delta + step * direction), squares) - here
            ) / step
        return slopes / self._problem.lag_scales

    def refined(
        self, delta: FloatArray, moves: FloatArray, squares: FloatArray
    ) -> tuple[FloatArray, float]:
        """κ from as many probes as the goal needs, and the error left, in standard errors.

        `moves` turns an error in the three Σ κ_c e_c² into those of the estimates, in that unit.
        """
        total, readings, wanted = np.zeros((3, *squares.shape)), np.empty((0, 3)), _FIRST_PROBES
        while wanted < self._problem.size:
            for some in self._cut(wanted - len(readings)):
                first = len(readings)
                rest = self._rest(delta, self._signs(range(first, first + len(some))))
                total += rest.sum(axis=1)
                readings = np.vstack([readings, np.tensordot(rest, squares).T])
            error = float(mean_and_error(readings @ moves.T)[1].max())
            if not error > GOAL or wanted == _MAX_PROBES:
                return self._leading(delta) + total / wanted, error
            wanted = min(wanted_probes(wanted, error), _MAX_PROBES)
        return self._at_every_cell(delta), 0.0

    def _at_every_cell(self, delta: FloatArray) -> FloatArray:
        present, total = self._problem.present, self._leading(delta)
        cells = np.flatnonzero(present)
        for some in self._cut(len(cells)):
            units = np.zeros((len(some), present.size))
            units[np.arange(len(some)), cells[some]] = 1.0
            total += self._rest(delta, units.reshape(-1, *present.shape)).sum(axis=1)
        return total

    def _leading(self, delta: FloatArray) -> FloatArray:
        """The part of κ from Wₐ + WₐA, which would carry most of the probes' noise."""
        own = lag_diagonals(self._problem.filter)
        return self._per_kept * [
            own[a] + sum(delta[b] * self._walks(a, b) for b in range(3)) for a in range(3)
        ]

    def _rest(self, delta: FloatArray, probes: FloatArray) -> FloatArray:
        """z ∘ (QGₐ − Wₐ − WₐA)z / diag(Q), by lag and probe z."""
        flows, present, dummies = self._problem.filter, self._problem.present, self._fit.dummies
        rest = flows.lags(self._fit.filter.solve(delta, probes))
        if dummies is not None:
            for lagged in rest:
                lagged[:] = dummies.demean(lagged)
        rest -= flows.lags(probes + flows.product(delta, probes, mask=present))
        rest *= probes * self._per_kept
        return rest

    @cached_property
    def _walks(self) -> Callable[[int, int], FloatArray]:
        return return_walks(self._problem.filter, self._problem.present)

    def _signs(self, numbers: range) -> FloatArray:
        return numbered_signs(self._seed, numbers, self._problem.y.shape) * self._problem.present

    def _cut(self, count: int) -> list[range]:
        return probe_batches(count, self._problem.y.size)

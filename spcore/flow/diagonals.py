"""The diagonals by which the lags' scores are re-centred under unequal variances.

With Gₐ = WₐS⁻¹ and Q the projection that removes the effects, the lag WₐY and the residuals e have
the expected product Σ (QGₐ)_cc σ_c² over the cells c. Since e_c² has about the mean Q_cc σ_c², that
is estimated by Σ κ_c e_c², where κ_c = (QGₐ)_cc / Q_cc is cell c's share.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from spcore._progress import progress_bar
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
_STEP, _LONG_STEP = 1e-6, 1e-2
# The tolerance of a solve for the correction to the whole table's shares.
_ROUGH = 1e-2


class OwnShares:
    """κ as a function of the lags: three tables, which are simulated on a large incomplete one.

    They are a known part and the mean of the probes' readings of the rest. The known part is the
    whole table's if few pairs are outside the model, and otherwise two terms of a series.
    """

    def __init__(self, fit: LinearFit) -> None:
        problem = fit.problem
        self._fit, self._problem, self._per_kept = fit, problem, fit.per_kept
        self._complete = bool(problem.present.all())
        self._omitted = fit.omitted(problem.split(fit.working)[1])
        if self._omitted is None:
            self.exact = self._complete or problem.size <= _EXACT_CELLS
            self._count, self._first = max(2, _ROUGH_CELLS // problem.size), _FIRST_PROBES
        else:
            self.exact, self._count = self._omitted.exact, self._omitted.count
            self._first = max(self._count, 4)

    def __call__(self, delta: FloatArray) -> FloatArray:
        """κ, from a few fixed probes if it is not `exact`."""
        if not self._problem.restriction.free:
            return np.zeros((3, *self._problem.y.shape))
        if self._complete:
            return self._known(delta)
        if self._omitted is not None and not self.exact:
            return self._known(delta) + self._held_rest
        if self._omitted is None and self.exact:
            return self._at_every_cell(delta)
        return self._known(delta) + self._mean_rest(delta)

    def slopes(self, delta: FloatArray, squares: FloatArray) -> FloatArray:
        """Readings of the derivatives of the three Σ κ_c e_c² in the free lags, given e²."""

        def sums(shares: Callable[[FloatArray], FloatArray]) -> Callable[[FloatArray], FloatArray]:
            return lambda lags: np.tensordot(shares(lags), squares)

        if self.exact or not self._problem.restriction.free:
            return self._differences(sums(self), delta, _STEP)[None]
        # The whole table's correction is small, so a long step and a rough solve will do for it.
        step = _STEP if self._omitted is None else _LONG_STEP

        def readings(lags: FloatArray) -> FloatArray:
            rests = (self._rest(lags, some, _ROUGH * _LONG_STEP) for some in self._cut(self._count))
            return np.vstack([np.tensordot(rest, squares).T for rest in rests])

        known = self._differences(sums(self._known), delta, _STEP)
        return known + self._differences(readings, delta, step)

    def refined(
        self, delta: FloatArray, moves: FloatArray, squares: FloatArray
    ) -> tuple[FloatArray, float]:
        """κ from as many probes as the goal needs, and the error left, in standard errors.

        `moves` turns an error in the three Σ κ_c e_c² into those of the estimates, in that unit.
        """
        total, readings, wanted = np.zeros((3, *squares.shape)), np.empty((0, 3)), self._first
        while wanted < self._problem.size or self._omitted is not None:
            for some in self._cut(wanted - len(readings)):
                rest = self._rest(delta, range(len(readings), len(readings) + len(some)))
                total += rest.sum(axis=1)
                readings = np.vstack([readings, np.tensordot(rest, squares).T])
            error = float(mean_and_error(readings @ moves.T)[1].max())
            if not error > GOAL or wanted == _MAX_PROBES:
                return self._known(delta) + total / wanted, error
            wanted = min(wanted_probes(wanted, error), _MAX_PROBES)
        return self._at_every_cell(delta), 0.0

    def _differences(
        self, function: Callable[[FloatArray], FloatArray], delta: FloatArray, step: float
    ) -> FloatArray:
        """A function's derivatives in the free lags, along a new last axis."""
        problem, here = self._problem, function(delta)
        free = delta[list(problem.restriction.free)]
        slopes = np.empty((*here.shape, len(free)))
        for column, direction in enumerate(problem.restriction.jacobian(free).T):
            length = step * problem.lag_scales[column]
            if not problem.admits(delta + 10 * length * direction):
                length = -length
            while not problem.admits(delta + length * direction):
                length /= 2
            slopes[..., column] = (function(delta + length * direction) - here) / length
        return slopes

    @cached_property
    def _held_rest(self) -> FloatArray:
        """The correction at the likelihood's maximum, near which a search stays."""
        return self._mean_rest(self._problem.split(self._fit.working)[1])

    def _mean_rest(self, delta: FloatArray) -> FloatArray:
        rests = (self._rest(delta, some).sum(axis=1) for some in self._cut(self._count))
        return np.asarray(sum(rests)) / self._count

    def _at_every_cell(self, delta: FloatArray) -> FloatArray:
        present, total = self._problem.present, self._known(delta)
        cells = np.flatnonzero(present)
        for some in self._cut(len(cells)):
            units = np.zeros((len(some), present.size))
            units[np.arange(len(some)), cells[some]] = 1.0
            total += self._beyond_series(delta, units.reshape(-1, *present.shape)).sum(axis=1)
        return total

    def _known(self, delta: FloatArray) -> FloatArray:
        """The whole table's κ, or the part from Wₐ + WₐA, which would carry most of the noise."""
        problem = self._problem
        if self._complete or self._omitted is not None:
            return problem.filter.traces(delta, demean=problem.effects).diagonals * self._per_kept
        own = lag_diagonals(problem.filter)
        return self._per_kept * [
            own[a] + sum(delta[b] * self._walks(a, b) for b in range(3)) for a in range(3)
        ]

    def _rest(self, delta: FloatArray, numbers: range, tol: float = _ROUGH) -> FloatArray:
        """Readings of κ less its known part, by lag and probe."""
        omitted, present = self._omitted, self._problem.present
        if omitted is None:
            signs = numbered_signs(self._fit.seed, numbers, present.shape) * present
            return self._beyond_series(delta, signs)
        changes = replace(omitted, delta=delta, tol=min(omitted.tol, tol)).diagonal_changes(numbers)
        changes *= self._per_kept
        return changes

    def _beyond_series(self, delta: FloatArray, probes: FloatArray) -> FloatArray:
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

    def _cut(self, count: int) -> Iterator[range]:
        return progress_bar(probe_batches(count, self._problem.y.size), label="shares")

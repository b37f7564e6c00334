"""The observed form's effects on E y, as means over simulated equilibria.

Let D pick an equilibrium's uncensored units, and V = (I − λWD)⁻¹. A shift s in Xβ moves the latent
index by Vs and the response by DVs. With g = diag(λVW), a unit's own feedback multiplies its shift
by 1 + g if it is uncensored, and would by 1/(1 − g) if it is not.

The standard errors need the slopes of D, which is a step. Its mean given the other units' errors
is smooth, and supplies them. Arrays are with slopes in θ, and all values are multiplied by the
problem's sign.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from spcore._data import Change, CrossSection
from spcore._typing import BoolArray, FloatArray, Seed
from spcore.inference import EffectRequest
from spcore.inference.impacts import Effect, split_total
from spcore.inference.latent import LatentMultipliers, Link, product
from spcore.inference.multipliers import SparseInverse, channel_shifts
from spcore.inference.pairwise.multipliers import density, reciprocal, requested_x
from spcore.inference.resampling import mirrored_mean
from spcore.linalg import Factor, SpatialFilter
from spcore.tobit.equilibrium import CensoredLag
from spcore.tobit.problem import TobitProblem

# Slopes are costly, and are taken until each group's mean has so many terms.
_SLOPE_TERMS = 4000


@dataclass(frozen=True, eq=False)
class _Pattern(Link):
    """A link whose slope is D."""

    free: FloatArray

    def mean(self, index: FloatArray) -> FloatArray:
        return product(index, self.free)

    def slope(self, index: FloatArray) -> FloatArray:
        return self.free


@dataclass(frozen=True, eq=False)
class _Draw:
    """One equilibrium, for the regressors `x` and the errors `errors`."""

    inputs: CrossSection
    request: EffectRequest
    solver: CensoredLag
    estimates: FloatArray
    sign: int
    x: FloatArray
    errors: FloatArray
    slopes: bool

    def effect(self, change: Change) -> FloatArray:
        """The effect by group and kind, with slopes that are to be used only if `slopes`."""
        if change.reference is None:
            found = self._marginal(change)
            return np.dstack([found.values, found.gradient])
        back = self.sign * change.reference - self.x[:, change.columns]
        before = self._moved(change, back)
        after = self._moved(change, back + self.sign * change.delta)
        own, everyone = map(self.request.groups.mean, self.sign * (after - before))
        return split_total(own, everyone)

    @cached_property
    def _marginal(self) -> LatentMultipliers:
        free, numerators = self._widened(self._free.astype(float)[:, None]), []
        if self.slopes:
            free[:, 1:] = self._crossings
            passed = self.solver.lag * free[:, 1:]
            passed[:, -2] += self._free
            numerators = [self._times_w(column) for column in passed.T]
        durbin, request = self.inputs.matrices.durbin, self.request
        inverse = SparseInverse(self._factor, numerators, durbin, np.arange(len(numerators)))
        return LatentMultipliers(
            inverse,
            _Pattern(free),
            self.inputs.design,
            self.x,
            self.estimates,
            request.groups,
            request.kinds,
        )

    @property
    def _crossings(self) -> FloatArray:
        """The slopes of D, weighted so that their first-order effects are those of whole steps."""
        sigma2, free, feedback = self.estimates[-1], self._free, self._feedback[:, 0]
        # A unit's gap as it would be without its own feedback.
        held = product(self._gap, reciprocal(self._diagonals[0]))
        held[:, -1] -= held[:, 0] / (2 * sigma2)
        rate = density((held[:, 0] - self.errors) / np.sqrt(sigma2)) / np.sqrt(sigma2)
        return held[:, 1:] * (rate / np.where(free, 1 + feedback, 1 - feedback))[:, None]

    def _moved(self, change: Change, shifts: FloatArray) -> FloatArray:
        """y less the limit after each unit's own shift, and after everyone's.

        A unit's own shift is taken to move no other unit across the limit.
        """
        x, own = self.x.copy(), self._gap.copy()
        for position, channel, shift in channel_shifts(self.inputs.design, change.columns, shifts):
            x[:, position] += self._inverse.channels[channel] @ shift
            response = self._diagonals[channel] * shift[:, None]
            own += self.estimates[position] * response
            own[:, 1 + position] += response[:, 0]
        rest = -self._feedback * ~self._free[:, None]
        rest[:, 0] += 1
        gaps = np.array([product(own, reciprocal(rest)), replace(self, x=x)._gap])
        return gaps * (gaps[..., :1] > 0)

    @cached_property
    def _forcing(self) -> FloatArray:
        return self.x @ self.estimates[:-2] + self.errors

    @cached_property
    def _y(self) -> FloatArray:
        return self.solver(self._forcing)

    @cached_property
    def _free(self) -> BoolArray:
        return self._y > self.solver.floor

    @cached_property
    def _factor(self) -> Factor:
        return self.solver.factor(self._free)

    @cached_property
    def _gap(self) -> FloatArray:
        """The latent index less the limit."""
        solver = self.solver
        gap = self._widened((solver.latent(self._y, self._forcing) - solver.floor)[:, None])
        if self.slopes:
            pushes = [self.x, self._w @ self._y, self.errors / (2 * self.estimates[-1])]
            gap[:, 1:] = self._factor.solve(np.column_stack(pushes))
        return gap

    @cached_property
    def _inverse(self) -> SparseInverse:
        """V for a fixed D, with W as a last channel."""
        numerators = [self._times_w(self._free.astype(float))] if self.slopes else []
        channels = [*self.inputs.matrices.durbin, self._w]
        return SparseInverse(self._factor, numerators, channels, np.arange(len(numerators)))

    @cached_property
    def _diagonals(self) -> list[FloatArray]:
        return [self._widened(diagonal) for diagonal in self._inverse.diagonals]

    @cached_property
    def _feedback(self) -> FloatArray:
        """g."""
        feedback = self.solver.lag * self._diagonals[-1]
        feedback[:, -2] += self._diagonals[-1][:, 0]
        return feedback

    @property
    def _w(self) -> sparse.csr_array:
        return self.solver.filter.matrices[0]

    def _times_w(self, diagonal: FloatArray) -> sparse.csr_array:
        w = self._w
        return sparse.csr_array((w.data * diagonal[w.indices], w.indices, w.indptr), w.shape)

    def _widened(self, values: FloatArray) -> FloatArray:
        """Values, and perhaps their slope in λ, with a column for every parameter."""
        wide = np.zeros((len(values), 1 + len(self.estimates)))
        wide[:, [0, -2][: values.shape[1]]] = values
        return wide


def simulated_effects(
    inputs: CrossSection,
    problem: TobitProblem,
    estimates: FloatArray,
    draws: int,
    rng: Seed,
    progress: bool | None,
    request: EffectRequest,
    changes: Iterable[Change],
) -> list[Effect]:
    """The effects of all `changes`, which share each equilibrium."""
    listed, durbin, lag = list(changes), inputs.matrices.durbin, problem.field.lag
    if not listed:
        return []
    assert lag is not None
    wider = SpatialFilter(lag.matrices, extra=list(durbin)) if durbin else lag
    solver, x = problem.equilibrium(estimates, wider), problem.sign * requested_x(inputs, request)
    gradients = np.zeros((len(listed), len(request.groups), len(request.kinds), len(estimates)))
    wanted = request.slopes * 2 * -(-_SLOPE_TERMS // (2 * request.groups.sizes.min()))
    taken = 0

    def values(errors: FloatArray) -> FloatArray:
        nonlocal taken
        draw = _Draw(inputs, request, solver, estimates, problem.sign, x, errors, taken < wanted)
        found = np.array([draw.effect(change) for change in listed])
        if draw.slopes:
            gradients[...] += found[..., 1:]
            taken += 1
        return found[..., 0]

    def draw_errors(rng: np.random.Generator) -> FloatArray:
        return problem.sign * np.sqrt(estimates[-1]) * rng.normal(size=len(x))

    means, errors = mirrored_mean(values, draw_errors, draws, rng, progress, "Equilibria")
    positions = np.arange(len(estimates))
    return [
        Effect(change.label, request.kinds, mean, gradient / max(taken, 1), positions, error)
        for change, mean, gradient, error in zip(listed, means, gradients, errors, strict=True)
    ]

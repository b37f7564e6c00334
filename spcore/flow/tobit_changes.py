"""Effects on censored flows of changes that move flows across the censoring point.

The data show the error of each uncensored flow, and a bound on that of each censored one. Given
the data, the latter are independent truncated normals. Each draw of them explains the observed
table exactly, and the equilibrium is then solved again on both sides of a change.

A reading is a change in the flows followed by its derivatives in β and δ. These hold the observed
table, and the depth at which each censored flow lies, as they are.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from spcore._typing import FloatArray
from spcore.flow.changes import TOTAL, FlowChange, Shift
from spcore.flow.multipliers import FlowMultipliers
from spcore.flow.simulation import Equilibrium
from spcore.inference import EFFECTS, progress_bar
from spcore.inference.impacts import Effect, split_total
from spcore.linalg.kronecker.iteration import solve_iteratively
from spcore.linalg.probes import mean_and_error

# Changes in columns: the number of each, and an array that broadcasts to the table.
Move: TypeAlias = list[tuple[int, FloatArray]]

_DRAWS = 16
# A slope is a central difference that moves a typical pair by this many σ each way. The width
# lets its derivatives count the flows that a change in the parameters would censor.
_HALF_WIDTH = 0.1


class CensoredChanges:
    """Effects on the observed flows, once the regressors have moved by the shifts `held`.

    `linear` supplies the model, the groups and the options. `mean` is the latent mean given the
    neighbouring flows, AY + Xβ + effects.
    """

    def __init__(self, linear: FlowMultipliers, mean: FloatArray, held: Sequence[Shift]) -> None:
        problem, params, groups = linear.problem, linear.params, linear.groups
        self._problem, self._linear, self._params, self._mean = problem, linear, params, mean
        self._beta, self._delta, sigma2 = problem.split(params)
        self._sigma, self._floor = np.sqrt(sigma2), problem.floor or 0.0
        self._equilibrium, self._held = Equilibrium(problem, params), self._move(held)
        codes = np.where(problem.present.ravel(), 0, -1) if groups is None else groups.codes
        self._codes, self._count = codes.reshape(mean.shape), 1 if groups is None else len(groups)

    def __call__(self, change: FlowChange) -> Effect:
        rise, width = self._move(change.shifts), 1.0
        if change.to_reference is None:
            sizes = np.abs(self._index(rise))
            if sizes.any():
                width = 2 * _HALF_WIDTH * self._sigma * sizes.sum() / np.vdot(sizes, sizes)
            low, high = ([(j, t * end * width) for j, t in rise] for end in (-0.5, 0.5))
        else:
            low = self._move(change.to_reference())
            high = low + rise

        rng, readings = np.random.default_rng(self._linear.seed), []
        draws = range(self._linear.probes or _DRAWS)
        for _ in progress_bar(draws, self._linear.progress, label="Simulating flows"):
            forcing = self._draw_forcing(rng)
            total = self._reading(forcing, high) - self._reading(forcing, low)
            if change.kinds == EFFECTS:
                readings.append(split_total(self._direct(forcing, low, high, rng), total))
            else:
                readings.append(total[:, None])
        mean, error = mean_and_error(np.array(readings) / width)
        k = len(self._beta)
        to_free = self._problem.restriction.jacobian(self._params[k:-1])
        gradient = np.concatenate([mean[..., 1:-3], mean[..., -3:] @ to_free], axis=-1)
        kinds, positions = EFFECTS if change.kinds == EFFECTS else TOTAL, len(self._params) - 1
        return Effect(
            change.label, kinds, mean[..., 0], gradient, np.arange(positions), error[..., 0]
        )

    def _draw_forcing(self, rng: np.random.Generator) -> FloatArray:
        """Xβ + effects + ε, drawn given the observed flows."""
        problem = self._problem
        censored, latent = problem.present & ~problem.uncensored, problem.y.copy()
        mean = self._mean[censored]
        share = log_ndtr((self._floor - mean) / self._sigma) - rng.standard_exponential(len(mean))
        latent[censored] = mean + self._sigma * ndtri_exp(share)
        return (latent - problem.filter.product(self._delta, problem.y)) * problem.present

    def _direct(
        self, forcing: FloatArray, low: Move, high: Move, rng: np.random.Generator
    ) -> FloatArray:
        """By group, the mean change in a flow when its own regressors alone go from low to high.

        What happens with the neighbours held is known for every pair. What returns from them takes
        two equilibria for each, so it is found for one pair drawn from those that can move.
        """
        flows, floor, held = self._problem.filter, self._floor, self._held
        forced = forcing + self._index(held)
        y = self._equilibrium(forced) if held else self._problem.y
        latent = forced + flows.product(self._delta, y)
        before, after = (latent + self._index(move) for move in (low, high))
        rise = np.maximum(after, floor) - np.maximum(before, floor)
        was, stays = 1.0 * (before > floor), 1.0 * (after > floor)
        can_move = (np.maximum(np.maximum(before, after), y) > floor) & (before != after)
        readings = []
        for group in range(self._count):
            weights, reading = self._weights(group), np.zeros(4 + len(self._beta))
            if len(cells := np.flatnonzero(can_move & (weights > 0))):
                one = np.zeros(y.shape)
                one.ravel()[rng.choice(cells)] = 1.0
                share = one * weights * len(cells)
                for sign, move in ((-1, low), (1, high)):
                    alone = [(slot, table * one) for slot, table in move]
                    reading += sign * self._reading(forcing, alone, share)[0]
                weights -= share
            reading[0] += np.vdot(weights, rise)
            reading[1:] += self._own_slopes(weights * stays, high)
            reading[1:] -= self._own_slopes(weights * was, low)
            crossing = weights * (stays - was)
            reach = crossing + self._reach(flows.transposed().product(self._delta, crossing), y)
            reading[1:] += self._slopes(reach, y, held)
            readings.append(reading)
        return np.array(readings)

    def _reading(
        self, forcing: FloatArray, move: Move, weights: FloatArray | None = None
    ) -> FloatArray:
        """Each group's mean flow after a move, or the one sum with these `weights`."""
        move = self._held + move
        y = self._equilibrium(forcing + self._index(move))
        chosen = map(self._weights, range(self._count)) if weights is None else [weights]
        return np.array(
            [np.append(np.vdot(w, y), self._slopes(self._reach(w, y), y, move)) for w in chosen]
        )

    def _reach(self, weights: FloatArray, y: FloatArray) -> FloatArray:
        """The weighted response of the flows y to a shock to each; censored ones stay put."""
        moving = self._problem.present & (y > self._floor)
        transposed = self._problem.filter.transposed()
        return solve_iteratively(transposed, self._delta, weights, moving, tol=1e-6)

    def _slopes(self, reach: FloatArray, y: FloatArray, move: Move) -> FloatArray:
        slopes = self._own_slopes(reach, move)
        slopes[-3:] = np.tensordot(self._problem.filter.lags(y - self._problem.y), reach)
        return slopes

    def _own_slopes(self, reach: FloatArray, move: Move) -> FloatArray:
        slopes = np.zeros(len(self._beta) + 3)
        for slot, table in move:
            slopes[slot] += (reach * table).sum()
        return slopes

    def _weights(self, group: int) -> FloatArray:
        members = self._codes == group
        return members / np.count_nonzero(members)

    def _move(self, shifts: Sequence[Shift]) -> Move:
        return [(shift.slot, self._linear.channels.everywhere(shift)) for shift in shifts]

    def _index(self, move: Move) -> FloatArray:
        index = np.zeros(self._mean.shape)
        for slot, table in move:
            index += self._beta[slot] * table
        return index * self._problem.present

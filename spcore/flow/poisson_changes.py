"""Effects on the mean flow exp(η), from the responses of η that the linear model's flows have.

Here an array "with slopes" has a row for each cell, and holds a value and then its derivatives in
all the parameters.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.flow.changes import PLACE_EFFECTS, TOTAL, FlowChange, Shift
from spcore.flow.multipliers import FlowMultipliers
from spcore.inference import EFFECTS
from spcore.inference.exponential.effects import LogLink, averaged, log_means
from spcore.inference.exponential.scores import PseudoEquations
from spcore.inference.impacts import Effect, Groups
from spcore.inference.latent import product
from spcore.inference.separation import Separation
from spcore.linalg.probes import mean_and_error


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanFlowMultipliers(FlowMultipliers):
    """Effects on the mean flows, once the regressors have moved by the shifts `held`.

    The places' own discrete changes do not add up to everyone's, which so has its total alone.
    """

    equations: PseudoEquations
    separation: Separation | None
    held: Sequence[Shift] = ()

    def __call__(self, change: FlowChange) -> Effect:
        size = 8 * self.moving.size * (1 + len(self.params))
        require_memory(8 * size, "the effects on the mean flows", 'Use scale="log".')
        kinds, readings = change.kinds, None
        if change.to_reference is not None and kinds != EFFECTS:
            kinds = TOTAL
        total = self._change(change, self._everyone)
        cells: Iterable[FloatArray]
        if kinds == EFFECTS:
            direct = self._change(change, self._own)
            cells = [direct, total - direct, total]
            readings = self._direct_readings(change.shifts)
        elif kinds == PLACE_EFFECTS:
            cells, readings = self._by_end(change.shifts, total)
        else:
            cells = [total]
        effect = averaged(change.label, kinds, cells, self._pairs, self.equations)
        if readings is not None and len(readings) > 1:
            effect = replace(effect, simulation_error=mean_and_error(readings)[1])
        if self.separation is None:
            return effect
        moved = [one.slot for one in change.shifts if one.table is None or one.table.any()]
        return self.separation.settled(effect, moved)

    @cached_property
    def _pairs(self) -> Groups:
        return Groups(self.moving.ravel() - 1) if self.groups is None else self.groups

    @cached_property
    def _link(self) -> LogLink:
        """From a move in η to the mean flows."""
        return LogLink(log_means(self.equations) + self._move(self.held, self._everyone))

    @cached_property
    def _means(self) -> FloatArray:
        return self._link.mean(np.zeros(1))

    def _everyone(self, shift: Shift) -> FloatArray:
        return self._solve(self.channels.everywhere(shift) * self.moving)

    def _own(self, shift: Shift) -> FloatArray:
        readings, slopes = self._diagonal
        return np.array([readings.mean(axis=0), *slopes]) * self.channels.everywhere(shift)

    def _move(self, shifts: Sequence[Shift], respond: Callable[[Shift], FloatArray]) -> FloatArray:
        """The move in η with slopes, given each shift's response and its derivatives in δ."""
        move = np.zeros((1 + len(self.params), self.moving.size))
        for shift in shifts:
            self._add(move, shift.slot, respond(shift))
        return move.T

    def _add(self, move: FloatArray, slot: int, response: FloatArray) -> None:
        response = response.reshape(len(response), -1)
        move[np.append(0, 1 + self._positions)] += self.params[slot] * response
        move[1 + slot] += response[0]

    def _change(self, change: FlowChange, respond: Callable[[Shift], FloatArray]) -> FloatArray:
        rise = self._move(change.shifts, respond)
        if change.to_reference is None:
            return product(self._means, rise)
        back = self._move(change.to_reference(), respond)
        return self._link.mean(back + rise) - self._link.mean(back)

    def _direct_readings(self, shifts: Sequence[Shift]) -> FloatArray | None:
        """The direct, indirect and total effect, less a constant, under each reading of diag Z."""
        diagonals = self._diagonal[0]
        if len(diagonals) == 1:
            return None
        rise = sum(self.params[shift.slot] * self.channels.everywhere(shift) for shift in shifts)
        direct = [self._pairs.mean((one * rise).ravel() * self._means[:, 0]) for one in diagonals]
        return np.multiply.outer(direct, [1, -1, 0])

    def _by_end(
        self, shifts: Sequence[Shift], total: FloatArray
    ) -> tuple[Iterator[FloatArray], FloatArray]:
        """`PLACE_EFFECTS` on each flow, and readings of their means, less a constant."""
        count, places = self._place_probes.shape
        share = 1.0 if count == places else 1 / count
        moves = np.zeros((3, 1 + len(self.params), self.moving.size))
        readings = np.zeros((3, count, len(self._pairs)))
        for shift in shifts:
            sums = np.zeros((3, 1 + len(self._positions), *self.moving.shape))
            for number, (probe, response) in enumerate(self._probed(shift)):
                for end, function in enumerate(("orig", "dest", "intra")):
                    part = response * self.channels.spread(function, probe)
                    sums[end] += part
                    if count < places:
                        values = self.params[shift.slot] * part[0].ravel() * self._means[:, 0]
                        readings[end, number] += self._pairs.mean(values)
            for move, part in zip(moves, sums, strict=True):
                self._add(move, shift.slot, share * part)
        origin, destination, within = (product(self._means, move.T) for move in moves)
        out_of, into, own = readings
        spread = np.stack(list(_split(out_of, into, own, 0 * own)), axis=-1)
        return _split(origin, destination, within, total), spread[: 1 if count == places else None]

    def _own_sums(self, shift: Shift) -> FloatArray:
        means = self.equations.mu.reshape(self.moving.shape)
        probed = self._probed(shift._replace(by_place=1.0))
        return self._gathered(self._single_sums(probe, means * move) for probe, move in probed)


def _split(
    origin: FloatArray, destination: FloatArray, within: FloatArray, total: FloatArray
) -> Iterator[FloatArray]:
    yield origin - within
    yield destination - within
    yield within
    yield total - origin - destination + within
    yield total

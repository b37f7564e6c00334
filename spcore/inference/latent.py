"""Effects on a response whose mean is a nonlinear function of the index η = S⁻¹Xβ.

Here an array "with slopes" has a column of values and then one of derivatives for each parameter.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spcore._data import Change, Design
from spcore._memory import require_memory
from spcore._typing import FloatArray, IntArray
from spcore.inference.impacts import EFFECTS, UNIT_EFFECTS, Effect, Groups, split_total
from spcore.inference.multipliers import InverseFilter, channel_shifts


class Link(ABC):
    """E yᵢ = Fᵢ(ηᵢ), where F may depend on the parameters too. All arrays are with slopes."""

    @abstractmethod
    def mean(self, index: FloatArray) -> FloatArray:
        """F(η)."""

    @abstractmethod
    def slope(self, index: FloatArray) -> FloatArray:
        """∂F/∂η."""


def product(a: FloatArray, b: FloatArray) -> FloatArray:
    """ab with slopes, row by row."""
    result = a * b[:, :1]
    result[:, 1:] += a[:, :1] * b[:, 1:]
    return result


@dataclass(frozen=True, eq=False)
class LatentMultipliers:
    """Effects on F(η) where the regressors, Durbin columns included, are `x`.

    A discrete change has as its total effect the difference between all rows at the level and all
    at the reference. Its direct effect moves one row and leaves the others as they are in `x`.
    """

    inverse: InverseFilter
    link: Link
    design: Design
    x: FloatArray
    estimates: FloatArray
    groups: Groups
    kinds: tuple[str, ...] = EFFECTS

    def __call__(self, change: Change) -> Effect:
        own, everyone = self._moves(change.columns, change.delta)
        if change.reference is None:
            own, everyone = product(self._slope, own), product(self._slope, everyone)
        else:
            back = self._moves(change.columns, change.reference - self.x[:, change.columns])
            own, everyone = (
                self.link.mean(self._index + start + move) - self.link.mean(self._index + start)
                for start, move in zip(back, (own, everyone), strict=True)
            )
        own, everyone = self.groups.mean(own), self.groups.mean(everyone)
        if self.kinds == UNIT_EFFECTS:
            sent = self.groups.mean(self._sent(change))
            found = np.stack([own, everyone - own, sent - own], axis=1)
        else:
            found = split_total(own, everyone)
        positions = np.arange(len(self.estimates))
        return Effect(change.label, self.kinds, found[..., 0], found[..., 1:], positions)

    @cached_property
    def _index(self) -> FloatArray:
        """η with slopes."""
        rows, k = self.x.shape
        require_memory(96 * rows * (1 + len(self.estimates)), "the marginal effects")
        index = np.zeros((rows, 1 + len(self.estimates)))
        index[:, 1 : 1 + k] = self.inverse.solve(self.x)
        trend = self.x @ self.estimates[:k, None]
        index[:, self._filter_columns] = self.inverse.solve_with_slopes(trend)[:, 0]
        return index

    @cached_property
    def _slope(self) -> FloatArray:
        return self.link.slope(self._index)

    @cached_property
    def _filter_columns(self) -> IntArray:
        """Where the filter's values and slopes go among those of all parameters."""
        return np.append(0, 1 + self.inverse.lags)

    def _moves(self, columns: IntArray, shifts: FloatArray) -> FloatArray:
        """The change in each row's η from its own shift, and from everyone's."""
        moves = np.zeros((2, *self._index.shape))
        for position, channel, shift in channel_shifts(self.design, columns, shifts):
            responses = np.array(self.inverse.received(channel, shift))
            moves[..., self._filter_columns] += self.estimates[position] * responses
            moves[..., 1 + position] += responses[..., 0]
        return moves

    @cached_property
    def _reach(self) -> FloatArray:
        """S⁻ᵀ ∂F/∂η with slopes."""
        reach = self.inverse.solve(self._slope, transpose=True)
        through_lags = self.inverse.solve_with_slopes(self._slope[:, :1], transpose=True)
        reach[:, 1 + self.inverse.lags] += through_lags[:, 0, 1:]
        return reach

    def _sent(self, change: Change) -> FloatArray:
        """The summed response of all rows to a marginal change in each."""
        sent = np.zeros(self._index.shape)
        for position, channel, shift in channel_shifts(self.design, change.columns, change.delta):
            response = self.inverse.channels[channel].T @ self._reach * shift[:, None]
            sent += self.estimates[position] * response
            sent[:, 1 + position] += response[:, 0]
        return sent

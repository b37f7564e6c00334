"""Effects on a response whose mean is a nonlinear function of the index η = S⁻¹Xβ.

Here an array "with slopes" has a column of values and then one of derivatives for each parameter.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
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
    # Most shifts are the same in every row, so each channel's response to ones is kept.
    _to_ones: dict[int, FloatArray] = field(default_factory=dict)
    # The levels of a variable come one after another, and share its reference.
    _references: dict[str, tuple[FloatArray, list[FloatArray]]] = field(default_factory=dict)

    def __call__(self, change: Change) -> Effect:
        if change.reference is None:
            found = self._marginal(change)
        else:
            found = self._discrete(change, change.reference)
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
    def _filter_columns(self) -> IntArray:
        """Where the filter's values and slopes go among those of all parameters."""
        return np.append(0, 1 + self.inverse.lags)

    @cached_property
    def _slope(self) -> FloatArray:
        return self.link.slope(self._index)

    @cached_property
    def _reach(self) -> FloatArray:
        """S⁻ᵀ ∂F/∂η with slopes."""
        reach = self.inverse.solve(self._slope, transpose=True)
        through_lags = self.inverse.solve_with_slopes(self._slope[:, :1], transpose=True)
        reach[:, 1 + self.inverse.lags] += through_lags[:, 0, 1:]
        return reach

    def _marginal(self, change: Change) -> FloatArray:
        """Σ βⱼ rⱼ by group and kind, where rⱼ is the response to one unit of βⱼ; with slopes."""
        total = np.zeros((len(self.groups), len(self.kinds), 1 + len(self.estimates)))
        for position, channel, shift in channel_shifts(self.design, change.columns, change.delta):
            if np.ptp(shift) > 0:
                size, response = 1.0, self._response(channel, shift)
            else:
                if channel not in self._to_ones:
                    self._to_ones[channel] = self._response(channel, np.ones(len(shift)))
                size, response = shift[0], self._to_ones[channel]
            total += size * self.estimates[position] * response
            total[..., 1 + position] += size * response[..., 0]
        return total

    def _response(self, channel: int, shift: FloatArray) -> FloatArray:
        """The marginal response to one unit of a channel's coefficient."""
        own, everyone = (
            self.groups.mean(self._times_slope(move))
            for move in self.inverse.received(channel, shift)
        )
        if self.kinds != UNIT_EFFECTS:
            return split_total(own, everyone)
        sent = self.groups.mean(self.inverse.channels[channel].T @ self._reach * shift[:, None])
        return np.stack([own, everyone - own, sent - own], axis=1)

    def _times_slope(self, move: FloatArray) -> FloatArray:
        """∂F/∂η times a move in η, which has slopes in the lags alone."""
        result = self._slope * move[:, :1]
        result[:, 1 + self.inverse.lags] += self._slope[:, :1] * move[:, 1:]
        return result

    def _discrete(self, change: Change, reference: FloatArray) -> FloatArray:
        """F at the level less F at the reference, by group and kind; with slopes."""
        if change.variable not in self._references:
            self._references.clear()
            back = reference - self.x[:, change.columns]
            indexes = self._moved(np.array([self._index] * 2), change.columns, back)
            self._references[change.variable] = indexes, self._means(indexes)
        indexes, before = self._references[change.variable]
        after = self._means(self._moved(indexes, change.columns, change.delta))
        return split_total(after[0] - before[0], after[1] - before[1])

    def _means(self, indexes: FloatArray) -> list[FloatArray]:
        return [self.groups.mean(self.link.mean(index)) for index in indexes]

    def _moved(self, indexes: FloatArray, columns: IntArray, shifts: FloatArray) -> FloatArray:
        """Two copies of η: the first moved by each row's own shift, the second by everyone's."""
        moved = indexes.copy()
        for position, channel, shift in channel_shifts(self.design, columns, shifts):
            if shift.any():
                responses = np.array(self.inverse.received(channel, shift))
                moved[..., self._filter_columns] += self.estimates[position] * responses
                moved[..., 1 + position] += responses[..., 0]
        return moved

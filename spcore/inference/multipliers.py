"""The multipliers of a spatial filter S, from diagonals of its inverse and a few solves.

With Z = S⁻¹, a shift s in a regressor moves Sy's mean by Σ βₘDₘs, where D₀ = I and the other Dₘ are
the Durbin matrices. Each m is a *channel*. Row i's own shift moves y there by (ZDₘ)ᵢᵢsᵢ for each
unit of βₘ, and everyone's by (ZDₘs)ᵢ.

An array "with slopes" has a last axis that holds a value and then its derivatives.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from spcore._data import Change, Design
from spcore._typing import FloatArray, IntArray
from spcore.inference.impacts import (
    EFFECTS,
    UNIT_EFFECTS,
    Effect,
    Groups,
    linear_effect,
    split_total,
)
from spcore.linalg import Factor, SpatialFilter
from spcore.linalg.sparse.resolvent import selected_multipliers


class InverseFilter(ABC):
    """Z and the Durbin matrices, of order `size`, with slopes in the parameters at `lags`.

    The model may have several rows for each of theirs, side by side, as a panel has periods.
    """

    def __init__(self, size: int, durbin: Sequence[sparse.csr_array], lags: IntArray) -> None:
        self.size, self.lags = size, lags
        self.channels = [sparse.eye_array(size, format="csr"), *durbin]

    @abstractmethod
    def solve(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        """Zb, or Zᵀb, for a matrix b."""

    @abstractmethod
    def solve_with_slopes(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        """`solve` with slopes."""

    @property
    @abstractmethod
    def diagonals(self) -> FloatArray:
        """diag(ZDₘ) for each channel, with slopes."""

    def received(self, channel: int, shift: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's response to its own shift, and to everyone's, with slopes."""
        table = shift.reshape(self.size, -1)
        own = self.diagonals[channel][:, None] * table[..., None]
        everyone = self.solve_with_slopes(self.channels[channel] @ table)
        return own.reshape(len(shift), -1), everyone.reshape(len(shift), -1)

    def sent(self, channel: int, weights: FloatArray) -> FloatArray:
        """The weighted sum of all responses to a unit shift in each row, with slopes."""
        reach = self.solve_with_slopes(weights.reshape(self.size, -1), transpose=True)
        return (self.channels[channel].T @ reach.reshape(self.size, -1)).reshape(len(weights), -1)


class IdentityInverse(InverseFilter):
    """Z = I, for a model without a lag."""

    def __init__(self, size: int, durbin: Sequence[sparse.csr_array]) -> None:
        super().__init__(size, durbin, np.arange(0))

    def solve(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        return b

    def solve_with_slopes(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        return b[..., None]

    @cached_property
    def diagonals(self) -> FloatArray:
        return np.array([matrix.diagonal() for matrix in self.channels])[..., None]


class SolvedInverse(InverseFilter):
    """Z from a solver, and a function that finds the `diagonals`.

    `numerators` holds a Bₖ = −∂S/∂δₖ for each of `lags`, so that ∂Z/∂δₖ = ZBₖZ.
    """

    def __init__(
        self,
        size: int,
        solve: Callable[[FloatArray, bool], FloatArray],
        diagonals: Callable[[], FloatArray],
        numerators: Sequence[sparse.csr_array],
        durbin: Sequence[sparse.csr_array],
        lags: IntArray,
    ) -> None:
        super().__init__(size, durbin, lags)
        self._solve, self._diagonals, self._numerators = solve, diagonals, numerators

    def solve(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        return self._solve(b, transpose)

    def solve_with_slopes(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        solved = self.solve(b, transpose)
        pushed = ((w.T if transpose else w) @ solved for w in self._numerators)
        return np.stack([solved, *(self.solve(one, transpose) for one in pushed)], axis=-1)

    @cached_property
    def diagonals(self) -> FloatArray:
        return self._diagonals()


class SparseInverse(SolvedInverse):
    """Z from any factor whose pattern holds the numerators and the Durbin matrices."""

    def __init__(
        self,
        factor: Factor,
        numerators: Sequence[sparse.csr_array],
        durbin: Sequence[sparse.csr_array],
        lags: IntArray,
    ) -> None:
        diagonals = partial(selected_multipliers, factor, numerators, durbin)
        super().__init__(factor.pattern.n, factor.solve, diagonals, numerators, durbin, lags)


def inverse_filter(
    filter: SpatialFilter | None,
    size: int,
    durbin: Sequence[sparse.csr_array],
    estimates: FloatArray,
    lags: IntArray,
    *,
    slopes: bool = True,
) -> InverseFilter:
    """The exact Z at ``estimates[lags]``. Without `slopes` it treats those as known."""
    if filter is None:
        return IdentityInverse(size, durbin)
    count = len(lags) if slopes else 0
    factor = filter.with_probes(exact=True).factor(estimates[lags])
    diagonals = partial(factor.resolvent.multipliers, durbin, slopes)
    numerators = filter.matrices[:count]
    return SolvedInverse(filter.n, factor.solve, diagonals, numerators, durbin, lags[:count])


def channel_shifts(
    design: Design, columns: IntArray, shifts: FloatArray
) -> Iterator[tuple[int, int, FloatArray]]:
    """(coefficient's position, channel, shift) for each way in which these columns act."""
    for column, shift in zip(columns, shifts.T, strict=True):
        yield column, 0, shift
        for lagged in design.durbin:
            if lagged.source == column:
                yield lagged.column, 1 + lagged.matrix, shift


@dataclass(frozen=True, eq=False)
class LinearMultipliers:
    """Effects on E y = ZXβ, where β begins `estimates`, averaged over `groups`.

    ``spill_in`` among `UNIT_EFFECTS` is a row's response to the change everywhere else, and
    ``spill_out`` the summed response of all other rows to the change there.
    """

    inverse: InverseFilter
    design: Design
    estimates: FloatArray
    groups: Groups
    kinds: tuple[str, ...] = EFFECTS
    # Most shifts are the same in every row, so each channel's response to ones is kept.
    _to_ones: dict[int, FloatArray] = field(default_factory=dict)

    def __call__(self, change: Change) -> Effect:
        responses = {
            position: self._response(channel, shift)
            for position, channel, shift in channel_shifts(
                self.design, change.columns, change.delta
            )
        }
        return linear_effect(change.label, self.kinds, responses, self.estimates, self.inverse.lags)

    def _response(self, channel: int, shift: FloatArray) -> FloatArray:
        if np.ptp(shift) > 0:
            return averaged_response(self.inverse, channel, shift, self.groups, self.kinds)
        if channel not in self._to_ones:
            self._to_ones[channel] = averaged_response(
                self.inverse, channel, np.ones(len(shift)), self.groups, self.kinds
            )
        return shift[0] * self._to_ones[channel]


def averaged_response(
    inverse: InverseFilter, channel: int, shift: FloatArray, groups: Groups, kinds: tuple[str, ...]
) -> FloatArray:
    """The response to one unit of a channel's coefficient, by group and kind, with slopes."""
    own, everyone = map(groups.mean, inverse.received(channel, shift))
    if kinds != UNIT_EFFECTS:
        return split_total(own, everyone)
    sent = groups.mean(inverse.sent(channel, np.ones(len(shift))) * shift[:, None])
    return np.stack([own, everyone - own, sent - own], axis=1)

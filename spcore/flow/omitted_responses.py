"""Exact responses to changes at single places, in a table that omits a few pairs.

A change at a place shifts a regressor by a table of rank one, and each of the four sums of the
response is read by another. Between two such tables, `OmittedBlock` gives the whole table's
response and what the omitted pairs take from it.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.flow.changes import Channels
from spcore.flow.terms import CHANNELS
from spcore.inference import progress_bar
from spcore.linalg.kronecker.block import OmittedBlock, Responses
from spcore.linalg.probes import unit_vectors

# Places taken at once: enough for the dense products to run at full speed.
_BATCH = 128


class OmittedResponses:
    """The four sums of `SeriesResponses`, each with its derivatives in δ if `block` has them.

    The `expected` functions share one pass over the places.
    """

    def __init__(
        self,
        block: OmittedBlock,
        channels: Channels,
        moving: BoolArray,
        expected: Iterable[str],
        progress: bool | None,
    ) -> None:
        self._block, self._channels, self._moving = block, channels, moving
        self._expected, self._progress = list(expected), progress
        self._known: dict[str, FloatArray] = {}

    @staticmethod
    def covers(function: str, table: FloatArray | None) -> bool:
        """Whether that change at a place is a table of rank one."""
        level, lagged = CHANNELS[function]
        return not lagged or (table is None and level != "within")

    def __call__(self, function: str, table: FloatArray | None) -> FloatArray:
        """The (places, 4, stack) sums for `function` of a place's indicator, times any table."""
        if table is not None:
            return self._sums([function], np.broadcast_to(table, self._moving.shape))[0]
        if function not in self._known:
            others = () if self._known else self._expected
            wanted = [one for one in dict.fromkeys([function, *others]) if self.covers(one, None)]
            self._known |= zip(wanted, self._sums(wanted, None), strict=True)
        return self._known[function]

    def total(self, table: FloatArray) -> FloatArray:
        """The summed response to a shift that is one row, or one column, repeated."""
        block, (n, m) = self._block, self._moving.shape
        down, across = (table, np.ones((1, m))) if table.shape[1] == 1 else (np.ones((n, 1)), table)
        left, right = block.factors(np.broadcast_to(down, (n, 1)), across.T, False)
        lost = block.losses([self._everything], block.responses(left, right, False))
        return block.whole(left.sum(axis=0), right.sum(axis=0))[0] - lost[0, 0]

    def _ones(self, transpose: bool) -> list[FloatArray]:
        n, m = self._moving.shape
        return self._block.factors(np.ones((n, 1)), np.ones((m, 1)), transpose)

    @cached_property
    def _everything(self) -> Responses:
        left, right = self._ones(True)
        return self._block.responses(left, right, True)

    def _sums(self, functions: Sequence[str], table: FloatArray | None) -> FloatArray:
        block, places = self._block, self._channels.places
        ones, all_places = self._ones(False), self._ones(True)
        within = (places.positions >= 0).all(axis=0) & self._moving[*places.positions]
        read = [0, 1, 2, 3] if within.any() else [0, 1, 3]
        found = []
        for first in progress_bar(range(0, len(within), _BATCH), self._progress, label="Impacts"):
            ends = places.positions[:, first : first + _BATCH]
            units = [unit_vectors(*side) for side in zip(places.shape, ends, strict=True)]
            into, out_of = block.factors(units[0], units[1], True)
            pairs = [(all_places[0], out_of), (into, all_places[1]), (into, out_of)]
            readers = [block.responses(*pairs[number], True) for number in read[:-1]]
            own, batch = block.factors(units[0], units[1], False), []
            for function in functions:
                left, right = self._shock(function, table, ends, units, own, ones)
                (row, rows), (col, cols) = _margins(left, ends[0]), _margins(right, ends[1])
                margins = (rows, col), (row, cols), (row, col), (rows, cols)
                batch.append(np.stack([block.whole(*two) for two in margins], axis=1))
                shocks = block.responses(left, right, False)
                batch[-1][:, read] -= block.losses([*readers, self._everything], shocks)
            found.append(batch)
        sums = np.concatenate(found, axis=1)
        sums[:, ~within, 2] = 0.0
        return sums

    def _shock(
        self,
        function: str,
        table: FloatArray | None,
        ends: IntArray,
        units: list[FloatArray],
        own: list[FloatArray],
        ones: list[FloatArray],
    ) -> list[FloatArray]:
        """The two factors of the changes at some places, whose unit vectors' factors are `own`."""
        (level, lagged), block, flows = CHANNELS[function], self._block, self._channels.filter
        if level == "within":
            return own if table is None else [own[0] * table[*ends][:, None], own[1]]
        side = int(level == "origin")
        factors = [own[0], ones[1]] if side == 0 else [ones[0], own[1]]
        if lagged:
            matrix = (flows.destination, flows.origin)[side].matrix
            factors[side] = block.side_factors(side, matrix @ units[side], False)
        if table is not None:
            vectors = table[ends[0]].T if side == 0 else table[:, ends[1]]
            factors[1 - side] = block.side_factors(1 - side, vectors, False)
        return factors


def _margins(factors: FloatArray, places: IntArray) -> tuple[FloatArray, FloatArray]:
    """Each vector's entry at its own place, or zero for −1; and its sum. One may stand for all."""
    own = factors[places, np.minimum(np.arange(len(places)), factors.shape[1] - 1)]
    return own * (places >= 0)[:, None], np.broadcast_to(factors.sum(axis=0), own.shape)

"""Changes in the regressors of a flow table, each kept at the level at which it varies."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spcore._typing import FloatArray, IntArray
from spcore.flow.formula import AttributeColumn
from spcore.flow.table import Places
from spcore.flow.terms import CHANNELS
from spcore.inference import EFFECTS
from spcore.linalg import KroneckerFilter

PLACE_EFFECTS = ("origin", "destination", "within", "network", "total")
TOTAL = ("total",)


class Shift(NamedTuple):
    """A change in regressor number `slot`.

    Without a `function` it is `table`, which broadcasts to the pairs. With one, a key of
    `CHANNELS`, each place r adds ``by_place[r]`` times that function of r's indicator, times
    any `table`.
    """

    slot: int
    table: FloatArray | None
    function: str | None = None
    by_place: FloatArray | float = 1.0


class FlowChange(NamedTuple):
    """A slope or a discrete change: the sum of its `shifts`, with the `kinds` of effect it has.

    For a discrete change, `to_reference` gives the shifts that lead to where it starts.
    """

    label: str
    kinds: tuple[str, ...]
    shifts: Sequence[Shift]
    to_reference: Callable[[], Sequence[Shift]] | None = None


@dataclass(frozen=True)
class Channels:
    """The ways from a value for each of ``places.ids`` to a table."""

    places: Places
    filter: KroneckerFilter

    def readers(self, function: str) -> IntArray:
        """The places whose attributes a one-place function reads."""
        if CHANNELS[function][0] == "origin":
            return self.places.origin_numbers
        return np.arange(self.places.shape[0])

    def spread(self, function: str, values: FloatArray | float) -> FloatArray:
        """The function of these values, as an array that broadcasts to the table."""
        (level, lagged), places = CHANNELS[function], self.places
        own = np.broadcast_to(values, len(places.ids))[self.readers(function)]
        if level == "origin":
            return (self.filter.origin.matrix @ own if lagged else own)[None, :]
        own = self.filter.destination.matrix @ own if lagged else own
        if level == "destination":
            return own[:, None]
        table = np.zeros(places.shape)
        table[places.cells] = own[places.cells[0]]
        return table

    def everywhere(self, shift: Shift) -> FloatArray:
        """The shift when it happens at every place, as an array that broadcasts to the table."""
        if shift.function is None:
            return np.asarray(shift.table)
        spread = self.spread(shift.function, shift.by_place)
        return spread if shift.table is None else spread * shift.table


def pair_changes(names: Sequence[str], slots: Sequence[int]) -> Iterator[FlowChange]:
    """A rise of one in each of these pair columns."""
    return (FlowChange(names[slot], EFFECTS, [Shift(slot, np.ones((1, 1)))]) for slot in slots)


def attribute_changes(columns: Sequence[AttributeColumn]) -> Iterator[FlowChange]:
    """A rise of one in each place attribute, through all of its columns."""
    for name in dict.fromkeys(column.attribute for column in columns):
        shifts = [Shift(c.slot, None, c.function) for c in columns if c.attribute == name]
        yield FlowChange(name, PLACE_EFFECTS, shifts)

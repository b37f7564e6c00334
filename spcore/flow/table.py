"""From the rows of a long table to the cells of a [destination, origin] array, and back."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.labels import counted, describe_labels, find_ids, match_ids
from spcore._base.tables import column
from spcore._memory import require_memory
from spcore._typing import BoolArray, IntArray
from spcore.exceptions import InputError


@dataclass(frozen=True, eq=False)
class Places:
    """The ids of the destinations and the origins, and the `cells` where the two are one place."""

    destinations: pd.Index
    origins: pd.Index
    cells: tuple[IntArray, IntArray]

    @classmethod
    def of(cls, destinations: pd.Index, origins: pd.Index) -> "Places":
        same = destinations is origins
        positions = np.arange(len(origins)) if same else find_ids(destinations, origins)
        rows = np.flatnonzero(positions >= 0)
        return cls(destinations, origins, (rows, positions[rows]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.destinations), len(self.origins)

    @cached_property
    def origin_numbers(self) -> IntArray:
        """Each origin's position in `ids`."""
        n, m = self.shape
        numbers = np.full(m, -1)
        numbers[self.cells[1]] = self.cells[0]
        numbers[numbers < 0] = n + np.arange(m - len(self.cells[0]))
        return numbers

    @cached_property
    def positions(self) -> IntArray:
        """The row and the column of each of `ids`, or −1 where it lacks that role."""
        positions = np.full((2, len(self.ids)), -1)
        positions[0, : self.shape[0]] = np.arange(self.shape[0])
        positions[1, self.origin_numbers] = np.arange(self.shape[1])
        return positions

    @cached_property
    def ids(self) -> pd.Index:
        """All places: the destinations, then the origins that are not among them."""
        others = self.origins[self.origin_numbers >= len(self.destinations)]
        return (self.destinations.append(others) if len(others) else self.destinations).rename(
            "place"
        )

    def pair_index(self, cells: IntArray) -> pd.MultiIndex:
        """(origin, destination) labels for flat cell numbers."""
        rows, cols = np.divmod(cells, len(self.origins))
        return pd.MultiIndex(
            levels=[self.origins, self.destinations],
            codes=[cols, rows],
            names=["origin", "destination"],
            verify_integrity=False,
        )

    def describe(self, cells: IntArray) -> str:
        """A count of pairs and the first few, for a message."""
        listed = describe_labels(self.pair_index(cells[:5]))
        more = f" and {len(cells) - 5:,} more" if len(cells) > 5 else ""
        return f"{counted(len(cells), '(origin, destination) pair')}: {listed}{more}"


@dataclass(frozen=True, eq=False)
class PairRows:
    """The rows of a table that lie in the model, with their flat `cells`.

    `present` marks the model's cells, which are more than the rows where absent pairs mean zero.
    `kept` picks the rows out of the table that was given.
    """

    frame: pd.DataFrame
    cells: IntArray
    present: BoolArray
    places: Places
    kept: BoolArray | slice

    @property
    def complete(self) -> bool:
        """Whether every pair of the model has a row."""
        return len(self.cells) == np.count_nonzero(self.present)

    def pairs(self) -> tuple[IntArray, pd.Index]:
        """The model's cells and their labels: the caller's rows, if those list them all."""
        if self.complete:
            return self.cells, self.frame.index
        cells = np.flatnonzero(self.present)
        return cells, self.places.pair_index(cells)


@dataclass(frozen=True)
class TableFormat:
    """Which columns hold the ids, and what the user said of absent and within-place pairs."""

    origin: Hashable
    destination: Hashable
    absent: str | None
    diagonal: bool

    def read(self, frame: pd.DataFrame, places: Places) -> PairRows:
        """Match every row to its cell; refuse unknown places, repeats and unexplained gaps."""
        if self.origin == self.destination:
            raise InputError(f"origin and destination both name the column {self.origin!r}.")
        rows = self._positions(frame, self.destination, places.destinations, "destination")
        cols = self._positions(frame, self.origin, places.origins, "origin")
        cells = rows * places.shape[1]
        cells += cols
        listed = np.zeros(places.shape, dtype=bool)
        listed.ravel()[cells] = True
        if np.count_nonzero(listed) < len(cells):
            repeated = np.flatnonzero(np.bincount(cells) > 1)
            raise InputError(
                f"The data have duplicate rows for {places.describe(repeated)}. "
                "Give each pair one row, for instance by summing them."
            )
        allowed = np.ones(places.shape, dtype=bool)
        keep: BoolArray | slice = slice(None)
        if not self.diagonal:
            allowed[places.cells] = listed[places.cells] = False
            keep = allowed.ravel()[cells]
            frame, cells = frame[keep], cells[keep]
        if self.absent is None and len(cells) < np.count_nonzero(allowed):
            raise _absent_error(allowed & ~listed, places)
        return PairRows(frame, cells, listed if self.absent == "outside" else allowed, places, keep)

    @staticmethod
    def _positions(frame: pd.DataFrame, name: Any, ids: pd.Index, role: str) -> IntArray:
        labels = column(frame, name, role)
        return match_ids(labels, ids, what=f'data["{name}"]', where=f"the {role} weights")


def _absent_error(absent: BoolArray, places: Places) -> InputError:
    cells = np.flatnonzero(absent)
    hint = ""
    if len(cells) == np.count_nonzero(absent[places.cells]):
        hint = " These are all within-place pairs, which diagonal=False leaves out."
    return InputError(
        f"The data have no row for {places.describe(cells)}. Say what that means: absent='zero' "
        f"if there was no flow (or a censored one), or absent='outside' if such pairs lie outside "
        f"the model.{hint}"
    )


def require_room(shape: tuple[int, int], pair_columns: int) -> None:
    """Refuse a model whose tables cannot fit in memory."""
    n, m = shape
    tables = 24 + 4 * pair_columns
    require_memory(
        8 * (tables * n * m + 4 * (n * n + m * m)),
        f"a flow model of {n:,} destinations and {m:,} origins",
        "Aggregate the places, or use fewer terms that vary by pair.",
    )

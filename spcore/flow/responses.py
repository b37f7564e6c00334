"""How the flows respond when one place's attribute changes (LeSage and Thomas-Agnan 2015).

A change at place r shifts the regressors by a table Δᵣ, and the flows by S⁻¹Δᵣ. Four sums of that
response are wanted for every r: over the column of flows out of r, over the row of flows into r,
at the cell (r, r), and over the whole table. Both routes here give them as a (places, 4) array for
each channel, that is, for each way in which an attribute can enter a formula.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.flow.table import Places
from spcore.flow.terms import CHANNELS
from spcore.inference import progress_bar
from spcore.linalg import KroneckerFilter, KroneckerSubset
from spcore.linalg.kronecker.axis import FlowAxis

_SERIES_LENGTHS = (32, 64, 128, 256, 512, 1024)
_SERIES_TAIL = 1e-14
_BATCH_CELLS = 2_000_000


class Impulses(NamedTuple):
    """The tables Δᵣ of one channel: entry e adds `weight[e]` to Δ_{place[e]} at (row[e], col[e]).

    A row of n stands for every row, and a column of m for every column.
    """

    place: IntArray
    row: IntArray
    col: IntArray
    weight: FloatArray


def impulses(function: str, places: Places, flows: KroneckerFilter) -> Impulses:
    """The impulses of the channel ``function(attribute)``."""
    (level, lagged), (n, m) = CHANNELS[function], places.shape
    axis = flows.origin if level == "origin" else flows.destination
    entries = sparse.coo_array(axis.matrix if lagged else sparse.eye_array(axis.n))
    target, source, weight = entries.row, entries.col, entries.data
    if level == "origin":
        return Impulses(places.origin_numbers[source], np.full(len(target), n), target, weight)
    if level == "destination":
        return Impulses(source, target, np.full(len(target), m), weight)
    cols = _own_cells(places)[1][target]
    return Impulses(*(part[cols >= 0] for part in (source, target, cols, weight)))


def _own_cells(places: Places) -> tuple[IntArray, IntArray]:
    """Each place's row and column, or −1 where it is not a destination or not an origin."""
    rows, cols = np.full((2, len(places.ids)), -1)
    rows[: places.shape[0]] = np.arange(places.shape[0])
    cols[places.origin_numbers] = np.arange(places.shape[1])
    return rows, cols


class SeriesResponses:
    """Exact responses on a complete table, from S⁻¹Δ = Σ c_pq WᵖΔMᑫ.

    Each sum factors into an entry or a margin of Wᵖ times one of Mᑫ. Those do not depend on the
    lags, so they are found once, for all places together.
    """

    def __init__(
        self, flows: KroneckerFilter, places: Places, channels: Sequence[Impulses], length: int
    ) -> None:
        self._flows, self._channels, self._length = flows, channels, length
        self._count = len(places.ids)
        rows, cols = _own_cells(places)
        place = np.concatenate([channel.place for channel in channels])
        self._into = _power_entries(
            flows.destination, rows[place], np.concatenate([c.row for c in channels]), length
        )
        self._out_of = _power_entries(
            flows.origin, cols[place], np.concatenate([c.col for c in channels]), length
        )

    def __call__(self, delta: FloatArray) -> FloatArray:
        """The (channels, places, 4) responses."""
        coefficients = _series_coefficients(self._flows, delta, self._length)
        (own_row, all_rows), (own_col, all_cols) = self._into, coefficients @ self._out_of
        factors = (
            (all_rows, own_col),
            (own_row, all_cols),
            (own_row, own_col),
            (all_rows, all_cols),
        )
        sums = np.column_stack([np.einsum("pe,pe->e", left, right) for left, right in factors])
        responses, first = np.zeros((len(self._channels), self._count, 4)), 0
        for response, channel in zip(responses, self._channels, strict=True):
            last = first + len(channel.place)
            np.add.at(response, channel.place, channel.weight[:, None] * sums[first:last])
            first = last
        return responses


def series_length(flows: KroneckerFilter, delta: FloatArray) -> int | None:
    """How many powers of each matrix give S⁻¹ to full accuracy; None if the series is too slow."""
    for length in _SERIES_LENGTHS:
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = np.abs(_series_coefficients(flows, delta, length))
            if sizes[-2:].sum() + sizes[:, -2:].sum() < _SERIES_TAIL:
                return length
    return None


def _series_coefficients(flows: KroneckerFilter, delta: FloatArray, length: int) -> FloatArray:
    """c_pq in 1/(1 − λw − γm − ρwm) = Σ c_pq wᵖmᑫ, for weights scaled to unit growth."""
    down, across = flows.destination.growth, flows.origin.growth
    lag_dest, lag_origin, lag_both = delta * [down, across, down * across]
    bands = np.repeat([[1.0], [-lag_origin]], length, axis=1)
    coefficients, forcing = np.empty((length, length)), np.eye(1, length)[0]
    for row in coefficients:
        row[:] = solve_banded((1, 0), bands, forcing, check_finite=False)
        forcing = lag_dest * row
        forcing[1:] += lag_both * row[:-1]
    return coefficients


def _power_entries(axis: FlowAxis, rows: IntArray, cols: IntArray, length: int) -> FloatArray:
    """For p < length, [Wᵖ, Wᵖ1] at (rows, cols), zero where rows is −1, and its sums at cols."""
    matrix = (axis.matrix.toarray() if axis.is_dense else axis.matrix) / axis.growth
    entries = np.empty((2, length, len(rows)))
    start = np.column_stack([np.eye(axis.n), np.ones(axis.n)])
    # Narrow blocks of columns stay in cache through all the powers.
    width = max(32, 65_536 // axis.n)
    for first in range(0, axis.n + 1, width):
        wanted = np.flatnonzero((first <= cols) & (cols < first + width))
        block, at = start[:, first : first + width], (rows[wanted], cols[wanted] - first)
        for power in range(length if len(wanted) else 0):
            entries[0, power, wanted] = block[at]
            entries[1, power, wanted] = block.sum(axis=0)[at[1]]
            block = matrix @ block
    entries[0][:, rows < 0] = 0.0
    return entries


class SolvedResponses:
    """Responses when only the `moving` cells adjust, by solving with the filter on those cells.

    Each row of `probes` changes all places at once, by its entries, and each place's sums are read
    off with its own entry as the sign. The identity matrix makes this exact. Random signs make it
    unbiased, since the other places' contributions cancel in expectation.
    """

    def __init__(
        self,
        restricted: KroneckerSubset,
        moving: BoolArray,
        places: Places,
        channels: Sequence[Impulses],
        progress: bool | None,
    ) -> None:
        self._filter, self._moving, self._channels = restricted, moving, channels
        self._rows, self._cols = _own_cells(places)
        self._progress = progress

    def __call__(self, delta: FloatArray, probes: FloatArray) -> FloatArray:
        """The (channels, places, 4) responses."""
        own = self.by_probe(delta, probes).sum(axis=1) / (probes**2).sum(axis=0)[:, None]
        return np.concatenate([own, self._totals(delta)[..., None]], axis=-1)

    def by_probe(self, delta: FloatArray, probes: FloatArray) -> FloatArray:
        """Each probe's signed reading of the first three sums: (channels, probes, places, 3)."""
        rows, cols = self._rows, self._cols
        known = np.column_stack([cols >= 0, rows >= 0, (rows >= 0) & (cols >= 0)])
        readings = np.empty((len(self._channels), *probes.shape, 3))
        size = max(1, _BATCH_CELLS // self._moving.size)
        for first in progress_bar(range(0, len(probes), size), self._progress, label="Impacts"):
            batch = probes[first : first + size]
            for reading, channel in zip(readings, self._channels, strict=True):
                tables = self._filter.solve(delta, self._tables(channel, batch))
                sums = (
                    tables.sum(axis=1)[:, cols],
                    tables.sum(axis=2)[:, rows],
                    tables[:, rows, cols],
                )
                reading[first : first + size] = np.stack(sums, axis=-1) * known * batch[..., None]
        return readings

    def _tables(self, channel: Impulses, probes: FloatArray) -> FloatArray:
        """Σᵣ probe[r] Δᵣ on the moving cells, for each probe."""
        n, m = self._moving.shape
        bordered = np.zeros((len(probes), n + 1, m + 1))
        for table, probe in zip(bordered, probes, strict=True):
            np.add.at(table, (channel.row, channel.col), probe[channel.place] * channel.weight)
        tables = bordered[:, :n, :m] + bordered[:, :n, m:]
        tables += bordered[:, n:, :m]
        tables *= self._moving
        return tables

    def _totals(self, delta: FloatArray) -> FloatArray:
        """1′S⁻¹Δᵣ for every channel and place, from one transposed solve."""
        reach = self._filter.solve(delta, self._moving.astype(np.float64), transpose=True)
        bordered = np.block([[reach, reach.sum(axis=1)[:, None]], [reach.sum(axis=0), 0.0]])
        return np.array(
            [
                np.bincount(c.place, c.weight * bordered[c.row, c.col], len(self._rows))
                for c in self._channels
            ]
        )

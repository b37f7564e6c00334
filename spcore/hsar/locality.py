"""The matrix G[a, u(b)] G[b, u(a)] of a large block, from the surroundings of each unit.

An entry adds up the round trips between two units, and long ones weigh next to nothing. So the rows
of a tile of neighbouring units come from the filter of that tile and a margin around it. One
derivative of the selected inverse gives every row's exact sum, which shows what the margin misses.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from spcore._memory import require_memory
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import FactorizationError
from spcore.hsar.likelihood import UnitBlock
from spcore.inference import progress_bar
from spcore.linalg import Factor, analyze

# On the scale of H's diagonal: entries that are dropped, and what a margin may miss of a row's sum.
_NEGLIGIBLE = 1e-9
_MISSED = 1e-8
# The mean number of units in a tile, and of the entries that are solved for together.
_TILE = 200
_CELLS = 1 << 17


def sparse_crossed(
    block: UnitBlock, psi: FloatArray, factor: Factor, scale: FloatArray, progress: bool | None
) -> tuple[sparse.csr_array, float]:
    """The matrix, times `scale` on both sides, and the most that any row's sum lacks."""
    pattern = block.analysis
    graph, matrix = pattern.matrix(np.ones(pattern.nnz)), pattern.matrix(block.filter_values(psi))
    rows = sparse.diags_array(scale) @ block.rows
    sums = -scale * block.own_multipliers(factor.inverse_derivative(block.feedback(scale)).values)

    def within(units: IntArray, tile: IntArray) -> tuple[sparse.csr_array, FloatArray, FloatArray]:
        local = matrix[units][:, units]
        own = factor if len(units) == block.n else analyze(local).lu(local)
        near = np.flatnonzero(np.isin(block.owner, units, kind="table"))
        owners, wanted = np.searchsorted(units, block.owner[near]), np.searchsorted(near, tile)
        found, total, dropped = _rows(own, rows[near][:, units], owners, wanted)
        entries = found.data, near[found.indices], found.indptr
        return sparse.csr_array(entries, (len(tile), block.m)), abs(total - sums[tile]), dropped

    tiles, pieces = _tiles(graph, block.owner), []
    margin, kept, done, truncation = 6, 0, 0, 0.0
    for tile in progress_bar(tiles, progress, label="Standard errors"):
        centre = np.unique(block.owner[tile])
        while True:
            distance = dijkstra(graph, indices=centre, min_only=True, limit=margin)
            units = np.flatnonzero(distance <= margin)
            if max(2 * len(units), margin) > block.n:
                piece, missed, dropped = within(np.arange(block.n), tile)
                break
            with suppress(FactorizationError):
                piece, missed, dropped = within(units, tile)
                if missed.max() <= _MISSED:
                    break
            margin += 1 + margin // 4
        # The next tile tries a narrower margin only if this one's was far more than enough.
        margin = max(margin - int(missed.max() < 1e-3 * _MISSED), 1)
        pieces.append(piece)
        truncation = max(truncation, (missed + dropped).max())
        kept, done = kept + piece.nnz, done + len(tile)
        need = 100 * kept * block.m / max(done, _TILE)
        require_memory(need, "the units' standard errors", "Mean groups do not need them.")
    return sparse.vstack(pieces, format="csr")[np.argsort(np.concatenate(tiles))], truncation


def _tiles(graph: sparse.csr_array, owner: IntArray) -> list[IntArray]:
    """The coefficients, split by the nearest of some scattered units."""
    n = graph.shape[0]
    centres = np.random.default_rng(0).choice(n, -(-n // _TILE), replace=False)
    nearest = dijkstra(graph, indices=centres, min_only=True, return_predecessors=True)[2][owner]
    order = np.argsort(nearest, kind="stable")
    cells = np.split(order, np.flatnonzero(np.diff(nearest[order])) + 1)
    return [tile for cell in cells for tile in np.array_split(cell, -(-len(cell) // (4 * _TILE)))]


def _rows(
    factor: Factor, rows: sparse.csr_array, owners: IntArray, wanted: IntArray
) -> tuple[sparse.csr_array, FloatArray, FloatArray]:
    """The `wanted` rows without negligible entries, their full sums, and the sizes of those."""
    pieces, sums, dropped = [], [], []
    width = max(_CELLS // len(owners), 48)
    for start in range(0, len(wanted), width):
        at = wanted[start : start + width]
        units = np.zeros((rows.shape[1], len(at)))
        units[owners[at], np.arange(len(at))] = 1
        entries = rows @ factor.solve(units)
        entries *= factor.solve(rows[at].T, transpose=True)[owners]
        sizes = np.abs(entries)
        keep = np.flatnonzero(sizes > _NEGLIGIBLE)
        column, row = np.divmod(keep, len(at))
        pieces.append((entries.ravel()[keep], start + row, column))
        sizes.ravel()[keep] = 0
        sums.append(entries.sum(axis=0))
        dropped.append(sizes.sum(axis=0))
    values, row, column = map(np.concatenate, zip(*pieces, strict=True))
    matrix = sparse.csr_array((values, (row, column)), (len(wanted), len(owners)))
    return matrix, np.concatenate(sums), np.concatenate(dropped)

"""A panel's weights, as given by the caller, brought onto its grid of units and periods."""

from typing import Any

import numpy as np
from scipy import sparse

from spcore._base.labels import counted, describe_labels, match_ids
from spcore._data import (
    NamedWeights,
    PanelGrid,
    PanelRows,
    SpatialTerms,
    check_diagonal,
    read_spatial,
    weights_matrix,
)
from spcore._typing import BoolArray
from spcore.exceptions import InputError
from spcore.weights import Weights

ABSENT = ("error", "unlink", "rescale")


def read_networks(lag: Any, error: Any, durbin: Any, durbin_weights: Any) -> SpatialTerms:
    """The spatial arguments, any of whose weights may be a mapping from periods to weights."""
    spatial = read_spatial(lag, error, durbin, durbin_weights, by_period=True)
    for item in spatial.distinct:
        if item.periods is None:
            weights_matrix(item.weights, item.name)
    return spatial


def network_matrix(network: NamedWeights, rows: PanelRows, rescale: bool) -> sparse.csr_array:
    """The matrix with n rows if it serves every period, and otherwise one row for each cell.

    Absent cells lose their links; with `rescale` the other rows keep their sums.
    """
    grid, name = rows.grid, network.name
    n, periods = grid.shape
    present = grid.row >= 0
    chosen = np.zeros(periods, dtype=np.int64)
    if network.periods is not None:
        where = f"the periods of the {name} weights"
        chosen = rows.period_positions(network.periods, where)
    placed = {
        k: _placed(network.listed[k], name, grid, present[:, chosen == k].any(axis=1))
        for k in np.unique(chosen)
    }
    blocks = [placed[k] for k in chosen]
    if not present.all():
        blocks = [_among(w, here, rescale) for w, here in zip(blocks, present.T, strict=True)]
    if not any(block.nnz for block in blocks):
        raise InputError(f"The {name} weights have no links among the units present.")
    if all(block is blocks[0] or (block != blocks[0]).nnz == 0 for block in blocks):
        return blocks[0]
    parts = [block.tocoo() for block in blocks]
    starts = np.concatenate([p.row * np.int64(periods) + t for t, p in enumerate(parts)])
    ends = np.concatenate([p.col * np.int64(periods) + t for t, p in enumerate(parts)])
    values = np.concatenate([part.data for part in parts])
    return sparse.csr_array((values, (starts, ends)), shape=(n * periods, n * periods))


def _placed(weights: Weights, name: str, grid: PanelGrid, needed: Any) -> sparse.csr_array:
    """The matrix in the grid's order of units; it must cover the `needed` ones."""
    check_diagonal(weights, name)
    matrix, n = weights.sparse, len(grid.units)
    if weights.ids.equals(grid.units):
        return matrix
    what = f"the {name} weights"
    positions = match_ids(weights.ids, grid.units, what=what, where="the panel")
    lacking = needed & ~np.isin(np.arange(n), positions)
    if lacking.any():
        raise InputError(
            f"The {name} weights lack {counted(int(lacking.sum()), 'unit')} that the data "
            f"have in the same period: {describe_labels(grid.units[lacking])}."
        )
    links = matrix.tocoo()
    return sparse.csr_array((links.data, (positions[links.row], positions[links.col])), (n, n))


def _among(matrix: sparse.csr_array, present: BoolArray, rescale: bool) -> sparse.csr_array:
    """The links between the units present."""
    kept = matrix.copy()
    lengths = np.diff(kept.indptr)
    kept.data *= np.repeat(present, lengths) & present[kept.indices]
    if rescale:
        sums = kept.sum(axis=1)
        ratios = np.divide(matrix.sum(axis=1), sums, out=np.ones(len(sums)), where=sums != 0)
        kept.data *= np.repeat(ratios, lengths)
    kept.eliminate_zeros()
    return kept

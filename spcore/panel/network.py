"""A panel's weights, as given by the caller, brought onto its grid of units and periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.labels import counted, describe_labels, find_ids, match_ids
from spcore._data import PanelGrid, check_diagonal, weights_list, weights_matrix
from spcore._typing import BoolArray
from spcore.exceptions import InputError
from spcore.weights import Weights, as_weights

ABSENT = ("error", "unlink", "rescale")


@dataclass(frozen=True, eq=False)
class Network:
    """One parameter's weights: a single matrix, or one for each of `periods`."""

    name: str
    weights: list[Weights]
    periods: pd.Index | None = None

    def describe(self) -> str:
        """One line for a summary."""
        if self.periods is None:
            return self.weights[0].describe()
        kinds = dict.fromkeys(weights.normalization for weights in self.weights)
        return f"changing by period, {' or '.join(kinds)}"

    def matrix(self, grid: PanelGrid, rescale: bool) -> sparse.csr_array:
        """The matrix with n rows if it serves every period, and otherwise one row for each cell.

        Absent cells lose their links; with `rescale` the other rows keep their sums.
        """
        n, periods = grid.shape
        present = grid.row >= 0
        chosen = np.zeros(periods, dtype=np.int64)
        if self.periods is not None:
            where = f"the periods of the {self.name} weights"
            chosen = match_ids(grid.periods, self.periods, what="the data's periods", where=where)
        placed = {
            k: self._placed(self.weights[k], grid, present[:, chosen == k].any(axis=1))
            for k in np.unique(chosen)
        }
        blocks = [placed[k] for k in chosen]
        if not present.all():
            blocks = [_among(w, here, rescale) for w, here in zip(blocks, present.T, strict=True)]
        if not any(block.nnz for block in blocks):
            raise InputError(f"The {self.name} weights have no links among the units present.")
        if all(block is blocks[0] or (block != blocks[0]).nnz == 0 for block in blocks):
            return blocks[0]
        parts = [block.tocoo() for block in blocks]
        rows = np.concatenate([p.row * np.int64(periods) + t for t, p in enumerate(parts)])
        columns = np.concatenate([p.col * np.int64(periods) + t for t, p in enumerate(parts)])
        values = np.concatenate([part.data for part in parts])
        return sparse.csr_array((values, (rows, columns)), shape=(n * periods, n * periods))

    def _placed(self, weights: Weights, grid: PanelGrid, needed: Any) -> sparse.csr_array:
        """The matrix in the grid's order of units; it must cover the `needed` ones."""
        check_diagonal(weights, self.name)
        matrix, n = weights.sparse, len(grid.units)
        if weights.ids.equals(grid.units):
            return matrix
        what = f"the {self.name} weights"
        positions = match_ids(weights.ids, grid.units, what=what, where="the panel")
        lacking = needed & ~np.isin(np.arange(n), positions)
        if lacking.any():
            raise InputError(
                f"The {self.name} weights lack {counted(int(lacking.sum()), 'unit')} that the data "
                f"have in the same period: {describe_labels(grid.units[lacking])}."
            )
        links = matrix.tocoo()
        return sparse.csr_array((links.data, (positions[links.row], positions[links.col])), (n, n))


def read_networks(source: Any, name: str) -> list[Network]:
    """No, one or a list of weights, each of which may be a mapping from periods to weights."""
    if isinstance(source, Mapping):
        return [_read(source, name)]
    if isinstance(source, list | tuple) and any(isinstance(item, Mapping) for item in source):
        return [_read(item, f"{name}[{i + 1}]") for i, item in enumerate(source)]
    return [_read(*pair) for pair in zip(*weights_list(source, name), strict=True)]


def _read(source: Any, name: str) -> Network:
    if not isinstance(source, Mapping):
        weights = as_weights(source, name)
        weights_matrix(weights, name=name)
        return Network(name, [weights])
    if not source:
        raise InputError(f"{name} is an empty mapping: give weights for each period.")
    listed = [as_weights(item, f"{name} for period {key!r}") for key, item in source.items()]
    return Network(name, listed, pd.Index(list(source)))


def unit_ids(networks: Sequence[Network]) -> pd.Index | None:
    """The units of the first network, over all of its periods."""
    if not networks:
        return None
    ids = networks[0].weights[0].ids
    for weights in networks[0].weights[1:]:
        if not weights.ids.equals(ids):
            new = find_ids(weights.ids, ids) < 0
            ids = ids.append(weights.ids[new]) if new.any() else ids
    return ids


def by_position(networks: list[Network], n: int) -> list[Network]:
    """The networks without their ids, for arrays whose rows are the units."""
    for network in networks:
        for weights in network.weights:
            if weights.n != n:
                raise InputError(
                    f"The {network.name} weights have {counted(weights.n, 'unit')}, but y has "
                    f"{counted(n, 'row')}. It must have shape (n, T)."
                )
    numbers = pd.RangeIndex(n)
    return [
        Network(
            network.name,
            [Weights(w, numbers) if w.labelled else w for w in network.weights],
            network.periods,
        )
        for network in networks
    ]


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

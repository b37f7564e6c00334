"""What every reader is asked, and what it answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.identity import Identity
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.weights._files.limits import check_units
from spcore.weights._files.words import parse_ids


@dataclass(frozen=True)
class Options:
    """The arguments of `Weights.read` that settle doubts. `layout` is "edges" or "matrix"."""

    layout: str | None = None
    columns: Sequence[str | int] | None = None
    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    variable: str | None = None


@dataclass(frozen=True, eq=False)
class Links:
    """The links in a file, as positions among its n units.

    `ids` is None if the file names no units. `meaning` is what the file says of its values.
    `unlisted` counts units that it has but never names, and `maybe_ids` describes a part of it that
    could name them. Only the files of `Weights.write` record an `identity` and a `scaling`.
    """

    n: int
    ids: pd.Index | None
    rows: IntArray
    columns: IntArray
    values: FloatArray
    meaning: Literal["weight", "distance", "unknown"] = "weight"
    unlisted: int = 0
    maybe_ids: str = ""
    identity: Identity | None = None
    scaling: str | None = None

    def reordered(self, order: IntArray) -> "Links":
        """The same links, with the units at the positions `order` coming in that order."""
        assert self.ids is not None
        rank = np.argsort(order)
        return replace(self, ids=self.ids[order], rows=rank[self.rows], columns=rank[self.columns])

    def in_record_order(self) -> "Links":
        """Ids that are the record numbers, from 0 or from 1, in their own order."""
        ids = self.ids
        if ids is None or ids.dtype.kind != "i" or ids.min() not in (0, 1):
            return self
        return self.reordered(ids.argsort()) if ids.max() - ids.min() == self.n - 1 else self


@dataclass(frozen=True, eq=False)
class Contents:
    """All that a `Weights` object holds."""

    matrix: sparse.csr_array
    identity: Identity
    scaling: str | None = None


def dense_links(values: np.ndarray, ids: pd.Index | None) -> Links:
    """The links of a full square matrix."""
    rows, columns = np.nonzero(values)
    return Links(len(values), ids, rows, columns, values[rows, columns].astype(np.float64))


def sparse_links(matrix: Any) -> Links:
    """The links of a SciPy sparse matrix that came from a file, and so may be malformed."""
    n = matrix.shape[0]
    if matrix.shape != (n, n) or n == 0 or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"weights must be a real square matrix, not {matrix.dtype} of shape {matrix.shape}."
        )
    check_units(n, matrix.data.size)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    entries = sparse.coo_array(matrix, dtype=np.float64)
    if not getattr(matrix, "has_canonical_format", True):
        entries.sum_duplicates()
    return Links(n, None, entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data)


def listed_links(
    heads: Sequence[Any], counts: Sequence[int], neighbours: Any, line_of: Callable[[int], int]
) -> Links:
    """Links of weight one from each of `heads` to its `counts` entries of `neighbours`."""
    n = len(heads)
    if isinstance(neighbours, np.ndarray):
        codes, ids = pd.Index(np.concatenate([heads, neighbours])).factorize()
    else:
        codes, ids = parse_ids([*heads, *neighbours])
    check_distinct(codes[:n], ids, line_of)
    rows, columns = np.repeat(np.arange(n), counts), codes[n:]
    if len(ids) > n:
        stray = int(np.argmax(columns >= n))
        raise InputError(
            f"the unit on line {line_of(rows[stray])} has the neighbour "
            f"{str(neighbours[stray])!r}, which has no entry of its own."
        )
    return Links(n, ids, rows, columns, np.ones(len(rows)))


def check_distinct(codes: IntArray, ids: pd.Index, line_of: Callable[[int], int]) -> None:
    """Refuse an id that heads two units' entries."""
    for again in np.flatnonzero(pd.Index(codes).duplicated())[:1]:
        raise InputError(f"line {line_of(again)} repeats the id {str(ids[codes[again]])!r}.")

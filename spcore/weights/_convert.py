"""Matrices, labelled tables, libpysal objects and edge lists, as a CSR matrix and its ids."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.arrays import real_array
from spcore._base.checks import warn_about_data
from spcore._base.identity import Identity, Kind
from spcore._base.labels import (
    counted,
    describe_labels,
    factorize_labels,
    find_ids,
    is_row_numbers,
    match_ids,
    sort_order,
    unique_ids,
)
from spcore._base.tables import as_frame
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError


def to_csr(source: Any) -> tuple[sparse.csr_array, Identity]:
    """A private canonical copy of the matrix in `source`, and what it says of its units."""
    if sparse.issparse(source):
        return _unlabelled(_from_sparse(source))
    if hasattr(source, "columns"):
        return _from_table(as_frame(source, "Weights"))
    if any(base.__module__.startswith("libpysal.") for base in type(source).__mro__):
        return _from_libpysal(source)
    if isinstance(source, list | tuple) or hasattr(source, "__array__"):
        return _unlabelled(_from_dense(source))
    hint = " To load a file, use Weights.read(path)." if _is_path(source) else ""
    raise TypeError(
        "Weights can be a SciPy sparse matrix, an array, a labelled square DataFrame, or a "
        f"libpysal Graph or W, but not {type(source).__name__}.{hint}"
    )


def _unlabelled(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Identity]:
    return matrix, Identity.of_positions(matrix.shape[0])


def _is_path(source: Any) -> bool:
    return isinstance(source, str) or hasattr(source, "__fspath__")


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        hint = ""
        if len(shape) == 2 and shape[1] in (2, 3) and shape[0] > 3:
            hint = " For an edge list use Weights.from_edges, and for coordinates Weights.knn."
        raise InputError(f"Weights must be a non-empty square matrix, not of shape {shape}.{hint}")


def _from_sparse(source: Any) -> sparse.csr_array:
    _check_square(source.shape)
    if source.dtype.kind not in "biuf":
        raise TypeError(f"Weights must be real numbers, not {source.dtype}.")
    if source.format not in ("csr", "csc"):
        # Duplicates are summed on conversion, which could overflow a narrow type.
        return canonical(sparse.csr_array(source.astype(np.float64).tocsr()))
    layout = sparse.csr_array if source.format == "csr" else sparse.csc_array
    parts = (source.data.astype(np.float64), source.indices.copy(), source.indptr.copy())
    try:
        matrix = layout(parts, shape=source.shape)
        matrix.check_format(full_check=True)
    except ValueError as error:
        raise InputError(f"The sparse weights matrix is malformed: {error}.") from None
    return canonical(matrix.tocsr())


def _from_dense(source: Any) -> sparse.csr_array:
    values = real_array(source, "Weights")
    _check_square(values.shape)
    linked = values != 0
    indptr = np.concatenate([[0], np.cumsum(linked.sum(axis=1))])
    columns = np.broadcast_to(np.arange(len(values), dtype=np.int32), values.shape)[linked]
    return canonical(sparse.csr_array((values[linked], columns, indptr), shape=values.shape))


def _from_table(table: pd.DataFrame) -> tuple[sparse.csr_array, Identity]:
    if table.shape[1] == len(table) + 1:
        raise InputError(
            f"The weights table has {counted(len(table), 'row')} and one more column. If column "
            f"{table.columns[0]!r} holds the ids, make it the index with set_index."
        )
    matrix = _from_dense(table)
    rows = unique_ids(table.index, "row labels of the weights")
    columns = unique_ids(table.columns, "column labels of the weights")
    # pandas numbers an axis that nobody labelled, so such an axis names no units.
    if is_row_numbers(rows) and is_row_numbers(columns) and rows.name is None:
        return _unlabelled(matrix)
    if (find_ids(rows, columns) < 0).any():
        if is_row_numbers(rows) and rows.name is None:
            return matrix, Identity(columns, Kind.STATED)
        if is_row_numbers(columns):
            return matrix, Identity(rows, Kind.STATED)
    order = match_ids(rows, columns, what="the weights' row labels", where="the column labels")
    if (
        any(Identity.of_index(axis).counts for axis in (rows, columns))
        and (np.diff(order) < 0).any()
    ):
        warn_about_data(
            "One axis of the weights table is numbered 0, 1, ... and the other has those numbers "
            "in another order. Columns were matched to rows by label. If they are in the same "
            "order, give both the same labels; otherwise name both axes."
        )
    return canonical(matrix[:, order]), Identity(rows, Kind.STATED)


def _from_libpysal(source: Any) -> tuple[sparse.csr_array, Identity]:
    if hasattr(source, "adjacency"):
        # A Graph marks an island by a self-loop of weight zero, which `canonical` removes.
        links = source.adjacency
        focal, neighbour = links.index.get_level_values(0), links.index.get_level_values(1)
        ids = unique_ids(source.unique_ids)
        matrix = from_links(focal, neighbour, real_array(links, "Weights"), ids)[0]
        return matrix, _library_identity(ids)
    if not hasattr(source, "sparse"):
        raise TypeError(f"A libpysal {type(source).__name__} is not a weights object.")
    # `sparse` follows `id_order`, whereas `to_sparse()` sorts by label.
    matrix = _from_sparse(source.sparse)
    if source.id_order is None:
        return _unlabelled(matrix)
    ids = unique_ids(source.id_order)
    # The builders of a W count the table's rows by default, where those of a Graph copy its index.
    if is_row_numbers(ids):
        return matrix, Identity(ids, Kind.LIBRARY_COUNT)
    return matrix, _library_identity(ids)


def _library_identity(ids: pd.Index) -> Identity:
    """The numbers 0 … n − 1 are libpysal's own or a table's; other ids must have been stated."""
    if ids.dtype.kind in "iu" and is_row_numbers(ids.sort_values()):
        return Identity(ids.rename(None), Kind.LIBRARY_INDEX)
    return Identity(ids, Kind.STATED)


def canonical(matrix: sparse.csr_array) -> sparse.csr_array:
    """Sort, merge duplicates, drop zeros and narrow the indices of a matrix we own, in place."""
    matrix.sum_duplicates()
    if not matrix.data.all():
        matrix.eliminate_zeros()
    if max(matrix.nnz, matrix.shape[0]) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def from_links(
    sources: Any, targets: Any, weights: FloatArray, ids: pd.Index | None
) -> tuple[sparse.csr_array, pd.Index]:
    """The matrix with the given links, over `ids` or else over the sorted ids that occur."""
    if ids is None:
        ids = _ids_in_links(sources, targets)
    if len(ids) == 0:
        raise InputError("The edge list is empty.")
    rows = match_ids(sources, ids, what="the links' sources", where="ids")
    columns = match_ids(targets, ids, what="the links' targets", where="ids")
    return from_positions(rows, columns, weights, ids), ids


def _ids_in_links(sources: Any, targets: Any) -> pd.Index:
    first = factorize_labels(sources, "The source of a link")[1]
    second = factorize_labels(targets, "The target of a link")[1]
    extra = second[find_ids(second, first) < 0]
    ids = first.append(extra) if len(extra) else first
    return ids[sort_order(ids)].rename(None)


def from_positions(
    rows: IntArray, columns: IntArray, weights: FloatArray, ids: pd.Index
) -> sparse.csr_array:
    """The matrix with the given entries, none of which may be listed twice."""
    n = len(ids)
    matrix = sparse.coo_array((weights, (rows, columns)), shape=(n, n)).tocsr()
    if matrix.nnz < len(rows):
        cells = pd.Index(rows * n + columns)
        repeated = cells[cells.duplicated()].unique().to_numpy()
        raise InputError(
            f"The edge list repeats {counted(len(repeated), 'link')}: "
            f"{describe_links(repeated // n, repeated % n, ids)}. Drop the repeats or add them up."
        )
    return canonical(matrix)


def describe_links(rows: IntArray, columns: IntArray, ids: pd.Index) -> str:
    """The first few links as (source, target) pairs of ids."""
    return describe_labels(pd.MultiIndex.from_arrays([ids[rows], ids[columns]]))


def check_values(matrix: sparse.csr_array, ids: pd.Index, allow_negative: bool) -> None:
    """Refuse weights that are missing or infinite and, unless allowed, negative ones."""
    bad = ~np.isfinite(matrix.data)
    fault, remedy = "NaN or infinite", "Use zero where there is no link."
    if not bad.any() and not allow_negative:
        bad = matrix.data < 0
        fault, remedy = "negative", "If that is meant, use Weights(..., allow_negative=True)."
    if bad.any():
        entries = np.flatnonzero(bad)
        rows = np.searchsorted(matrix.indptr, entries, side="right") - 1
        raise InputError(
            f"The weights are {fault} on {counted(len(entries), 'link')}: "
            f"{describe_links(rows, matrix.indices[entries], ids)}. {remedy}"
        )

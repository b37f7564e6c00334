"""Bringing weights into the order of a cross-section's rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.checks import warn_about_data
from spcore._base.labels import counted, describe_labels, is_row_numbers, match_ids
from spcore._base.tables import column
from spcore._typing import IntArray
from spcore.exceptions import InputError
from spcore.weights._weights import Weights, as_weights, take


def weights_list(source: Any, name: str) -> tuple[list[Weights], list[str]]:
    """No, one or several weights as a list, with their parameters' names."""
    if source is None:
        return [], []
    if not isinstance(source, list | tuple) or _is_nested_matrix(source):
        return [as_weights(source, name)], [name]
    names = [f"{name}[{i + 1}]" for i in range(len(source))]
    return [as_weights(item, label) for item, label in zip(source, names, strict=True)], names


def _is_nested_matrix(rows: list[Any] | tuple[Any, ...]) -> bool:
    first = rows[0] if rows else None
    return isinstance(first, list | tuple) and len(first) > 0 and np.isscalar(first[0])


def check_diagonal(weights: Weights, name: str = "lag") -> None:
    """Refuse weights in which a unit is its own neighbour."""
    diagonal = weights._matrix.diagonal()
    if diagonal.any():
        own = weights.ids[diagonal != 0]
        raise InputError(
            f"The {name} weights have a non-zero diagonal for {counted(len(own), 'unit')}: "
            f"{describe_labels(own)}. A unit cannot be its own neighbour: use "
            "Weights(...).without_diagonal(), and then standardise."
        )


def weights_matrix(source: Any, n: int | None = None, *, name: str = "lag") -> sparse.csr_array:
    """The matrix of a model's weights, in their own order and shared with them: do not change it.

    It must have n rows, some links and a zero diagonal.
    """
    weights = as_weights(source, name)
    if n is not None and weights.n != n:
        raise InputError(
            f"The {name} weights have {counted(weights.n, 'unit')}, but the data have {n:,}."
        )
    if weights._matrix.nnz == 0:
        raise InputError(f"The {name} weights have no links: every unit is an island.")
    check_diagonal(weights, name)
    return weights._matrix


def row_labels(frame: pd.DataFrame, unit: Hashable | None) -> pd.Index:
    """The ids of a cross-section's rows: the `unit` column, or else the index."""
    return frame.index if unit is None else pd.Index(column(frame, unit, "unit"), copy=True)


def align(
    weights: Any, frame: pd.DataFrame, unit: Hashable | None = None, *, name: str = "lag"
) -> sparse.csr_array:
    """`weights_matrix` in the order of the rows of a cross-section."""
    weights = as_weights(weights, name)
    matrix = weights_matrix(weights, name=name)
    find_order = _order_by_id if weights.labelled else _order_by_position
    order = find_order(weights, frame, unit, name)
    return matrix if order is None else take(matrix, order)


def _order_by_id(
    weights: Weights, frame: pd.DataFrame, unit: Hashable | None, name: str
) -> IntArray | None:
    ids = weights.ids
    labels = frame.index if unit is None else column(frame, unit, "unit")
    if ids.equals(pd.Index(labels, copy=False)):
        return None
    what = "the index of data" if unit is None else f'data["{unit}"]'
    try:
        order = match_ids(labels, ids, what=what, where=f"the {name} weights")
    except InputError as error:
        hint = " If a column holds the ids, name it with unit=." if unit is None else ""
        raise InputError(f"{error}{hint}") from None
    uses = np.bincount(order, minlength=len(ids))
    if uses.max() > 1:
        raise InputError(
            f"A cross-section has one row for each unit, but {what} repeats "
            f"{counted(int((uses > 1).sum()), 'id')}: {describe_labels(ids[uses > 1])}."
        )
    require_every_unit(uses, ids, f"the {name} weights")
    return order


def require_every_unit(uses: IntArray, ids: pd.Index, where: str) -> None:
    """Refuse data that have no row for some of the weights' units."""
    if not uses.all():
        absent = ids[uses == 0]
        raise InputError(
            f"The data have no row for {counted(len(absent), 'unit')} of {where}: "
            f"{describe_labels(absent)}. To leave them out, use weights.subset(ids) and "
            "standardise again."
        )


def _order_by_position(
    weights: Weights, frame: pd.DataFrame, unit: Hashable | None, name: str
) -> IntArray | None:
    """Rows as they stand, unless they are the weights' own source table in a new order."""
    if weights.n != len(frame):
        raise InputError(
            f"The {name} weights have {counted(weights.n, 'unit')}, but the data have "
            f"{counted(len(frame), 'row')}. Weights without ids meet the rows by position."
        )
    labels = row_labels(frame, unit)
    if unit is not None and not labels.is_unique:
        repeated = labels[labels.duplicated()].unique()
        raise InputError(f'data["{unit}"] repeats ids: {describe_labels(repeated)}.')
    source, rows = weights._source_rows, frame.index
    if source is not None and source.equals(rows):
        return None
    if source is not None and source.is_unique and rows.is_unique and rows.isin(source).all():
        if not is_row_numbers(rows):
            return source.get_indexer(rows)
        warn_about_data(
            f"The {name} weights were built from a table whose index was in another order. They "
            "meet the data by position, which is right only if the rows were not sorted since. "
            "Give the weights ids to be sure."
        )
    elif unit is not None and not is_row_numbers(labels):
        warn_about_data(
            f'The {name} weights have no ids, so they meet the rows by position and not by data["'
            f'{unit}"]. Give the weights ids to be sure that the order is right.'
        )
    return None

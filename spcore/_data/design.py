"""The response and regressors of a model, from a formula or from arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.containers import to_pandas
from spcore._base.labels import counted, describe_labels
from spcore._base.tables import as_frame, suggest
from spcore._data import formula as formulas
from spcore._data.formula import FormulaSpec
from spcore._typing import FloatArray
from spcore.exceptions import InputError


@dataclass(frozen=True)
class DurbinColumn:
    """Column `column` of x is the spatial lag of column `source` under weights number `matrix`."""

    column: int
    source: int
    matrix: int


@dataclass(frozen=True, eq=False)
class Design:
    """Finite float64 arrays that belong to the model, with their names.

    Attributes
    ----------
    y, x
        The response, and the regressors along the last axis of x, in the caller's row order.
    names, response
        The names of the columns of x, and of y.
    terms
        The columns of x that each term of the formula became.
    spec
        Rebuilds the formula's columns from new data; None for a design made from arrays.
    durbin
        The spatially lagged columns, which come last.
    """

    y: FloatArray
    x: FloatArray
    names: tuple[str, ...]
    response: str
    terms: Mapping[str, tuple[int, ...]]
    spec: FormulaSpec | None = None
    durbin: tuple[DurbinColumn, ...] = ()

    def new_x(self, data: Any, matrices: Any = ()) -> FloatArray:
        """x for a new table (an array, if there is no formula), with its Durbin columns."""
        if self.spec is not None:
            return self.with_lags(self.spec.transform(data), matrices)
        x, k = float_array(data, "x"), len(self.names) - len(self.durbin)
        if x.ndim != self.x.ndim or x.shape[-1] != k:
            expected = (*self.x.shape[:-1], k)
            raise InputError(f"x must be an array of shape {expected}, not {x.shape}.")
        return self.with_lags(x, matrices)

    def with_lags(self, x: FloatArray, matrices: Any) -> FloatArray:
        """The unlagged regressors `x` followed by this design's Durbin columns."""
        if not self.durbin:
            return x
        blocks = [x]
        for number, matrix in enumerate(_as_list(matrices)):
            block = x[..., [lag.source for lag in self.durbin if lag.matrix == number]]
            if callable(matrix):
                blocks.append(matrix(block))
            else:
                blocks.append((matrix @ block.reshape(len(block), -1)).reshape(block.shape))
        return np.ascontiguousarray(np.concatenate(blocks, axis=-1))


def _as_list(matrices: Any) -> list[Any]:
    return list(matrices) if isinstance(matrices, list | tuple) else [matrices]


def build_design(
    formula: str,
    frame: Any,
    *,
    context: Mapping[str, Any] | None = None,
    missing_response: bool = False,
    binary_response: bool = False,
    drop_intercept: bool = False,
    require_response: bool = True,
) -> Design:
    """Evaluate `formula` on every row of `frame`.

    `missing_response` lets y be NaN where the data are missing, but not where a transform failed.
    `drop_intercept` removes the intercept after coding the categories, for effects to absorb.
    Without `require_response`, a formula with no left side gives an empty y.
    """
    frame = as_frame(frame)
    if len(frame) == 0:
        raise InputError("The data have no rows.")
    left, right = formulas.parse(formula, frame)
    if left:
        y, response = _response(left, frame, context, missing_response, binary_response)
    elif require_response:
        raise InputError(f"The formula {formula!r} has no response: write it as 'y ~ x'.")
    else:
        y, response = np.empty(0), ""
    table = formulas.used_columns(right, frame)
    needed = formulas.used_context(right, frame, context)
    formulas.check_columns(right, table)
    matrix, dropped = formulas.evaluate(right, table, needed, frame)
    x = formulas.require_finite(matrix, dropped, table, needed)

    fitted = matrix.model_spec
    first = int(drop_intercept and any(str(term) == "1" for term in right))
    names = tuple(fitted.column_names[first:])
    if response in names:
        raise InputError(f"The response {response!r} is also among the regressors.")
    terms = {
        "Intercept" if str(term) == "1" else str(term): tuple(j - first for j in columns)
        for term, columns in fitted.term_indices.items()
        if not (first and str(term) == "1")
    }
    spec = FormulaSpec(fitted, needed, bool(first))
    return Design(y, np.ascontiguousarray(x[:, first:]), names, response, terms, spec)


def _response(
    left: Any, frame: pd.DataFrame, context: Any, missing: bool, binary: bool
) -> tuple[FloatArray, str]:
    name = " + ".join(map(str, left))
    if len(left) != 1:
        raise InputError(f"A model has one response, not {name!r}. For a sum, write I({name}).")
    table = formulas.used_columns(left, frame)
    if name in table and table[name].dtype.kind in "biuf":
        y = table[name].to_numpy(dtype=np.float64, copy=True)
    else:
        if name in table and not (binary and table[name].nunique() == 2):
            raise _not_numeric(name, table[name].dropna().unique(), binary)
        needed = formulas.used_context(left, frame, context)
        matrix, dropped = formulas.evaluate(left, table, needed, frame)
        columns = matrix.model_spec.column_names
        if matrix.model_spec.factor_contrasts or len(columns) != 1:
            if not binary or len(columns) != 2:
                raise _not_numeric(name, columns, binary)
            name = columns[1]
        y = np.full(len(frame), np.nan)
        y[np.delete(np.arange(len(y)), dropped)] = formulas.as_numbers(matrix)[:, -1]
    bad = ~np.isfinite(y)
    if missing and table.shape[1]:
        bad &= np.isinf(y) | table.notna().all(axis=1).to_numpy()
    elif missing:
        bad = np.isinf(y)
    if bad.any():
        raise formulas.bad_rows_error(name, bad, table)
    _check_response(y, name, binary)
    return y, name


def _not_numeric(name: str, values: Any, binary: bool) -> InputError:
    wanted = "0 and 1, or two categories" if binary else "one column of numbers"
    return InputError(f"The response {name!r} must be {wanted}, but has {describe_labels(values)}.")


def _check_response(y: FloatArray, name: str, binary: bool) -> None:
    if np.isnan(y).all():
        raise InputError(f"The response {name!r} has no observed value.")
    if binary and (other := (y != 0) & (y != 1) & ~np.isnan(y)).any():
        raise InputError(
            f"The response {name!r} must be binary, 0 or 1, but takes other values in "
            f"{counted(int(other.sum()), 'row')}: {describe_labels(np.unique(y[other]))}."
        )


def array_design(
    y: Any,
    x: Any,
    names: Sequence[str] | None = None,
    *,
    ndim: int = 1,
    missing_response: bool = False,
    binary_response: bool = False,
) -> Design:
    """A design from copies of y, with `ndim` axes, and x, with one more for the regressors.

    x is used as given. Its columns are called x1, x2, ... unless it or `names` says otherwise.
    """
    both_labelled = isinstance(y, pd.Series) and isinstance(x, pd.Series | pd.DataFrame)
    if both_labelled and len(y) == len(x) and not y.index.equals(x.index):
        raise InputError("y and x have different indexes, but from_arrays pairs rows by position.")
    y, x = to_pandas(y, "y"), to_pandas(x, "x")
    if names is None and isinstance(x, pd.DataFrame) and ndim == 1:
        names = [str(name) for name in x.columns]
    response = str(y.name) if isinstance(y, pd.Series) and y.name is not None else "y"
    y = float_array(y, "y", allow_nan=missing_response)
    if y.ndim == ndim + 1 and y.shape[-1] == 1:
        y = y[..., 0]
    x = np.empty((*y.shape, 0)) if x is None else float_array(x, "x")
    if x.ndim == ndim:
        x = x[..., None]
    if y.ndim != ndim or y.size == 0 or x.shape[:-1] != y.shape:
        wanted = "(n,) and (n, k)" if ndim == 1 else "(n, T) and (n, T, k)"
        raise InputError(f"y and x must have shapes {wanted}, not {y.shape} and {x.shape}.")
    _check_response(y, response, binary_response)
    labels = column_names(names, x.shape[-1])
    return Design(y, x, labels, response, {name: (j,) for j, name in enumerate(labels)})


def column_names(names: Sequence[str] | None, k: int) -> tuple[str, ...]:
    """The names of k regressors: those given, or x1, x2, ..."""
    if names is None:
        return tuple(f"x{j + 1}" for j in range(k))
    labels = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(labels) != k or len(set(labels)) != k:
        raise InputError(f"names must hold {counted(k, 'distinct name')}, not {list(labels)}.")
    return labels


def add_durbin(
    design: Design, matrices: Any, durbin: Any, *, numbered: bool | None = None
) -> Design:
    """The design with the spatial lags of the terms in `durbin`; True means all that vary.

    `matrices` is one or a list of sparse matrices that act on the first axis of x, or of
    functions from a block of columns to its lag. The new columns are called W:x, or W[1]:x,
    W[2]:x if `numbered`, as they are by default for several matrices.
    """
    if durbin is None or durbin is False:
        return design
    sources = _durbin_sources(design, durbin)
    matrices = _as_list(matrices)
    if not matrices:
        raise InputError("durbin needs weights: give lag= or durbin_weights=.")
    numbered = len(matrices) > 1 if numbered is None else numbered
    names, lags = list(design.names), []
    for number in range(len(matrices)):
        for source in sources:
            lags.append(DurbinColumn(len(names), source, number))
            names.append(f"{f'W[{number + 1}]' if numbered else 'W'}:{design.names[source]}")
    lagged = replace(design, names=tuple(names), durbin=tuple(lags))
    return replace(lagged, x=lagged.with_lags(design.x, matrices))


def _durbin_sources(design: Design, durbin: Any) -> list[int]:
    if durbin is True or durbin is np.True_:
        varies = np.ptp(design.x, axis=tuple(range(design.x.ndim - 1))) > 0
        return np.flatnonzero(varies).tolist()
    wanted = [durbin] if isinstance(durbin, str) else durbin
    if not isinstance(wanted, list | tuple | set | pd.Index) or not all(
        isinstance(name, str) for name in wanted
    ):
        raise TypeError(
            f"durbin must be True or a list of term names, not {type(durbin).__name__}. "
            "Weights for the lagged regressors go in durbin_weights."
        )
    known = {**{name: (j,) for j, name in enumerate(design.names)}, **design.terms}
    spaceless = {name.replace(" ", ""): columns for name, columns in known.items()}
    sources: set[int] = set()
    for name in wanted:
        columns = known.get(name, spaceless.get(name.replace(" ", "")))
        if columns is None:
            raise InputError(f"durbin names {name!r}, which is not a term. {suggest(name, known)}")
        sources.update(columns)
    return sorted(sources)

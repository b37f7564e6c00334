"""The response and regressors of a model, from a formula or from arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.containers import to_pandas
from spcore._base.labels import counted, describe_labels
from spcore._base.tables import as_frame, suggest
from spcore._data.endogenous import Instruments, formula_instruments
from spcore._data.formula import Expression, Formula, FormulaSpec, fit_response, fit_terms, parse
from spcore._data.formula.columns import bad_rows_error
from spcore._data.formula.spec import require_distinct
from spcore._data.rank import column_scales
from spcore._typing import FloatArray
from spcore.exceptions import InputError

# The source of a lagged constant, where x has no intercept to be its source.
CONSTANT = -1
# Row sums that agree this well are those of standardised weights, rounded in a file.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class DurbinColumn:
    """Column `column` of x is the spatial lag of column `source` under weights number `matrix`.

    The source may be the intercept, or `CONSTANT`: such a lag belongs to no variable.
    """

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
    instruments
        The endogenous columns of x and their excluded instruments, if there are any.
    """

    y: FloatArray
    x: FloatArray
    names: tuple[str, ...]
    response: str
    terms: Mapping[str, tuple[int, ...]]
    spec: FormulaSpec | None = None
    durbin: tuple[DurbinColumn, ...] = ()
    instruments: Instruments | None = None

    @property
    def variables(self) -> Mapping[str, tuple[int, ...]]:
        """The unlagged columns that each variable enters; with arrays, each column that varies."""
        if self.spec is not None:
            return self.spec.variables
        own = len(self.names) - len(self.durbin)
        return {self.names[j]: (j,) for j in _varying(self.x[..., :own])}

    @property
    def has_reference(self) -> bool:
        """Whether a change of reference category would mix a constant into the other columns."""
        return (
            self.spec is not None
            and self.spec.margins(
                j for one in self.spec.products if one.parts for j in one.columns
            )[1]
        )

    def tangled(self) -> list[str]:
        """The variables whose effect is not that of any one column, such as x in x + I(x**2)."""
        return [] if self.spec is None else self.spec.tangled()

    def new_x(self, data: Any, matrices: Any = ()) -> FloatArray:
        """x for a new table (an array, if there is no formula), with its Durbin columns."""
        if self.spec is not None:
            return self.with_lags(self.spec.transform(data), matrices)
        x, k = float_array(data, "x"), len(self.names) - len(self.durbin)
        if x.ndim != self.x.ndim or x.shape[-1] != k:
            expected = (*self.x.shape[:-1], k)
            raise InputError(f"x must be an array of shape {expected}, not {x.shape}.")
        given = list(map(str, data.columns)) if isinstance(data, pd.DataFrame) else []
        if given and sorted(given) == sorted(self.names[:k]):
            x = x[:, [given.index(name) for name in self.names[:k]]]
        return self.with_lags(x, matrices)

    def with_lags(self, x: FloatArray, matrices: Any) -> FloatArray:
        """The unlagged regressors `x` followed by this design's Durbin columns."""
        if not self.durbin:
            return x
        blocks = [x]
        for number, matrix in enumerate(_as_list(matrices)):
            sources = np.array([lag.source for lag in self.durbin if lag.matrix == number], int)
            block = x[..., sources]
            block[..., sources == CONSTANT] = 1
            blocks.append(_lag(matrix, block))
        return np.ascontiguousarray(np.concatenate(blocks, axis=-1))


def _lag(matrix: Any, block: FloatArray) -> FloatArray:
    if callable(matrix):
        return np.asarray(matrix(block))
    return np.asarray(matrix @ block.reshape(len(block), -1)).reshape(block.shape)


def _varying(x: FloatArray) -> list[int]:
    return np.flatnonzero(np.ptp(x, axis=tuple(range(x.ndim - 1))) > 0).tolist()


def _as_list(matrices: Any) -> list[Any]:
    return list(matrices) if isinstance(matrices, list | tuple) else [matrices]


def build_design(
    formula: str | Formula,
    frame: Any,
    *,
    context: Mapping[str, Any] | None = None,
    missing_response: bool = False,
    binary_response: bool = False,
    coded_response: bool = False,
    drop_intercept: bool = False,
    require_response: bool = True,
    instruments: bool = False,
) -> Design:
    """Evaluate `formula` on every row of `frame`.

    `missing_response` lets y be NaN where the data are missing, but not where a transform failed.
    `coded_response` lets it be categories, which y holds as positions among them.
    `drop_intercept` removes the intercept after coding the categories, for effects to absorb.
    Without `require_response`, a formula with no left side gives an empty y. Without
    `instruments`, one with ``[z ~ q]`` is refused.
    """
    frame = as_frame(frame)
    if len(frame) == 0:
        raise InputError("The data have no rows.")
    if isinstance(formula, Formula):
        parsed = formula
    else:
        parsed = parse(formula, frame.columns, instruments=instruments)
    y, response, left = np.empty(0), "", None
    if parsed.response is not None:
        y, response, left = _response(
            parsed.response, frame, context, missing_response, binary_response, coded_response
        )
    elif require_response:
        raise InputError(f"The formula {formula!r} has no response: write it as 'y ~ x'.")
    spec, x = fit_terms(parsed, frame, context, drop_intercept=drop_intercept)
    if response in spec.names or any(t.factors == (parsed.response,) for t in parsed.terms):
        raise InputError(f"The response {response!r} is also among the regressors.")
    spec = replace(spec, response=left)
    excluded = formula_instruments(parsed, spec, frame, context) if parsed.endogenous else None
    return Design(y, x, spec.names, response, spec.terms, spec, instruments=excluded)


def _response(
    expression: Expression,
    frame: pd.DataFrame,
    context: Any,
    missing: bool,
    binary: bool,
    coded: bool,
) -> tuple[FloatArray, str, FormulaSpec]:
    spec, values = fit_response(expression, frame, context)
    name, levels = expression.text, spec.factors[0].levels
    if levels is not None and binary and len(levels) == 2:
        y, name = np.where(pd.isna(values), np.nan, values == levels[1]), f"{name}[{levels[1]}]"
    elif isinstance(values, pd.Categorical) and coded:
        y = np.where(values.isna(), np.nan, values.codes)
    elif levels is None and len(spec.names) == 1:
        y = np.array(values[:, 0])
    else:
        raise _not_numeric(name, levels or spec.names, binary)
    bad = ~np.isfinite(y)
    if missing and spec.table.shape[1]:
        bad &= np.isinf(y) | spec.table.notna().all(axis=1).to_numpy()
    elif missing:
        bad = np.isinf(y)
    if bad.any():
        raise bad_rows_error(name, bad, spec.table)
    _check_response(y, name, binary)
    return y, name, spec


def require_response(response: str) -> None:
    """Refuse to fit a model whose formula has no left side, and whose response so has no name."""
    if not response:
        raise InputError("The formula has no response, so this model can only simulate.")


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
        raise InputError(
            "y and x have different indexes. To pair their rows by position, pass arrays."
        )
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
    design: Design,
    matrices: Any,
    durbin: Any,
    *,
    numbered: bool | None = None,
    within: Callable[[FloatArray], FloatArray] = np.asarray,
) -> Design:
    """The design with the spatial lags of the terms in `durbin`; True means all that vary.

    `matrices` is one or a list of sparse matrices that act on the first axis of x, or of
    functions from a block of columns to its lag. The new columns are called W:x, or W[1]:x,
    W[2]:x if `numbered`, as they are by default for several matrices.

    The lags of a category's dummies depend on its reference unless the terms below it are lagged
    too, so those are added. The lowest is the constant, whose lag W:Intercept is left out where the
    other columns explain it. `within` takes columns to what a model's effects leave of them.

    The lag of an endogenous column is endogenous, and brings the lags of the instruments with it.
    """
    if durbin is None or durbin is False:
        return design
    sources, constant = _durbin_sources(design, durbin)
    matrices = _as_list(matrices)
    if not matrices:
        raise InputError("durbin needs weights: give lag= or durbin_weights=.")
    numbered = len(matrices) > 1 if numbered is None else numbered
    lagged = [_lag(matrix, design.x[..., sources]) for matrix in matrices]
    names, lags, blocks = list(design.names), [], [design.x]
    prefixes = [f"W[{number + 1}]" if numbered else "W" for number in range(len(matrices))]
    for number, matrix in enumerate(matrices):
        own = [(source, design.names[source]) for source in sources]
        if constant:
            sums = _lag(matrix, np.ones((*design.x.shape[:-1], 1)))
            if not is_explained(sums, [*blocks, *lagged[number:]], within):
                own.insert(0, (_intercept(design), "Intercept"))
                blocks.append(sums)
        blocks.append(lagged[number])
        for source, name in own:
            lags.append(DurbinColumn(len(names), source, number))
            names.append(f"{prefixes[number]}:{name}")
    require_distinct(names)
    x = np.ascontiguousarray(np.concatenate(blocks, axis=-1))
    found = design.instruments
    if found and (more := tuple(lag.column for lag in lags if lag.source in found.endogenous)):
        found = Instruments(
            found.endogenous + more,
            np.concatenate([found.values, *(_lag(m, found.values) for m in matrices)], axis=-1),
            (*found.names, *(f"{prefix}:{name}" for prefix in prefixes for name in found.names)),
        )
    return replace(design, x=x, names=tuple(names), durbin=tuple(lags), instruments=found)


def _intercept(design: Design) -> int:
    first = design.spec.products[0] if design.spec else None
    return 0 if first and not first.parts else CONSTANT


def is_explained(
    sums: FloatArray,
    blocks: Sequence[FloatArray],
    within: Callable[[FloatArray], FloatArray] = np.asarray,
) -> bool:
    """Whether a column of weights' row sums is a combination of a constant and the blocks."""
    tolerance = _ROUNDING * np.abs(sums).max()
    if np.ptp(sums) <= tolerance:
        return True
    whole = np.concatenate([sums, np.ones_like(sums), *blocks], axis=-1)
    left = within(whole).reshape(-1, whole.shape[-1])
    others = left[:, 1:] / column_scales(whole[..., 1:])
    # What the effects wipe out is rounding noise, which must explain nothing.
    others = others[:, np.abs(others).max(axis=0) > 1e-9]
    rest = left[:, 0] - others @ np.linalg.lstsq(others, left[:, 0], rcond=1e-9)[0]
    return bool(np.abs(rest).max() <= tolerance)


def _durbin_sources(design: Design, durbin: Any) -> tuple[list[int], bool]:
    """The columns to lag, and whether a change of reference category would mix in a constant."""
    if durbin is True or durbin is np.True_:
        sources, whole_terms = set(_varying(design.x)), None
    else:
        sources, whole_terms = _named_columns(design, durbin)
    if design.spec is None:
        return sorted(sources), False
    margins, constant = design.spec.margins(sources if whole_terms is None else whole_terms)
    return sorted(sources | margins), constant


def _named_columns(design: Design, durbin: Any) -> tuple[set[int], set[int]]:
    """The columns that a list names, and those of them that it names as whole terms."""
    wanted = [durbin] if isinstance(durbin, str) else durbin
    if not isinstance(wanted, list | tuple | set | pd.Index) or not all(
        isinstance(name, str) for name in wanted
    ):
        raise TypeError(
            f"durbin must be True or a list of term names, not {type(durbin).__name__}. "
            "Weights for the lagged regressors go in durbin_weights."
        )
    known = {**{name: (j,) for j, name in enumerate(design.names)}, **design.terms}
    respelt = {_factors(name): name for name in known}
    sources: set[int] = set()
    whole_terms: set[int] = set()
    for name in wanted:
        key = name if name in known else respelt.get(_factors(name))
        if key is None:
            raise InputError(f"durbin names {name!r}, which is not a term. {suggest(name, known)}")
        sources.update(known[key])
        whole_terms.update(design.terms.get(key, ()))
    return sources, whole_terms


def _factors(name: str) -> tuple[str, ...]:
    """A name without what does not change its meaning: spaces, and the order of a product."""
    return tuple(sorted(name.replace(" ", "").replace("^", "**").split(":")))

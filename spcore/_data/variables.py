"""How the regressors respond to a variable: slopes, and changes from a reference category."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spcore._base.checks import warn_about_data
from spcore._base.labels import describe_labels
from spcore._base.tables import suggest
from spcore._data.design import Design
from spcore._data.formula import Expression, Formula, FormulaSpec, Term, fit_terms
from spcore._data.formula.columns import like, plain_column
from spcore._data.formula.factor import FormulaFactor
from spcore._data.formula.scope import is_reordering
from spcore._data.formula.slopes import NoSlopeError, slope
from spcore._data.formula.values import Values
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError

T = TypeVar("T")
Evaluated = Callable[[FormulaFactor], Values]


@dataclass(frozen=True, eq=False)
class Change:
    """One slope or discrete change. Its arrays may be read-only views.

    Attributes
    ----------
    label
        "x" for a slope, "g[T.b]" for the change from the reference to the level b.
    variable
        The variable that changes.
    columns
        The unlagged columns of x that the variable enters.
    delta
        Of shape (rows, columns): the derivative of each row in its own value of the variable, or
        the row at the level less the row at the reference.
    reference
        Those columns with the variable at its reference, or None for a slope.
    """

    label: str
    variable: str
    columns: IntArray
    delta: FloatArray
    reference: FloatArray | None

    @property
    def moved(self) -> IntArray:
        """Those of `columns` that differ in some row."""
        return self.columns[self.delta.any(axis=0)]


def scenario(
    design: Design,
    variables: str | Sequence[str] | None = None,
    at: Any = None,
    absorbed: Collection[str] = (),
    counted: BoolArray | None = None,
) -> tuple[FloatArray, Iterator[Change]]:
    """The unlagged x under `at`, and the changes in it for each of `variables`.

    The rows are those of the table given to `build_design`, or those of an array design's x with
    its leading axes flattened. `at` maps variables to a value, to one value per row, or to "mean"
    or "median"; either word alone stands for all numeric variables, and is taken over the `counted`
    rows. Variables that are `absorbed` by fixed effects raise a warning.
    """
    if design.spec is not None:
        return _scenario(design.spec, design.variables, variables, at, absorbed, counted)
    names = design.names[: len(design.names) - len(design.durbin)]
    x = design.x.reshape(np.prod(design.x.shape[:-1]), len(design.names))[:, : len(names)]
    terms = tuple(Term((Expression.variable(name),)) for name in names)
    spec = fit_terms(Formula(None, terms, {}), pd.DataFrame(x, columns=names), None)[0]
    return _scenario(spec, design.variables, variables, at, absorbed, counted)


def _scenario(
    spec: FormulaSpec,
    known: Collection[str],
    variables: Any,
    at: Any,
    absorbed: Collection[str],
    counted: BoolArray | None,
) -> tuple[FloatArray, Iterator[Change]]:
    table = _table_at(spec, known, at, counted)
    values = cache(lambda factor: factor.values(table, spec.table))
    try:
        x = spec.assemble(values, table)
    except InputError as error:
        cause = str(error).partition(" No row is dropped")[0]
        raise InputError(
            f"The regressors cannot be computed at the values in at. {cause}"
        ) from None
    changes = for_variables(
        lambda name: _changes(spec, name, table, values), variables, known, absorbed
    )
    return x, chain.from_iterable(changes)


def for_variables(
    find: Callable[[str], T], variables: Any, known: Collection[str], absorbed: Collection[str]
) -> list[T]:
    """`find` of each variable. One with no slope is refused if named, and else left out."""
    found = {}
    for name in known if variables is None else chosen_names(variables, known):
        try:
            found[name] = find(name)
        except NoSlopeError as error:
            if variables is not None:
                raise InputError(str(error)) from None
            warn_about_data(f"{error} It is left out.")
    if partial_ones := [name for name in found if name in absorbed]:
        warn_about_data(
            f"The fixed effects absorb what {describe_labels(partial_ones)} would do alone, so the "
            "table has only the part that acts through the formula's terms, and not the whole "
            "effect. Name the other variables, and use by= or at= to see how theirs varies."
        )
    return list(found.values())


def chosen_names(variables: Any, known: Collection[str], role: str = "variables") -> list[str]:
    """One name or several, each of which must be `known`."""
    names = [variables] if isinstance(variables, str) else variables
    if not pd.api.types.is_list_like(names):
        raise TypeError(f"variables must be a name or a list of names, not {variables!r}.")
    names = list(dict.fromkeys(map(str, names)))
    for name in names:
        if name not in known:
            raise InputError(
                f"{role} names {name!r}, which is not a variable of the regressors. "
                f"{suggest(name, known)}"
            )
    return names


def _readers(spec: FormulaSpec, name: str) -> list[FormulaFactor]:
    factors = dict.fromkeys(factor for one in spec.holding[name] for factor, _ in one.parts)
    return [factor for factor in factors if name in factor.inputs]


def is_discrete(spec: FormulaSpec, name: str) -> bool:
    """Whether a variable is Boolean, text or categorical, or enters only as C(variable)."""
    if pd.api.types.infer_dtype(spec.table[name]) in ("boolean", "string", "categorical"):
        return True
    return all(factor.category_of == name for factor in _readers(spec, name))


def is_number(spec: FormulaSpec, name: str) -> bool:
    """Whether a variable has slopes."""
    return spec.table[name].dtype.kind in "iuf" and not is_discrete(spec, name)


def variables_without_a_column(design: Design) -> Iterator[tuple[str, FloatArray]]:
    """Those that enter only through other terms, each as finite numbers by the table's rows."""
    if (spec := design.spec) is None:
        return
    for name in (name for name in spec.variables if name not in spec.names):
        column = spec.table[name]
        values = column.to_numpy(float) if is_number(spec, name) else column.factorize()[0]
        yield name, np.nan_to_num(values.astype(float), posinf=0, neginf=0)


def _table_at(
    spec: FormulaSpec, known: Collection[str], at: Any, counted: BoolArray | None
) -> pd.DataFrame:
    if at is None:
        return spec.table
    table, fitted = spec.table.copy(deep=False), {name: spec.table[name] for name in known}
    for name, values in read_at(at, fitted, partial(is_number, spec), counted).items():
        table[name] = values
    return table


def read_at(
    at: Any,
    fitted: Mapping[str, pd.Series],
    numeric: Callable[[str], bool],
    counted: BoolArray | None = None,
) -> dict[str, pd.Series]:
    """The columns that `at` puts in place of some of the `fitted` ones."""
    if isinstance(at, str) and at in ("mean", "median"):
        at = dict.fromkeys(filter(numeric, fitted), at)
    if not isinstance(at, Mapping | pd.Series):
        kind = InputError if isinstance(at, str) else TypeError
        raise kind(f'at must be "mean", "median" or a mapping such as {{"x": 1.5}}, not {at!r}.')
    given = {str(name): value for name, value in at.items()}
    chosen_names(given, fitted, "at")
    return {name: _column_at(fitted[name], name, given[name], numeric, counted) for name in given}


def _column_at(
    fitted: pd.Series,
    name: str,
    value: Any,
    numeric: Callable[[str], bool],
    counted: BoolArray | None,
) -> pd.Series:
    rows = fitted.index
    if isinstance(value, str) and value in ("mean", "median"):
        if numeric(name) or fitted.dtype.kind == "b":
            value = (fitted if counted is None else fitted[counted]).agg(value)
        elif not fitted.isin([value]).any():
            raise InputError(
                f"at asks for the {value} of {name!r}, which is not a number. Give one of its "
                f"values: {describe_labels(fitted.dropna().unique(), 12)}."
            )
    if isinstance(value, pd.Series) and not value.index.equals(rows):
        if not is_reordering(value, rows):
            raise InputError(f"at[{name!r}] is a Series whose labels are not those of the data.")
        value = value.reindex(rows)
    if not pd.api.types.is_list_like(value):
        return _filled(fitted, value)
    if np.shape(value) != (len(rows),):
        raise InputError(
            f"at[{name!r}] must be one value, or one for each of the {len(rows):,} rows, but has "
            f"the shape {np.shape(value)}. To compare several values, ask for each in turn."
        )
    return _like(pd.Series(value).set_axis(rows), fitted)


def _filled(fitted: pd.Series, value: Any) -> pd.Series:
    """A column like the fitted one, with one value in every row."""
    one = _like(pd.Series([value[()] if isinstance(value, np.ndarray) else value]), fitted)
    return one.iloc[np.zeros(len(fitted), dtype=np.intp)].set_axis(fitted.index)


def _like(values: pd.Series, fitted: pd.Series) -> pd.Series:
    try:
        values = like(plain_column(values), fitted)
        if fitted.dtype.kind == "b" and not values.astype(float).between(0, 1).all():
            raise InputError("A Boolean takes True, False or a share between 0 and 1.")
        return values
    except InputError as error:
        raise InputError(f"at[{fitted.name!r}] does not suit the variable. {error}") from None


def changes_on(spec: FormulaSpec, name: str, table: pd.DataFrame) -> Iterator[Change]:
    """The changes for one variable, on a table like the spec's own; or `NoSlopeError`."""
    return _changes(spec, name, table, cache(lambda factor: factor.values(table, spec.table)))


def _changes(
    spec: FormulaSpec, name: str, table: pd.DataFrame, values: Evaluated
) -> Iterator[Change]:
    """The changes for one variable. Its faults are raised now, and its arrays are made later."""
    discrete, slopes = is_discrete(spec, name), {}
    for factor in _readers(spec, name):
        try:
            if discrete and not factor.is_rowwise(spec.table):
                raise NoSlopeError("a row's value depends on other rows")
            if not discrete and not is_number(spec, name):
                raise NoSlopeError("it is neither a number nor a category")
            if not discrete:
                slopes[factor] = slope(factor, name, table, spec.table)
        except NoSlopeError as reason:
            raise NoSlopeError(
                f"{name!r} has no marginal effect through {factor.text!r}: {reason}. Make that "
                "term a column of the data and ask for its effect, or compare two predictions."
            ) from None
    if discrete:
        return _contrasts(spec, name, table, values)
    return _slope(spec, name, slopes, values)


def _side_by_side(blocks: Sequence[FloatArray]) -> FloatArray:
    rows = max(map(len, blocks))
    return np.hstack([np.broadcast_to(block, (rows, block.shape[1])) for block in blocks])


def _slope(
    spec: FormulaSpec, name: str, slopes: Mapping[FormulaFactor, FloatArray], values: Evaluated
) -> Iterator[Change]:
    """The product rule: each factor that reads the variable is differentiated in turn."""
    blocks: list[Any] = [
        sum(
            one.multiply(
                f.block(slopes[f] if f is moving else values(f), reduced)
                for f, reduced in one.parts
            )
            for moving, _ in one.parts
            if moving in slopes
        )
        for one in spec.holding[name]
    ]
    columns = np.array(spec.variables[name])
    delta = np.broadcast_to(_side_by_side(blocks), (len(spec.table), len(columns)))
    yield Change(name, name, columns, delta, None)


def levels_of(spec: FormulaSpec, name: str) -> tuple[list[Any], Any]:
    """A discrete variable's levels and its reference: the level coded as zeros, else the first."""
    for factor in _readers(spec, name):
        if factor.category_of == name and factor.levels:
            matrix = factor.coding(reduced=True).matrix
            zeros: Any = [] if matrix is None else np.flatnonzero(abs(matrix).sum(axis=1) == 0)
            return list(factor.levels), factor.levels[zeros[0] if len(zeros) == 1 else 0]
    fitted = spec.table[name]
    levels = [False, True] if fitted.dtype.kind == "b" else list(pd.Categorical(fitted).categories)
    return levels, levels[0]


def _contrasts(
    spec: FormulaSpec, name: str, table: pd.DataFrame, values: Evaluated
) -> Iterator[Change]:
    readers, products = _readers(spec, name), spec.holding[name]

    def columns_at(level: Any) -> FloatArray:
        if all(factor.category_of == name for factor in readers):
            moved = dict.fromkeys(readers, pd.Categorical([level]))  # One row stands for all.
        else:
            changed = table.copy(deep=False)
            changed[name] = _filled(spec.table[name], level)
            moved = {factor: factor.values(changed, spec.table) for factor in readers}
        return _side_by_side(
            [
                one.multiply(
                    f.block(moved[f] if f in moved else values(f), r) for f, r in one.parts
                )
                for one in products
            ]
        )

    (levels, base), columns = levels_of(spec, name), np.array(spec.variables[name])
    reference, shape = columns_at(base), (len(table), len(columns))
    for level in (level for level in levels if level != base):
        plain = spec.table[name].dtype.kind == "b" and name in spec.names and level
        delta = np.broadcast_to(columns_at(level) - reference, shape)
        label = name if plain else f"{name}[T.{level}]"
        yield Change(label, name, columns, delta, np.broadcast_to(reference, shape))

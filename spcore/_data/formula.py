"""Evaluating one side of a formula on a table, with no row dropped or silently recoded."""

import pickle
import re
import sys
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from math import prod
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.labels import counted, describe_labels
from spcore._base.tables import as_frame, column, suggest
from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.exceptions import InputError

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_QUOTED = re.compile(r"`([^`]*)`|Q\(\s*['\"](.*?)['\"]\s*\)")
_NAME = re.compile(r"(?<![\w.])([^\W\d]\w*)(\s*\()?")
# Products of a few integers below this cannot overflow 64 bits.
_SMALL_INTEGER = 2**11


def capture_context(depth: int = 1) -> Mapping[str, Any]:
    """The names visible `depth` calls above the caller: 1, in a constructor, is the user's."""
    frame = sys._getframe(depth + 1)
    return ChainMap(frame.f_locals, frame.f_globals)


def parse(formula: str, frame: pd.DataFrame) -> tuple[Any, Any]:
    """The two sides of a formula; the left is None if there is no response."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    if not isinstance(formula, str):
        raise TypeError(f"The formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    names = [name for name in frame.columns if isinstance(name, str)]
    try:
        parsed = Formula(formula, _context={"__formulaic_variables_available__": names})
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The formula {formula!r} cannot be read: {reason}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not isinstance(right, SimpleFormula) or not isinstance(left, SimpleFormula | None):
        raise InputError(f"The formula {formula!r} has several parts, but 'y ~ x' is expected.")
    return left, right


def _expressions(terms: Iterable[Any]) -> list[str]:
    return list(dict.fromkeys(factor.expr for term in terms for factor in term.factors))


def _names_in(expressions: Iterable[str], frame: pd.DataFrame) -> tuple[set[str], set[str]]:
    """The names that the expressions read as values, and those that they call."""
    values: set[str] = set()
    calls: set[str] = set()
    for expression in expressions:
        if expression in frame.columns:
            values.add(expression)
            continue
        values.update(ticked or quoted for ticked, quoted in _QUOTED.findall(expression))
        for name, bracket in _NAME.findall(_QUOTED.sub(" ", expression)):
            (calls if bracket else values).add(name)
    return values, calls


def used_columns(terms: Iterable[Any], frame: pd.DataFrame) -> pd.DataFrame:
    """The columns and index levels that the terms read, in types that formulas handle well."""
    expressions = _expressions(terms)
    values, _ = _names_in(expressions, frame)
    labels, _ = _names_in((text for text in expressions if re.search(r"\bC\(", text)), frame)
    raised, _ = _names_in((text for text in expressions if re.search(r"\*\*|pow", text)), frame)
    columns = {}
    for name in sorted(name for name in values if _has_column(frame, name)):
        limit = np.inf if name in labels else 0 if name in raised else _SMALL_INTEGER
        columns[name] = _plain_column(column(frame, name, "variable"), limit)
    return pd.DataFrame(columns, index=frame.index, copy=False)


def _has_column(frame: pd.DataFrame, name: str) -> bool:
    return name in frame.columns or name in frame.index.names


def _plain_column(series: pd.Series, integer_limit: float) -> Any:
    """Numbers as NumPy's widest types, with NaN for missing ones, and text as objects.

    Integers that reach `integer_limit` become floats, which do not wrap round in arithmetic.
    """
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series.array.remove_unused_categories()
    if dtype.kind in "cmM" or isinstance(dtype, pd.PeriodDtype):
        return series.array
    if dtype.kind not in "biuf":
        values = series.to_numpy(dtype=object, na_value=None)
        if pd.api.types.infer_dtype(values) not in _NUMBER_KINDS:
            return values
        series = pd.Series(values, copy=False).infer_objects()
    if series.dtype.kind not in "biu" or series.hasnans:
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    if series.dtype.kind == "b":
        return series.to_numpy(dtype=bool)
    small = series.min() > -integer_limit and series.max() < integer_limit
    return series.to_numpy(dtype=np.int64 if small else np.float64)


def used_context(
    terms: Iterable[Any], frame: pd.DataFrame, context: Mapping[str, Any] | None
) -> dict[str, Any]:
    """The caller's names that the terms need. A variable called I or C hides no transform."""
    context = context or {}
    values, calls = _names_in(_expressions(terms), frame)
    if "lag" in calls and not callable(context.get("lag")):
        raise InputError(
            "lag(...) in a formula would shift the rows of the table, which is neither a spatial "
            "lag nor a panel's time lag. Use the model's options, such as durbin=, or add a column."
        )
    names = [name for name in values if name in context and not _has_column(frame, name)]
    names += [name for name in calls if callable(context.get(name))]
    return {name: _in_row_order(context[name], frame.index) for name in names}


def _in_row_order(value: Any, rows: pd.Index) -> Any:
    """A pandas object on the same rows in another order, reordered; anything else as it is."""
    if isinstance(value, pd.Series | pd.DataFrame) and len(value) == len(rows):
        index = value.index
        if not index.equals(rows) and index.is_unique and rows.is_unique and rows.isin(index).all():
            return value.reindex(rows)
    return value


def evaluate(terms: Any, table: pd.DataFrame, context: Mapping[str, Any], frame: Any) -> Any:
    """The model matrix of a formula or a fitted spec, and the rows in which a factor is missing.

    `table` holds the columns in use, and `frame` all that the user passed.
    """
    from formulaic import ModelSpec
    from formulaic.errors import FormulaicError

    if not isinstance(terms, ModelSpec):
        terms = ModelSpec(formula=terms, output="numpy")
    dropped: set[int] = set()
    try:
        with np.errstate(all="ignore"):
            matrix = terms.get_model_matrix(table, context=context, drop_rows=dropped)
    except (FormulaicError, ValueError, TypeError, IndexError) as error:
        unknown = re.search(r"`([^`]*)` is not present|name '(.*?)' is not defined", str(error))
        if unknown:
            name = unknown[1] or unknown[2]
            raise InputError(
                f"The formula uses {name!r}, which is not a column of the data. "
                f"{suggest(name, frame.columns)}"
            ) from None
        raise InputError(f"The formula cannot be evaluated: {error}") from error
    return matrix, np.array(sorted(dropped), dtype=np.int64)


def as_numbers(matrix: Any) -> FloatArray:
    """A model matrix as a plain float64 array."""
    values = np.asarray(matrix)
    if values.dtype.kind in "biufO":
        try:
            return np.ascontiguousarray(values, dtype=np.float64)
        except (TypeError, ValueError):
            pass
    raise InputError(
        f"Not all of the terms {describe_labels(matrix.model_spec.column_names, 12)} are real "
        "numbers. Convert dates and text to numbers, or mark them as categories with C(...)."
    )


def check_columns(terms: Iterable[Any], table: pd.DataFrame) -> None:
    """Refuse plain terms that are dates or numbers stored as text, and dummies beyond memory."""
    widths = {expression: _width(expression, table) for expression in _expressions(terms)}
    width = sum(prod(widths[factor.expr] for factor in term.factors) for term in terms)
    job = f"a design of {len(table):,} rows and {width:,} columns"
    require_memory(16 * len(table) * width, job, "Use fewer terms or categories.")


def _width(expression: str, table: pd.DataFrame) -> int:
    """The number of columns that a factor becomes, as far as can be told without evaluating it."""
    if expression not in table:
        marked = re.fullmatch(r"C\(`?(.*?)`?(,.*)?\)", expression)
        return table[marked[1]].nunique() if marked and marked[1] in table else 1
    values = table[expression]
    if values.dtype.kind in "biufc":
        return 1
    if values.dtype.kind in "mM" or pd.api.types.infer_dtype(values) == "date":
        raise InputError(f"{expression!r} holds dates: make them numbers, or use C({expression}).")
    levels = pd.Series(values.unique(), dtype=object).dropna()
    if len(levels) >= 10 and not isinstance(values.dtype, pd.CategoricalDtype):
        _refuse_numbers_as_text(expression, levels, len(table))
    return len(levels)


def _refuse_numbers_as_text(name: str, levels: pd.Series, n: int) -> None:
    """Text that is mostly numbers is no category, unless it is a short list of pure codes."""
    text = levels.astype(str)
    numeric = pd.to_numeric(text.str.replace(r"[\s,$€£%]", "", regex=True), errors="coerce").notna()
    if numeric.mean() > 0.8 and (len(levels) >= n / 4 or not text.str.isdigit().all()):
        examples = [*levels[numeric][:2], *levels[~numeric][:2]]
        raise InputError(
            f"{name!r} holds numbers stored as text, such as {describe_labels(examples)}. "
            f"Convert it with pandas.to_numeric, or write C({name}) if these are categories."
        )


def require_finite(
    matrix: Any, dropped: Any, table: pd.DataFrame, context: Mapping[str, Any]
) -> FloatArray:
    """The model matrix as numbers, or an error that names the term and rows that are not finite."""
    x = as_numbers(matrix)
    if len(dropped) == 0 and np.isfinite(x).all():
        return x
    for term in matrix.model_spec.formula:
        own = used_columns([term], table)
        part, missing = evaluate(type(matrix.model_spec.formula)([term]), table, context, table)
        bad = np.ones(len(table), dtype=bool)
        bad[np.delete(np.arange(len(table)), missing)] = ~np.isfinite(as_numbers(part)).all(axis=1)
        if bad.any():
            raise bad_rows_error(str(term), bad, own)
    raise InputError("The formula gives values that are NaN or infinite.")


def bad_rows_error(term: str, bad: Any, sources: pd.DataFrame) -> InputError:
    """The error for a term that is not finite, blaming a missing source value if there is one."""
    subject = f"{term!r} is NaN or infinite"
    for name, values in sources.items():
        missing = values.isna().to_numpy() & bad
        if missing.any():
            subject, bad = f"{name!r} is missing (NaN)", missing
            break
    return InputError(
        f"{subject} in {counted(int(bad.sum()), 'row')}: {describe_labels(sources.index[bad])}. "
        "No row is dropped for you, since that would change its neighbours' spatial lags: fill "
        "the values in, or remove those units from both the data and the weights."
    )


@dataclass(frozen=True, eq=False)
class FormulaSpec:
    """What is needed to build the same regressors from new data."""

    model_spec: Any
    context: Mapping[str, Any]
    drop_intercept: bool

    def transform(self, data: Any) -> FloatArray:
        """The formula's regressors for the rows of `data`, with the fitted levels and scalings."""
        frame = as_frame(data)
        table = used_columns(self.model_spec.formula, frame)
        self._check_levels(table, frame)
        matrix, dropped = evaluate(self.model_spec, table, self.context, frame)
        x = require_finite(matrix, dropped, table, self.context)
        return np.ascontiguousarray(x[:, 1:]) if self.drop_intercept else x

    def _check_levels(self, table: pd.DataFrame, frame: pd.DataFrame) -> None:
        """Refuse unseen categories, which formulaic would code as the reference level."""
        from formulaic import ModelSpec, SimpleFormula
        from formulaic.parser.types import Term

        for factor, fitted in self.model_spec.factor_contrasts.items():
            if factor.expr in table:
                levels = table[factor.expr].dropna().unique()
            else:
                alone = ModelSpec(formula=SimpleFormula([Term([factor])]), output="sparse")
                found = evaluate(alone, table, self.context, frame)[0].model_spec.factor_contrasts
                levels = found[factor].levels if factor in found else ()
            known = set(fitted.levels)
            if unseen := [level for level in levels if level not in known]:
                raise InputError(
                    f"{factor.expr!r} has categories that the fit did not see: "
                    f"{describe_labels(unseen)}. It knows {describe_labels(fitted.levels, 12)}."
                )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle modules by name, and leave out what cannot be pickled, such as a lambda."""
        items = self.context.items()
        modules = {name: value.__name__ for name, value in items if isinstance(value, ModuleType)}
        values = {name: value for name, value in items if name not in modules and _pickles(value)}
        return _restore_spec, (self.model_spec, values, modules, self.drop_intercept)


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _restore_spec(
    model_spec: Any, values: dict[str, Any], modules: dict[str, str], drop_intercept: bool
) -> FormulaSpec:
    imported = {name: import_module(module) for name, module in modules.items()}
    return FormulaSpec(model_spec, values | imported, drop_intercept)

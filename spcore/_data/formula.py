"""Evaluating one side of a formula on a table, with no row dropped or silently recoded."""

import pickle
import re
import sys
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.weights._ids import counted, describe_labels
from spcore.weights._tables import as_frame, column, suggest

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
    values, calls = set(), set()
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
    present = sorted(name for name in values if name in frame.columns or name in frame.index.names)
    columns = {
        name: _plain_column(column(frame, name, "variable"), name in labels) for name in present
    }
    return pd.DataFrame(columns, index=frame.index, copy=False)


def _plain_column(series: pd.Series, is_label: bool) -> Any:
    """Numbers as NumPy's widest types, with NaN for missing ones, and text as objects."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series.array.remove_unused_categories()
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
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
    small = is_label or (series.min() > -_SMALL_INTEGER and series.max() < _SMALL_INTEGER)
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
    names = [name for name in values if name in context and name not in frame.columns]
    return {name: context[name] for name in [*names, *calls & _callables(context, calls)]}


def _callables(context: Mapping[str, Any], names: set[str]) -> set[str]:
    return {name for name in names if callable(context.get(name))}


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
    width = 0
    for expression in _expressions(terms):
        name = expression.removeprefix("C(").removesuffix(")")
        values = table.get(name)
        if values is None or (name == expression and values.dtype.kind in "biuf"):
            width += 1
            continue
        if name == expression and values.dtype.kind in "mM":
            raise InputError(f"{name!r} holds dates: convert it to numbers, or use C({name}).")
        levels = pd.Series(values.unique(), dtype=object).dropna()
        width += len(levels)
        if name == expression and not isinstance(values.dtype, pd.CategoricalDtype):
            _refuse_numbers_as_text(name, levels, len(table))
    require_memory(
        16 * len(table) * width, f"a design of {len(table):,} rows and {width:,} columns"
    )


def _refuse_numbers_as_text(name: str, levels: pd.Series, n: int) -> None:
    if len(levels) < max(10, n / 4):
        return
    digits = levels.astype(str).str.replace(r"[\s,$€£%]", "", regex=True)
    if pd.to_numeric(digits, errors="coerce").notna().mean() > 0.8:
        raise InputError(
            f"{name!r} holds numbers stored as text, such as {describe_labels(levels[:3])}. "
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
        "No row is dropped for you, since that would change its neighbours' spatial lags."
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

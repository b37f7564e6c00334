"""A fitted factor, which gives new rows the values that the fit would have given them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spcore._data.formula.columns import bad_rows_error, check_plain_term
from spcore._data.formula.expression import Expression
from spcore._data.formula.program import (
    Column,
    Constant,
    Node,
    Step,
    inputs,
    require_whole,
    run,
    walk,
)
from spcore._data.formula.scope import Scope
from spcore._data.formula.values import (
    Coding,
    Values,
    as_values,
    category_codings,
    level_codes,
    number_codings,
    same_values,
    undefined,
)
from spcore._data.formula.vocabulary import is_known, misuse, unknown_variable
from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.exceptions import InputError

_TESTS_OF_MISSING = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}


@dataclass(frozen=True, eq=False)
class FormulaFactor:
    """One factor of a formula.

    Attributes
    ----------
    full, reduced
        Its columns, and those without the constant if they add up to one.
    levels
        The categories, or None for numbers.
    fitted
        The values in the fit, kept only if the program calls something that may look across rows.
    """

    expression: Expression
    program: Node
    full: Coding
    reduced: Coding | None
    levels: tuple[Any, ...] | None
    fitted: Values | None

    @property
    def text(self) -> str:
        """The factor as it is written."""
        return self.expression.text

    @cached_property
    def inputs(self) -> list[str]:
        """The variables that it reads."""
        return inputs(self.program)

    @property
    def category_of(self) -> str | None:
        """The variable whose own values are the levels, as in g and C(g)."""
        node = self.program
        if isinstance(node, Step) and is_known(node.function.value, "C", "factor"):
            node = node.arguments[0]
        return node.name if isinstance(node, Column) and self.levels is not None else None

    def coding(self, reduced: bool) -> Coding:
        """The reduced or the full coding."""
        return self.reduced if reduced and self.reduced else self.full

    def block(self, values: Values, reduced: bool) -> FloatArray:
        """The columns for these values."""
        coding = self.coding(reduced)
        if coding.matrix is None or self.levels is None:
            return values if coding.kept is None else values[:, coding.kept]
        codes = level_codes(values, self.levels, self.text)
        few = len(codes) < len(self.levels)
        return np.asarray(coding.matrix[codes].toarray() if few else coding.matrix.toarray()[codes])

    def values(self, table: pd.DataFrame, fitted: pd.DataFrame) -> Values:
        """The finite values on `table`, whose columns have the types of the `fitted` one."""
        require_whole(self.program)
        if self.fitted is not None:
            table, fitted = table[self.inputs], fitted[self.inputs]
            if _unchanged(table, fitted):
                return self.fitted
            if not self.is_rowwise(fitted):
                raise self._recomputed()
        values = self._evaluate(table)
        if self.fitted is not None and not self._holds_beside(table, fitted):
            raise self._recomputed()
        if (bad := undefined(values)).any():
            raise bad_rows_error(self.text, bad, table[self.inputs])
        if isinstance(values, pd.Categorical) != (self.levels is not None) or (
            self.levels is None and values.shape[1] != len(self.full.names)
        ):
            raise InputError(f"{self.text!r} does not give the columns that it gave in the fit.")
        return values

    def is_rowwise(self, fitted: pd.DataFrame) -> bool:
        """Whether each row's value comes from that row alone, judged on the fitted rows."""
        if self.fitted is None:
            return True
        table = fitted[self.inputs]
        # Halves by rank differ from the whole in their means, extremes and quantiles.
        orders = (
            np.argsort(column.to_numpy()) if column.dtype.kind in "biuf" else np.arange(len(table))
            for _, column in table.items()
        )
        halves = [half for order in orders for half in np.array_split(order[::-1], 2) if len(half)]
        return bool(halves) and all(
            self._gives(self.fitted[half], table.iloc[half]) for half in halves
        )

    def _holds_beside(self, table: pd.DataFrame, fitted: pd.DataFrame) -> bool:
        """Whether the new and the fitted rows keep their values when they are in one table."""
        types = {name: table[name].dtype for name in table if table[name].dtype == "category"}
        try:
            joint = self._evaluate(pd.concat([fitted.astype(types), table]))
        except InputError:
            return False
        old, new = joint[: len(fitted)], joint[len(fitted) :]
        return same_values(self.fitted, old) and self._gives(new, table)

    def _gives(self, expected: Values, table: pd.DataFrame) -> bool:
        try:
            return same_values(expected, self._evaluate(table))
        except InputError:
            return False

    def _evaluate(self, table: pd.DataFrame) -> Values:
        with _evaluating(self.expression):
            values = as_values(run(self.program, table), self.text, table.index)[0]
            return _with_gaps(values, self.expression, self.program, table)

    def _recomputed(self) -> InputError:
        return InputError(
            f"{self.text!r} cannot be computed for new data as it was in the fit: a row's value "
            "depends on other rows, or on something outside the data that has changed. Make it a "
            "column of the data, or use center(), scale(), poly() or bs(), which remember the fit."
        )


def fit_factor(expression: Expression, scope: Scope) -> tuple[FormulaFactor, Values]:
    """The factor, and its values in the fit, which may be missing."""
    text, rows = expression.text, scope.frame.index
    with _evaluating(expression):
        program, result = scope.bind(expression.tree)
        if expression.plain and isinstance(program, Column):
            check_plain_term(text, result)
        elif expression.plain and np.ndim(result) == 0:
            raise unknown_variable(text, scope.frame.columns)
        values, keys = as_values(result, text, rows)
        values = _with_gaps(values, expression, program, scope.columns)
        if isinstance(values, pd.Categorical):
            require_room(len(rows), len(values.categories))
            levels, full, reduced = category_codings(result, text, values)
        else:
            levels, (full, reduced) = None, number_codings(result, text, keys)
    if isinstance(program, Constant):
        program = Constant(text, None)
    steps = [node for node in walk(program) if isinstance(node, Step)]
    certain = not isinstance(program, Constant) and all(step.elementwise for step in steps)
    fitted = None if certain else values.copy()
    return FormulaFactor(expression, program, full, reduced, levels, fitted), values


def require_room(rows: int, columns: int) -> None:
    """Refuse a design that would not fit in memory."""
    job = f"a design of {rows:,} rows and {columns:,} columns"
    require_memory(16 * rows * columns, job, "Use fewer terms or categories.")


@contextmanager
def _evaluating(expression: Expression) -> Iterator[None]:
    """Name the expression in whatever error its functions raise."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"The formula cannot be evaluated at {expression.text!r}: {type(error).__name__}: "
            f"{str(error).rstrip('.')}.{misuse(expression.called, error)}"
        ) from error


def _with_gaps(values: Values, expression: Expression, program: Node, table: Any) -> Values:
    """The values, missing wherever a missing value was compared: NaN > 0 is not false."""
    tested = [node for step in walk(program) if isinstance(step, Step) for node in step.tested]
    if not tested or expression.called & _TESTS_OF_MISSING:
        return values
    gaps = np.zeros(len(values), dtype=bool)
    for operand in (run(node, table) for node in tested):
        if np.shape(operand) == gaps.shape:
            gaps |= np.asarray(pd.isna(operand))
    if gaps.any():
        values = values.copy()
        values[gaps] = np.nan
    return values


def _unchanged(table: pd.DataFrame, fitted: pd.DataFrame) -> bool:
    return len(table) == len(fitted) and all(
        table[name].array.equals(fitted[name].array) for name in table
    )

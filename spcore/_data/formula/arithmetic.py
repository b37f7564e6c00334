"""Integers and Booleans as numbers, which neither wrap round nor add up to True."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spcore._typing import FloatArray
from spcore.exceptions import InputError

_ARRAYS = (np.ndarray, np.generic, pd.Series, pd.Index)


def on_numbers(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """`function` of the arguments, with the value that it has when their integers are numbers.

    Indexing, conditions and the names of levels need the integers as they are, while arithmetic
    needs floats, and a function may do either. So it is tried on both. If the answers differ,
    the first stands only if Python's integers, which are exact, confirm it.
    """
    if not _holds_integers(arguments):
        return function(*arguments)
    floats = converted(arguments, np.float64)
    try:
        typed = function(*arguments)
    except InputError:
        raise
    except (ArithmeticError, TypeError, ValueError):
        if (real := _attempt(function, floats)) is None:
            raise
        return _whole(real)
    if (found := _numbers(typed)) is None:
        return typed
    real = _attempt(function, floats)
    if (numbers := _numbers(real)) is None or _agree(found, real):
        return typed
    overflows = (np.abs(numbers) > np.iinfo(np.int64).max).any()
    if not overflows and _agree(found, _attempt(function, converted(arguments, object))):
        return typed
    return _whole(real) if _holds_integers(typed) else real


def converted(value: Any, dtype: Any) -> Any:
    """The value with its arrays of integers and Booleans as `dtype`."""
    if type(value) in (list, tuple):
        return type(value)(converted(item, dtype) for item in value)
    return value.astype(dtype) if _holds_integers(value) else value


def negation(condition: Any) -> Any:
    """~ of a condition, which may be held as 0 and 1. NumPy would make those −1 and −2."""
    if isinstance(getattr(condition, "dtype", None), pd.CategoricalDtype):
        condition = condition.astype(object)
    if not _is_condition(condition):
        raise InputError("~ negates a condition, but these values are not all 0 or 1")
    return condition == 0


def conjunction(first: Any, second: Any) -> Any:
    """&, as in `_joined`."""
    return _joined(operator.and_, first, second)


def disjunction(first: Any, second: Any) -> Any:
    """|, as in `_joined`."""
    return _joined(operator.or_, first, second)


def _joined(join: Callable[[Any, Any], Any], *sides: Any) -> Any:
    """Beside a condition, any number but zero is true. A single integer picks bits: flags & 4."""
    arrays = [np.asarray(side) for side in sides]
    if any(a.dtype.kind not in "biuf" or (a.ndim == 0 and a.dtype != bool) for a in arrays):
        return join(*sides)
    conditions = list(map(_is_condition, arrays))
    if not any(conditions):
        raise InputError(
            "& and | join conditions, but neither side is all 0 or 1. Write (a != 0) & (b != 0), "
            "or np.bitwise_and(a, b) for their bits"
        )
    if all(conditions) and all(map(_holds_integers, sides)):
        return join(*sides)
    return join(*(side != 0 for side in sides))


def _is_condition(values: Any) -> bool:
    array = np.asarray(values)
    return bool(np.isin(array[~pd.isna(array)], (0, 1)).all())


def is_boolean_category(value: Any) -> bool:
    """Whether the value holds True and False as categories, on which pandas does no arithmetic."""
    dtype = getattr(value, "dtype", None)
    return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.inferred_type == "boolean"


def decoded(categories: Any) -> Any:
    """Boolean categories as Booleans, or as numbers if some are missing."""
    return categories.astype(object).astype(float if pd.isna(categories).any() else bool)


def power(base: Any, exponent: Any) -> Any:
    """** or ^, unless two conditions show that exclusive or was meant."""
    if all(np.ndim(value) and np.asarray(value).dtype == bool for value in (base, exponent)):
        raise InputError("^ is a power. For exclusive or, write a != b")
    return base**exponent


def _holds_integers(value: Any) -> bool:
    if type(value) in (list, tuple):
        return any(map(_holds_integers, value))
    if isinstance(value, pd.DataFrame):
        return all(dtype.kind in "biu" for dtype in value.dtypes)
    return isinstance(value, _ARRAYS) and value.dtype.kind in "biu"


def _attempt(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    try:
        return function(*arguments)
    except Exception:
        return None


def _numbers(value: Any) -> FloatArray | None:
    """The value as floats, if it is an array or scalar of real numbers."""
    if isinstance(value, (*_ARRAYS, pd.DataFrame, int, float)):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return array.astype(np.float64, copy=False)
    return None


def _agree(found: FloatArray, other: Any) -> bool:
    try:
        numbers = np.asarray(other, dtype=np.float64)
    except (ArithmeticError, TypeError, ValueError):
        return False
    if other is None or found.shape != numbers.shape:
        return False
    return np.array_equal(found, numbers) or np.allclose(found, numbers, 1e-14, 0, equal_nan=True)


def _whole(real: Any) -> Any:
    """Floats as integers, if that loses nothing."""
    numbers = _numbers(real)
    if numbers is None or not isinstance(real, _ARRAYS):
        return real
    return real.astype(np.int64) if np.array_equal(numbers.astype(np.int64), numbers) else real

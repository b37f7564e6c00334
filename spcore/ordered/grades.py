"""Reading an ordered response: its grades, and each row's position among them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.containers import keep_index, to_pandas
from spcore._base.labels import describe_labels
from spcore._data import Design, build_design
from spcore._data.formula import fit_response, parse
from spcore._typing import FloatArray
from spcore.exceptions import InputError

_STATE_ORDER = "State the order with pd.Categorical(values, categories=[...], ordered=True)."


def graded_design(
    formula: str, frame: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[Design, pd.Index | None]:
    """The design, whose y holds positions among the grades; and the grades, if there is a y."""
    parsed = parse(formula, frame.columns)
    design = build_design(
        parsed, frame, context=context, coded_response=True, require_response=False
    )
    if parsed.response is None:
        return design, None
    spec, values = fit_response(parsed.response, frame, context)
    if not isinstance(values, pd.Categorical):
        return with_grades(design, None)
    # A formula forgets the categories of a column that no row has.
    stored = frame.get(spec.factors[0].category_of)
    has_categories = isinstance(getattr(stored, "dtype", None), pd.CategoricalDtype)
    categories = _categories(stored.array if has_categories else values, design.response)
    return with_grades(design, categories)


def coded(y: Any) -> tuple[Any, pd.Index | None]:
    """The y of `from_arrays` as numbers, and the categories that they count, if it had any."""
    y = to_pandas(keep_index(y), "y")
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if not isinstance(getattr(y, "dtype", None), pd.CategoricalDtype):
        if np.ndim(y) == 1 and pd.api.types.infer_dtype(y) == "string":
            raise InputError(f"y is text, which has no order. {_STATE_ORDER}")
        return y, None
    values = pd.Categorical(y)
    codes = np.where(values.isna(), np.nan, values.codes)
    numbers = pd.Series(codes, y.index, name=y.name) if isinstance(y, pd.Series) else codes
    return numbers, _categories(values, "y")


def with_grades(design: Design, categories: pd.Index | None) -> tuple[Design, pd.Index]:
    """The design with positions for y, and the grades: `categories`, or else y's own integers."""
    codes, grades = design.y, categories
    if grades is None:
        codes, grades = _integers(design.y, design.response)
    if len(grades) < 2:
        raise InputError(f"The response {design.response!r} has only one value.")
    return replace(design, y=codes), grades.rename("grade")


def _categories(values: pd.Categorical, name: str) -> pd.Index:
    if not values.ordered:
        raise InputError(
            f"The response {name!r} is text or has unordered categories: "
            f"{describe_labels(values.categories)}. {_STATE_ORDER}"
        )
    grades = pd.CategoricalIndex(values.categories, dtype=values.dtype)
    if len(empty := grades[~grades.isin(values.unique())]):
        raise _empty(name, empty, "Drop it with .cat.remove_unused_categories().")
    return grades


def _integers(y: FloatArray, name: str) -> tuple[FloatArray, pd.Index]:
    found, codes = np.unique(y, return_inverse=True)
    if (other := (found != np.round(found)) | (np.abs(found) > 2**53)).any():
        raise InputError(
            f"The response {name!r} must be integer grades or ordered categories, but has "
            f"{describe_labels(found[other])}. Make grades of it with pd.cut."
        )
    grades = found.astype(np.int64)
    steps = np.diff(grades)
    if (gaps := steps > (step := np.gcd.reduce(steps))).any():
        remedy = (
            f"It has {describe_labels(grades, 12)}. If one is a code for a missing value, remove "
            "its rows. If no such grade exists, use pd.Categorical(values, ordered=True)."
        )
        raise _empty(name, grades[:-1][gaps] + step, remedy)
    return codes.astype(float), pd.Index(grades)


def _empty(name: str, grades: Any, remedy: str) -> InputError:
    return InputError(
        f"The response {name!r} has no row in the grade {describe_labels(grades)}, and the cuts "
        f"around an empty grade cannot be estimated. {remedy}"
    )

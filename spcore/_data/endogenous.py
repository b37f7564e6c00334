"""Endogenous regressors and their excluded instruments, from a formula or from arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.containers import to_pandas
from spcore._base.labels import counted, describe_labels
from spcore._base.tables import suggest
from spcore._data.formula import Formula, FormulaSpec, Term, fit_terms
from spcore._typing import FloatArray
from spcore.exceptions import InputError


@dataclass(frozen=True, eq=False)
class Instruments:
    """The `endogenous` columns of a design's x, and the instruments that x does not hold.

    `values` has the leading axes of x and a last one for `names`. A model that puts the rows of x
    in another order does the same here, with `with_values`.
    """

    endogenous: tuple[int, ...]
    values: FloatArray
    names: tuple[str, ...]

    def with_values(self, values: FloatArray) -> Self:
        """The same instruments with their rows rearranged."""
        return replace(self, values=values)

    def exogenous(self, k: int) -> list[int]:
        """The other columns of a design that has k."""
        return [j for j in range(k) if j not in self.endogenous]


def formula_instruments(
    formula: Formula,
    spec: FormulaSpec,
    frame: pd.DataFrame,
    context: Mapping[str, Any] | None,
) -> Instruments:
    """Evaluate the instruments, coding categories as if beside the exogenous terms."""
    exogenous = tuple(term for term in formula.terms if term not in formula.endogenous)
    stage = Formula(None, exogenous + formula.instruments, formula.quotients)
    first, values = fit_terms(stage, frame, context)
    trusted = set(first.holding)
    for one in spec.products:
        used = {name for factor, _ in one.parts for name in factor.inputs}
        if one.term in formula.endogenous and used and used <= trusted:
            raise InputError(
                f"{one.term.label!r} is endogenous, but {describe_labels(sorted(used))} also "
                "enters the exogenous terms or the instruments. Every term made from an endogenous "
                "variable belongs before the ~ in the brackets. If such a term is exogenous all "
                "the same, make it a column of the data."
            )
    left = set(spec.response.holding) if spec.response else set()
    if left and left <= trusted - set(spec.holding):
        raise InputError(f"The response cannot be an instrument: {describe_labels(sorted(left))}.")
    columns = _columns(first, formula.instruments)
    names = tuple(first.names[j] for j in columns)
    return Instruments(tuple(_columns(spec, formula.endogenous)), values[:, columns], names)


def _columns(spec: FormulaSpec, terms: Sequence[Term]) -> list[int]:
    return [j for one in spec.products if one.term in terms for j in one.columns]


def array_instruments(
    endogenous: Any, instruments: Any, names: Sequence[str], shape: tuple[int, ...]
) -> Instruments | None:
    """The arguments of ``from_arrays``, for regressors with these `names` and y of this `shape`.

    `endogenous` lists columns of x by name or position. The rows stay in the order given.
    """
    if endogenous is None and instruments is None:
        return None
    if endogenous is None or instruments is None:
        raise InputError("Give both endogenous=, which names columns of x, and instruments=.")
    listed = [endogenous] if np.isscalar(endogenous) else list(endogenous)
    if np.ndim(endogenous) > 1 or not listed:
        raise InputError("endogenous must list columns of x, by name or by position.")
    columns = sorted({_position(column, names) for column in listed})
    given = to_pandas(instruments, "instruments")
    values = float_array(given, "instruments")
    values = values[..., None] if values.ndim == len(shape) else values
    if values.shape[:-1] != shape:
        raise InputError(
            f"instruments must have the shape of y, {shape}, and then an axis for its columns, "
            f"but has shape {values.shape}."
        )
    labels = [f"q{j + 1}" for j in range(values.shape[-1])]
    if isinstance(given, pd.DataFrame) and len(shape) == 1:
        labels = list(map(str, given.columns))
    return Instruments(tuple(columns), values, tuple(labels))


def _position(column: Any, names: Sequence[str]) -> int:
    if isinstance(column, str):
        if column not in names:
            raise InputError(f"endogenous names {column!r}, not in x. {suggest(column, names)}")
        return names.index(column)
    if isinstance(column, bool) or not isinstance(column, Integral):
        raise TypeError(
            f"endogenous must list columns of x by name or by position, not hold {column!r}. "
            "Put the endogenous regressors in x, and name them here."
        )
    if not -len(names) <= int(column) < len(names):
        raise InputError(f"endogenous has {column}, but x has {counted(len(names), 'column')}.")
    return int(column) % len(names)

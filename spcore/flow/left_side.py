"""The response of a flow model's formula, also for the pairs that have no row."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.checks import warn_about_data
from spcore._data import build_design
from spcore._data.formula import Expression, Formula, fit_response
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.flow.formula import parse_flows
from spcore.flow.table import PairRows
from spcore.flow.terms import Call, Geography, PlaceTerm, replace_calls


def read_response(
    formula: str,
    rows: PairRows,
    geography: Geography,
    context: Mapping[str, Any],
    *,
    absent_value: float | None,
) -> tuple[FloatArray, str]:
    """The response as a table, and its name: zeros and "" if the formula has no left side.

    A pair without a row is a flow of zero, also in a statistic such as y.mean(). Its own response
    is `absent_value`, if that is given.
    """
    written, table = parse_flows(formula, rows, geography).response, np.zeros(rows.present.shape)
    if written is None:
        return table, ""
    calls: dict[str, PlaceTerm] = {}

    def name_for(call: Call) -> str:
        calls[call.text] = PlaceTerm.nested(call, geography, context)
        return call.text

    def with_places(frame: pd.DataFrame, cells: IntArray) -> pd.DataFrame:
        added = {name: term.by_pair(geography, cells) for name, term in calls.items()}
        return frame.assign(**added) if added else frame

    left = replace_calls(written, name_for)
    frame = with_places(rows.frame, rows.cells)
    design = build_design(Formula(left, (), {}), frame, context=context)
    table.ravel()[rows.cells] = design.y
    if rows.complete:
        return table, design.response

    assert design.spec is not None and design.spec.response is not None
    sources, absent = design.spec.response.table, rows.present.copy()
    absent.ravel()[rows.cells] = False
    rowwise = left.plain or _is_rowwise(left, sources, design.y, context)
    if absent_value is not None and rowwise:
        table[absent] = absent_value
        return table, design.response

    cells = np.flatnonzero(absent)[: 1 if rowwise and not calls else None]
    own, values = [name for name in sources if name not in calls], None
    if len(own) == 1:
        zeros = with_places(pd.DataFrame({own[0]: np.zeros(len(cells))}), cells)
        values = _values(left, pd.concat([sources, zeros], ignore_index=True), context)
    if values is not None and absent_value is not None:
        at_zero = values[len(sources) :]
        at_zero[at_zero < np.inf] = absent_value
    if values is not None and np.isfinite(values).all():
        table.ravel()[rows.cells], table[absent] = np.split(values, [len(sources)])
    elif absent_value is not None:
        table[absent] = absent_value
        warn_about_data(
            f"{design.response} looks across rows, but could only be computed from the pairs that "
            "have one. To count the others, add them as rows; otherwise make it a column."
        )
    else:
        raise InputError(
            "With absent='zero' the response must be a function of one column that is finite at "
            "zero, such as np.log1p(flow). Otherwise add the absent pairs as rows, or treat them "
            "as censored with FlowTobit."
        )
    return table, design.response


def _values(left: Expression, frame: pd.DataFrame, context: Mapping[str, Any]) -> FloatArray | None:
    try:
        return np.array(fit_response(left, frame, context)[1][:, 0])
    except InputError:
        return None


def _is_rowwise(
    left: Expression, sources: pd.DataFrame, y: FloatArray, context: Mapping[str, Any]
) -> bool:
    """Whether the smaller and the larger flows each keep their responses without the others."""
    for half in np.array_split(np.argsort(y), 2):
        values = _values(left, sources.iloc[half], context)
        if values is not None and not np.allclose(values, y[half], rtol=1e-12, atol=0):
            return False
    return True

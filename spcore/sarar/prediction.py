"""Residuals and predictions, for the fitted units and for new ones."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.labels import find_ids, match_ids
from spcore._base.tables import as_frame
from spcore._data import align, row_labels, weights_list, weights_matrix
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.linalg import analyze
from spcore.sarar.problem import Problem, filter_matrix, filtered, same_matrix
from spcore.sarar.simulation import reduced_form
from spcore.weights import Weights

if TYPE_CHECKING:
    from spcore.sarar.model import SARAR

RESIDUALS = ("innovation", "structural", "reduced")
PREDICTIONS = ("reduced", "trend", "structural", "leave_one_out", "conditional")


def residuals(problem: Problem, values: FloatArray, kind: str) -> FloatArray:
    """v = Ru, u = Sy − Xβ or y − S⁻¹Xβ, at the coefficients (β, γ)."""
    if kind == "reduced":
        return problem.y - reduced_form(problem, values)
    size = problem.k + problem.p
    errors = problem.columns @ np.append(-values[:size], 1.0)
    return errors if kind == "structural" else filtered(problem.error, values[size:], errors)


def _whole_filter(problem: Problem, values: FloatArray) -> sparse.csr_array:
    """RS, whose Gram matrix is the precision of y up to σ²."""
    lag, error = np.split(values[problem.k :], [problem.p])
    return filter_matrix(problem.error, error, problem.n) @ filter_matrix(
        problem.lag, lag, problem.n
    )


def predict(problem: Problem, values: FloatArray, kind: str) -> FloatArray:
    """Predictions for the units of `problem`, whose y is NaN where it is not observed."""
    if kind == "trend":
        return problem.x @ values[: problem.k]
    if kind == "reduced":
        return reduced_form(problem, values)
    if kind == "structural":
        return problem.y - residuals(problem, values, kind)
    a = _whole_filter(problem, values)
    if kind == "leave_one_out":
        return problem.y - a.T @ residuals(problem, values, "innovation") / a.power(2).sum(axis=0)
    # The conditional mean of the unobserved responses is what minimises ‖RS(y − μ)‖² over them.
    out, unseen = problem.y.copy(), np.isnan(problem.y)
    if unseen.any():
        mean, block = reduced_form(problem, values), a[:, np.flatnonzero(unseen)]
        gram = block.T @ block
        pull = block.T @ (a @ np.where(unseen, 0.0, out - mean))
        out[unseen] = mean[unseen] - analyze(gram).cholesky(gram).solve(pull)
    return out


def predict_new(
    model: "SARAR", values: FloatArray, data: Any, kind: str, given: Mapping[str, Any]
) -> pd.Series:
    """Predictions for the rows of `data`, on the weights in `given` or else the model's own."""
    if kind in ("structural", "leave_one_out"):
        raise InputError(f'kind="{kind}" is only for the fitted data. Try "conditional".')
    design = model._design
    groups = _weights_for(model, given, kind)
    weights = [w for group in groups for w in group]
    if design.spec is None:
        frame, x = None, replace(design, names=_own_names(model), durbin=()).new_x(data)
        rows = _Rows(x, np.arange(len(design.y)), lambda w: weights_matrix(w, len(x), name="new"))
    else:
        frame = as_frame(data)
        x = design.spec.transform(frame)
        by_id = bool(weights) and weights[0].labelled
        rows = _by_id(model, frame, x, weights[0]) if by_id else _by_position(model, frame, x)
    lag, error, durbin = (tuple(map(rows.arrange, group)) for group in groups)

    y = np.full(len(rows.x), np.nan)
    if kind == "conditional" and (lag or error):
        if ((rows.fitted < 0) | (rows.fitted >= len(y))).any():
            raise InputError('kind="conditional" needs every fitted unit to be in the new weights.')
        y[rows.fitted] = design.y
    problem = Problem(y, design.with_lags(rows.x, durbin), lag, error)
    index = None if frame is None else frame.index
    return pd.Series(predict(problem, values, kind)[: len(x)], index=index, name=design.response)


def _own_names(model: "SARAR") -> tuple[str, ...]:
    """The regressors that are not Durbin terms."""
    design = model._design
    return design.names[: len(design.names) - len(design.durbin)]


def _weights_for(model: "SARAR", given: Mapping[str, Any], kind: str) -> list[tuple[Weights, ...]]:
    """The lag, error and Durbin weights that this kind of prediction uses.

    A new matrix replaces the old one wherever the model used that, so a model with W = M or with
    Durbin terms on W needs only the new `lag`.
    """
    layout = model._layout
    old = {"lag": layout.lag, "error": layout.error, "durbin_weights": layout.durbin}
    chosen: dict[str, tuple[Weights, ...]] = {}
    swaps: list[tuple[sparse.csr_array, Weights]] = []
    for role, group in old.items():
        if given[role] is not None:
            chosen[role] = tuple(weights_list(given[role], role)[0])
            if len(chosen[role]) != len(group.names):
                raise InputError(
                    f"{role} holds {len(chosen[role])} weights; the model has {len(group.names)}."
                )
            swaps += zip(group.matrices, chosen[role], strict=True)

    def pick(role: str) -> tuple[Weights, ...]:
        if role in chosen or not swaps:
            return chosen.get(role, old[role].weights)
        found = [[new for was, new in swaps if same_matrix(was, m)] for m in old[role].matrices]
        if not all(found):
            raise InputError(f"This prediction on new weights also needs {role}=.")
        return tuple(matches[0] for matches in found)

    return [
        pick("lag") if kind != "trend" else (),
        pick("error") if kind == "conditional" else (),
        pick("durbin_weights"),
    ]


class _Rows(NamedTuple):
    """The regressors of every unit, the row of each fitted unit, and how to order the weights."""

    x: FloatArray
    fitted: IntArray
    arrange: Callable[[Weights], sparse.csr_array]


def _by_position(model: "SARAR", frame: pd.DataFrame, x: FloatArray) -> _Rows:
    """Weights without ids: `frame` has a row for each unit, and the fitted ones come first."""
    fitted = np.arange(model._problem.n)
    return _Rows(x, fitted, lambda w: align(w, frame, model._unit, name="new"))


def _by_id(model: "SARAR", frame: pd.DataFrame, x: FloatArray, weights: Weights) -> _Rows:
    """The rows of `frame`, then the weights' other units with their fitted regressors."""
    ids = weights.ids
    asked = match_ids(row_labels(frame, model._unit), ids, what="the new data")
    known = find_ids(model.units, ids)
    extra = np.flatnonzero((known >= 0) & ~np.isin(known, asked))
    order = np.concatenate([asked, known[extra]])
    row = np.full(len(ids) + 1, -1)
    row[order] = np.arange(len(order))
    table = pd.DataFrame(index=ids[order])
    x = np.vstack([x, model._design.x[extra, : x.shape[1]]])
    return _Rows(x, row[known], lambda w: align(w, table, name="new"))

"""Residuals and predictions, for the fitted units and for new ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.checks import warn_about_data
from spcore._base.identity import Identity, Kind, find_rows, index_of, require_every_unit
from spcore._base.labels import find_ids, match_ids
from spcore._base.tables import as_frame
from spcore._data import (
    CrossSection,
    NamedWeights,
    UnitRows,
    read_obs_weights,
    read_weights,
    row_labels,
)
from spcore._data.rows import refuse_repeats, reproducing
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.linalg import analyze
from spcore.linalg.sparse.products import same_matrix
from spcore.sarar.inputs import SARARInputs
from spcore.sarar.problem import SARARProblem, filter_matrix, filtered
from spcore.sarar.simulation import reduced_form
from spcore.weights import Weights, identity_of

RESIDUALS = ("innovation", "structural", "reduced")
PREDICTIONS = ("reduced", "trend", "structural", "leave_one_out", "conditional")


def residuals(
    problem: SARARProblem, values: FloatArray, kind: str, effects: FloatArray | float
) -> FloatArray:
    """v = Ru, u = Sy − Xβ or y − S⁻¹Xβ at the coefficients (β, γ); Xβ holds the rows' `effects`."""
    if kind == "reduced":
        return problem.y - reduced_form(problem, values, effects)
    u = problem.errors(values) - effects
    return (
        u if kind == "structural" else filtered(problem.error, values[problem.k + problem.p :], u)
    )


def _whole_filter(problem: SARARProblem, values: FloatArray) -> sparse.csr_array:
    """RS, whose Gram matrix is the precision of y up to σ²."""
    lag, error = np.split(values[problem.k :], [problem.p])
    return filter_matrix(problem.error, error, problem.n) @ filter_matrix(
        problem.lag, lag, problem.n
    )


def predict(
    problem: SARARProblem,
    values: FloatArray,
    kind: str,
    effects: FloatArray | float,
    weights: FloatArray | None,
) -> FloatArray:
    """Predictions for the units of `problem`, whose y is NaN where it is not observed."""
    if kind == "trend":
        return problem.x @ values[: problem.k] + effects
    if kind == "reduced":
        return reduced_form(problem, values, effects)
    if kind == "structural":
        return problem.y - residuals(problem, values, kind, effects)
    a = _whole_filter(problem, values)
    if weights is not None:
        a = sparse.diags_array(np.sqrt(weights)) @ a
    if kind == "leave_one_out":
        v = residuals(problem, values, "innovation", effects)
        return problem.y - a.T @ (v if weights is None else v * weights**0.5) / a.power(2).sum(
            axis=0
        )
    # The conditional mean of the unobserved responses is what minimises ‖RS(y − μ)‖² over them.
    out, unseen = problem.y.copy(), np.isnan(problem.y)
    if unseen.any():
        mean, block = reduced_form(problem, values, effects), a[:, np.flatnonzero(unseen)]
        gram = block.T @ block
        pull = block.T @ (a @ np.where(unseen, 0.0, out - mean))
        out[unseen] = mean[unseen] - analyze(gram).cholesky(gram).solve(pull)
    return out


def predict_new(
    inputs: SARARInputs,
    values: FloatArray,
    effects: FloatArray | None,
    data: Any,
    kind: str,
    given: Mapping[str, Any],
) -> pd.Series:
    """Predictions for the rows of `data`, on the weights in `given` or else the model's own.

    `effects` holds the coefficients of any absorbed dummies.
    """
    if kind in ("structural", "leave_one_out"):
        raise InputError(f'kind="{kind}" is only for the fitted data. Try "conditional".')
    design, fitted = inputs.design, inputs.rows
    if design.spec is None:
        own = design.names[: len(design.names) - len(design.durbin)]
        frame, x = None, replace(design, names=own, durbin=()).new_x(data)
    else:
        frame = as_frame(data)
        x = design.spec.transform(frame)
    index = index_of(data) if frame is None else frame.index
    old_x = design.x[:, : x.shape[1]]
    groups = _weights_for(inputs, given, kind)
    weights = [item.weights for group in groups for item in group]
    if not weights:
        units = _Units(len(x), np.arange(len(x)), np.arange(0))
        lag = error = durbin = ()
    elif all(source is None for source in given.values()):
        units = _own_units(fitted, data if frame is None else frame, x, old_x)
        lag, error, durbin = (m[: len(g)] for m, g in zip(inputs.matrices, groups, strict=True))
    else:
        rows, units = _new_units(fitted, old_x, frame, index, x, weights, kind == "conditional")
        lag, error, durbin = (tuple(map(rows.matrix, group)) for group in groups)

    y, kept = np.full(units.n, np.nan), np.flatnonzero(units.fitted >= 0)

    def for_all(old: FloatArray, new: FloatArray) -> FloatArray:
        out = np.empty((units.n, *old.shape[1:]))
        out[units.fitted[kept]] = old[kept]
        out[units.asked] = new
        return out

    def as_fitted(old: FloatArray, argument: str) -> FloatArray:
        """Values that no column of the new data gives, which only fitted rows can have."""
        if len(x) == len(fitted) and not len(kept):
            return old[_own_units(fitted, data if frame is None else frame, x, old_x).asked]
        if len(kept) < units.n:
            raise InputError(f"To predict for new units, give {argument}= as a column's name.")
        return old[np.argsort(units.fitted)[len(units.fitted) - units.n :]][units.asked]

    offsets: FloatArray | float = 0.0
    if (absorbed := inputs.absorbed) and effects is not None:
        old = absorbed.dummies @ effects
        if frame is not None and all(one.is_column for one in absorbed.sets):
            offsets = for_all(old, absorbed.new_dummies(frame) @ effects)
        else:
            offsets = for_all(old, as_fitted(old, "absorb"))
    precisions = None
    if (known := inputs.obs_weights) is not None and kind == "conditional" and (lag or error):
        name = inputs.weights_column
        new = None if frame is None else read_obs_weights(name, UnitRows.of_table(frame, None))
        precisions = for_all(known, as_fitted(known, "obs_weights") if new is None else new)
    if kind == "conditional" and (lag or error):
        if len(kept) < len(fitted):
            raise InputError('kind="conditional" needs every fitted unit to be in the new weights.')
        y[units.fitted] = design.y
    problem = SARARProblem(y, design.with_lags(for_all(old_x, x), durbin), lag, error)
    if index is None and len(x) == len(fitted):
        index = fitted.index
    predictions = predict(problem, values, kind, offsets, precisions)
    return pd.Series(predictions[units.asked], index=index, name=design.response)


def _weights_for(
    inputs: CrossSection, given: Mapping[str, Any], kind: str
) -> list[tuple[NamedWeights, ...]]:
    """The lag, error and Durbin weights that this kind of prediction uses.

    A new matrix replaces the old one wherever the model used that, so a model with W = M or with
    Durbin terms on W needs only the new `lag`.
    """
    spatial, roles = inputs.spatial, ("lag", "error", "durbin_weights")
    old = dict(zip(roles, (spatial.lag, spatial.error, spatial.durbin), strict=True))
    matrices = dict(zip(roles, inputs.matrices, strict=True))
    chosen: dict[str, tuple[NamedWeights, ...]] = {}
    swaps: list[tuple[sparse.csr_array, NamedWeights]] = []
    for role, group in old.items():
        if given[role] is not None:
            chosen[role] = read_weights(given[role], role)
            if len(chosen[role]) != len(group):
                raise InputError(
                    f"{role} holds {len(chosen[role])} weights; the model has {len(group)}."
                )
            swaps += zip(matrices[role], chosen[role], strict=True)

    def pick(role: str) -> tuple[NamedWeights, ...]:
        if role in chosen or not swaps:
            return chosen.get(role, old[role])
        found = [[new for was, new in swaps if same_matrix(was, m)] for m in matrices[role]]
        if not all(found):
            raise InputError(f"This prediction on new weights also needs {role}=.")
        return tuple(matches[0] for matches in found)

    return [
        pick("lag") if kind != "trend" else (),
        pick("error") if kind == "conditional" else (),
        pick("durbin_weights"),
    ]


class _Units(NamedTuple):
    """Among the n units of a prediction: where each new row is, and each fitted row or −1."""

    n: int
    asked: IntArray
    fitted: IntArray


def _own_units(fitted: UnitRows, data: Any, x: FloatArray, old_x: FloatArray) -> _Units:
    """The fitted units, for which `data` has the new regressors `x`."""
    n = len(fitted)
    if fitted.axis is None:
        return _Units(n, fitted.locate(data, x, old_x, allow_part=True), np.arange(n))
    if len(x) != n:
        raise InputError(f"The weights have {n:,} units, but the data have {len(x):,}.")
    return _Units(n, fitted.locate_array(data, "x")[0], np.arange(n))


def _new_units(
    fitted: UnitRows,
    old_x: FloatArray,
    frame: pd.DataFrame | None,
    index: pd.Index | None,
    x: FloatArray,
    weights: list[Weights],
    needs_fitted: bool,
) -> tuple[UnitRows, _Units]:
    """The units of new weights: the new rows, and fitted ones for any that those leave out."""
    units = identity_of(weights[0])
    if frame is not None and len(x) < len(units) and units.kind is not Kind.POSITIONS:
        labels, ids = row_labels(frame, fitted.unit), units.labels
        asked, known = match_ids(labels, ids, what="the new data"), find_ids(fitted.labels, ids)
        refuse_repeats(ids[asked], "the new data")
        uses = np.bincount(np.r_[asked, known[known >= 0]], minlength=len(ids))
        require_every_unit(uses, ids, "the new weights")
        table = pd.DataFrame(index=ids.rename("id") if units.stated else ids)
        return UnitRows.of_table(table, None, weights), _Units(len(ids), asked, known)
    if frame is None:
        rows = UnitRows.of_arrays(len(x), index, weights)
    else:
        rows = UnitRows.of_table(frame, fitted.unit, weights)
    known = np.arange(0)
    if needs_fitted and frame is not None and units.labelled:
        known = find_ids(fitted.labels, rows.labels.unique())
    elif needs_fitted and len(x) >= len(fitted):
        known = _fitted_rows(fitted, old_x, rows, x)
    return rows, _Units(len(x), np.arange(len(x)), known)


def _fitted_rows(fitted: UnitRows, old_x: FloatArray, rows: UnitRows, x: FloatArray) -> IntArray:
    """The fitted rows among new ones that may have no ids: by label, or else the first ones."""
    first, found = np.arange(len(fitted)), find_rows(fitted.labels, rows.labels)
    if found is None or np.array_equal(found, first):
        return first
    if fitted.unit is None and (shown := reproducing([found, first], old_x, x)) is not None:
        return shown
    if fitted.unit is not None or not Identity.of_index(rows.labels).counts:
        return found
    warn_about_data(
        "The first rows of the new data are taken for the fitted ones, although their row numbers "
        "point to others. Give the weights and the rows ids to be sure."
    )
    return first

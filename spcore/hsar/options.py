"""Turning the caller's bounds, starts and parameter values into arrays by unit and term."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.checks import check_count
from spcore._base.labels import describe_labels, find_ids, plain_index
from spcore._data import PanelRows, Parameters
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.hsar.layout import by_unit
from spcore.hsar.problem import HSARProblem
from spcore.inference import fixed_seed

DEFAULT_BOUND = 0.995


def default_limits(problem: HSARProblem) -> FloatArray:
    """0.995 over the row's absolute sum for the simultaneous terms, as (8) asks; else infinity."""
    limits = np.full(problem.present.shape, np.inf)
    for j, term in enumerate(problem.terms):
        if term.simultaneous and term.matrix is not None:
            sums = abs(term.matrix) @ np.ones(problem.n)
            # Rows standardised to a few decimals should still give exactly the usual bound.
            usual = (sums == 0) | (np.abs(sums - 1) < 1e-5)
            limits[:, j] = DEFAULT_BOUND / np.where(usual, 1.0, sums)
    return limits


def read_bounds(
    bounds: Any, problem: HSARProblem, rows: PanelRows
) -> tuple[FloatArray, FloatArray]:
    """Lower and upper bounds from a pair for the spatial lags, or from pairs by parameter name."""
    upper = default_limits(problem)
    lower = -upper
    if bounds is None:
        return lower, upper
    if not isinstance(bounds, Mapping):
        bounds = dict.fromkeys(problem.lag_names, bounds)
    _check_names(bounds, problem.names[:-1], "bounds")
    for name, pair in bounds.items():
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise TypeError(f"The bounds of {name!r} must be a pair (lower, upper), not {pair!r}.")
        low, high = (
            by_unit(default if end is None else end, rows, "bounds").astype(float)
            for end, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise InputError(f"The bounds of {name!r} must be numbers, with the lower one first.")
        chosen = [term.name == name for term in problem.terms]
        lower[:, chosen], upper[:, chosen] = low[:, None], high[:, None]
    return lower, upper


def random_starts(
    count: int | np.integer, problem: HSARProblem, lower: FloatArray, upper: FloatArray, rng: Seed
) -> list[FloatArray]:
    """Coefficients whose spatial lags are uniform within both the default and the given bounds."""
    check_count("starts", count, 0)
    generator = np.random.default_rng(fixed_seed(rng))
    limits = np.where(problem.simultaneous, default_limits(problem), 0.0)
    low, high = np.clip(-limits, lower, upper), np.clip(limits, lower, upper)
    return [generator.uniform(low, high) for _ in range(count)]


def given_starts(starts: Any, problem: HSARProblem, rows: PanelRows) -> list[FloatArray]:
    """Coefficients from one point or a list of them, each by unit or common to all units."""
    lags, points = problem.lag_names, []
    one_array = ((), (problem.n,), (len(lags),))
    several = isinstance(starts, np.ndarray) and starts.shape not in one_array
    for start in starts if several or isinstance(starts, list | tuple) else [starts]:
        if _is_by_coefficient(start, problem):
            common = Parameters((), lags).read_starts(start, np.ones(len(lags)))
            points += [dict(zip(lags, point, strict=True)) for point in common]
        elif isinstance(start, pd.DataFrame):
            points.append(dict(start.items()))
        else:
            points.append(dict.fromkeys(lags, start))
    zero = dict.fromkeys(problem.names, 0.0)
    return [read_parameters(zero | point, problem, rows, "starts")[0] for point in points]


def _is_by_coefficient(start: Any, problem: HSARProblem) -> bool:
    """Whether the labels of `start`, or else its length, show that it does not go by unit."""
    if isinstance(start, pd.DataFrame):
        return len(start) < problem.n and start.index.equals(pd.RangeIndex(len(start)))
    if isinstance(start, Mapping | pd.Series):
        return bool((find_ids(plain_index(pd.Index(start.keys())), problem.units) < 0).all())
    return np.shape(start) == (len(problem.lag_names),) != (problem.n,)


def read_parameters(
    params: Any, problem: HSARProblem, rows: PanelRows, what: str = "params"
) -> tuple[FloatArray, FloatArray]:
    """Coefficients and variances from values by name, each common to all units or by unit.

    A parameter that is the sum of several terms is shared equally among them.
    """
    names = problem.names
    if not isinstance(params, Mapping | pd.Series | pd.DataFrame):
        array = np.asarray(params)
        if array.shape not in ((len(names),), (problem.n, len(names))):
            raise InputError(
                f"{what} must have a value, or a column, for each of {describe_labels(names, 20)}; "
                f"its shape is {array.shape}."
            )
        params = dict(zip(names, array.T, strict=True))
    params = dict(params.items())
    _check_names(params, names, what)
    if absent := [name for name in names if name not in params]:
        raise InputError(f"{what} lacks {describe_labels(absent)}.")
    table = [by_unit(params[name], rows, what) for name in names]
    values = float_array(np.column_stack(table), what, allow_nan=True)
    totals = problem.totals[:-1, :-1]
    counts = problem.present @ totals
    if (missing := (np.isnan(values[:, :-1]) & (counts > 0)).any(axis=1)).any():
        raise InputError(f"{what} has NaN for the units {describe_labels(problem.units[missing])}.")
    if not (values[:, -1] >= 0).all():
        raise InputError(f"sigma2 in {what} must be a number, and not negative.")
    shares = np.nan_to_num(values[:, :-1]) / np.maximum(counts, 1)
    return shares @ totals.T * problem.present, values[:, -1]


def _check_names(given: Mapping[str, Any], names: tuple[str, ...], what: str) -> None:
    if unknown := [name for name in given if name not in names]:
        raise InputError(
            f"{what} has the unknown {describe_labels(unknown)}. It may name "
            f"{describe_labels(names, 20)}."
        )

"""Turning the caller's bounds, starts and parameter values into arrays by unit and term."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.checks import check_count
from spcore._base.labels import describe_labels
from spcore._data import by_label
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.hsar.equations import Equations
from spcore.inference import fixed_seed

DEFAULT_BOUND = 0.995


def by_unit(values: Any, units: pd.Index, what: str) -> np.ndarray:
    """One value a unit, from a scalar, a Series or mapping by id, or an array in their order."""
    values = by_label(values, units, what)
    if not isinstance(values, pd.Series):
        array = np.asarray(values)
        if array.shape not in ((), units.shape):
            raise InputError(
                f"{what} must hold one value, or one for each of the {len(units):,} units; its "
                f"shape is {array.shape}."
            )
        return np.broadcast_to(array, units.shape)
    return values.to_numpy()


def lag_orders(value: Any, name: str) -> list[int]:
    """The orders 1 … p for a number p, or those listed."""
    if not isinstance(value, list | tuple | range | np.ndarray):
        check_count(name, value, 0)
        return list(range(1, value + 1))
    for order in value:
        check_count(f"Each of {name}", order, 1)
    return sorted({int(order) for order in value})


def default_limits(equations: Equations) -> FloatArray:
    """0.995 over the row's absolute sum for the simultaneous terms, as (8) asks; else infinity."""
    limits = np.full(equations.present.shape, np.inf)
    for j, term in enumerate(equations.terms):
        if term.simultaneous and term.matrix is not None:
            sums = abs(term.matrix) @ np.ones(equations.n)
            # Rows standardised to a few decimals should still give exactly the usual bound.
            usual = (sums == 0) | (np.abs(sums - 1) < 1e-5)
            limits[:, j] = DEFAULT_BOUND / np.where(usual, 1.0, sums)
    return limits


def read_bounds(bounds: Any, equations: Equations) -> tuple[FloatArray, FloatArray]:
    """Lower and upper bounds from a pair for the spatial lags, or from pairs by parameter name."""
    upper = default_limits(equations)
    lower = -upper
    if bounds is None:
        return lower, upper
    if not isinstance(bounds, Mapping):
        bounds = {term.name: bounds for term in equations.terms if term.simultaneous}
    _check_names(bounds, equations.names[:-1], "bounds")
    for name, pair in bounds.items():
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise TypeError(f"The bounds of {name!r} must be a pair (lower, upper), not {pair!r}.")
        low, high = (
            by_unit(default if end is None else end, equations.units, "bounds").astype(float)
            for end, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise InputError(f"The bounds of {name!r} must be numbers, with the lower one first.")
        chosen = [term.name == name for term in equations.terms]
        lower[:, chosen], upper[:, chosen] = low[:, None], high[:, None]
    return lower, upper


def read_starts(
    starts: Any, equations: Equations, lower: FloatArray, upper: FloatArray, rng: Seed
) -> list[FloatArray]:
    """Extra starting coefficients: a number of random ones, or a list of values of the lags."""
    if starts is None:
        return []
    if isinstance(starts, list | tuple):
        return [_given_start(start, equations) for start in starts]
    check_count("starts, unless it is a list,", starts, 0)
    if not starts:
        return []
    generator = np.random.default_rng(fixed_seed(rng))
    limits = np.where(equations.simultaneous, default_limits(equations), 0.0)
    low, high = np.clip(-limits, lower, upper), np.clip(limits, lower, upper)
    return [generator.uniform(low, high) for _ in range(starts)]


def _given_start(start: Any, equations: Equations) -> FloatArray:
    lags = dict.fromkeys(term.name for term in equations.terms if term.simultaneous)
    if not isinstance(start, pd.DataFrame):
        start = dict.fromkeys(lags, start)
    values = dict.fromkeys(equations.names, 0.0) | {"sigma2": 1.0} | dict(start.items())
    return read_parameters(values, equations, "starts")[0]


def read_parameters(
    params: Any, equations: Equations, what: str = "params"
) -> tuple[FloatArray, FloatArray]:
    """Coefficients and variances from values by name, each common to all units or by unit.

    A parameter that is the sum of several terms is shared equally among them.
    """
    names = equations.names
    if not isinstance(params, Mapping | pd.Series | pd.DataFrame):
        array = np.asarray(params)
        if array.shape not in ((len(names),), (equations.n, len(names))):
            raise InputError(
                f"{what} must have a value, or a column, for each of {describe_labels(names, 20)}; "
                f"its shape is {array.shape}."
            )
        params = dict(zip(names, array.T, strict=True))
    params = dict(params.items())
    _check_names(params, names, what)
    if absent := [name for name in names if name not in params]:
        raise InputError(f"{what} lacks {describe_labels(absent)}.")
    table = [by_unit(params[name], equations.units, what) for name in names]
    values = float_array(np.column_stack(table), what, allow_nan=True)
    totals = equations.totals[:-1, :-1]
    counts = equations.present @ totals
    if (missing := (np.isnan(values[:, :-1]) & (counts > 0)).any(axis=1)).any():
        raise InputError(
            f"{what} has NaN for the units {describe_labels(equations.units[missing])}."
        )
    if not (values[:, -1] >= 0).all():
        raise InputError(f"sigma2 in {what} must be a number, and not negative.")
    shares = np.nan_to_num(values[:, :-1]) / np.maximum(counts, 1)
    return shares @ totals.T * equations.present, values[:, -1]


def _check_names(given: Mapping[str, Any], names: tuple[str, ...], what: str) -> None:
    if unknown := [name for name in given if name not in names]:
        raise InputError(
            f"{what} has the unknown {describe_labels(unknown)}. It may name "
            f"{describe_labels(names, 20)}."
        )

"""Profiles: the walk along a grid, the search with a coefficient held, and inverted tests."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.arrays import float_array
from spcore._base.checks import check_option
from spcore._progress import progress_bar
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference.optimize import OUTSIDE, maximize

_STEPS = 200

Start = TypeVar("Start")
# From a coefficient's value, and a guess at all, to the size of a z statistic and a better guess.
Test = Callable[[float, FloatArray], tuple[float, FloatArray]]


def profile_curve(
    climb: Callable[[float, Start], tuple[float, Start]],
    start: Start,
    *,
    name: str,
    centre: float,
    values: ArrayLike | None,
    default: FloatArray,
    progress: bool | None,
) -> pd.Series:
    """The profile at `values`, NaN where it has no maximum; or at those of `default` where it has.

    ``climb(value, start)`` gives the maximum with the coefficient at `value`, and the start for the
    next value. The walk goes outwards on each side from `start`, which belongs to `centre`.
    """
    grid = default if values is None else float_array(values, "values").ravel()
    heights, starts = np.full(grid.size, np.nan), [start, start]
    for position in progress_bar(np.argsort(np.abs(grid - centre)), progress, label="Profile"):
        side = int(grid[position] > centre)
        try:
            heights[position], starts[side] = climb(grid[position], starts[side])
        except OUTSIDE:
            continue
    curve = pd.Series(heights, index=pd.Index(grid, name=name), name="loglik")
    return curve.dropna() if values is None else curve


def profiled_name(name: str | None, names: Sequence[str]) -> tuple[str, int]:
    """The coefficient asked for, by default the first of `names`, and its place among them."""
    if not names:
        raise InputError("The model has no spatial coefficient to profile.")
    name = names[0] if name is None else name
    check_option("name", name, names)
    return name, names.index(name)


def grid_around(centre: float, error: float, reach: float, count: int = 41) -> FloatArray:
    """Values within four standard errors of `centre`, or within `reach` if `error` is unknown."""
    return centre + (4 * error if np.isfinite(error) else reach) * np.linspace(-1, 1, count)


def held_maximum(
    objective: Callable[[FloatArray], tuple[Any, ...]],
    start: FloatArray,
    position: int,
    value: float,
    *,
    box: ArrayLike = (-np.inf, np.inf),
    **options: Any,
) -> tuple[float, FloatArray]:
    """The maximum within `box` with x[position] = `value`, or NaN if none is found; and its place.

    The other coordinates begin at `start`, or else at zero. `options` go to `maximize`.
    """
    held = np.arange(start.size) == position
    lower, upper = (np.where(held, value, end) for end in np.asarray(box))

    def search(others: ArrayLike) -> tuple[float, FloatArray]:
        found = maximize(
            objective, np.where(held, value, others), lower=lower, upper=upper, **options
        )
        return (found.value, found.x) if found.converged else (np.nan, start)

    try:
        return search(start)
    except OUTSIDE:
        return search(0.0)


def accepted_range(
    test: Test, seeds: Sequence[FloatArray], a: int, step: float, critical: float
) -> tuple[float, float]:
    """The least and the greatest value of coefficient `a` that `test` accepts near the `seeds`.

    The first seed is the estimate, and the others are its rivals.
    """
    low = high = seeds[0][a]
    for seed in seeds:
        if seed is seeds[0] or not low <= seed[a] <= high:
            low = min(low, _last_accepted(test, seed, a, -step, critical, low))
            high = max(high, _last_accepted(test, seed, a, step, critical, high))
    return low, high


def _last_accepted(
    test: Test, seed: FloatArray, a: int, step: float, critical: float, known: float
) -> float:
    """Where acceptance ends on a walk from `seed`, unless it cannot pass the `known` end."""
    from scipy.optimize import brentq

    value, guess = seed[a], seed

    @cache
    def outcome(at: float) -> tuple[float, FloatArray]:
        try:
            return test(at, guess)
        except OUTSIDE:
            return np.nan, guess

    if (value - known) * step < 0 or not outcome(value)[0] <= critical:
        return known
    tolerance = 0.002 * abs(step)
    for _ in range(_STEPS):
        size, point = outcome(value + step)
        if size > critical:
            excess = lambda at: np.nan_to_num(outcome(at)[0], nan=2 * critical) - critical  # noqa: E731
            return float(brentq(excess, value, value + step, xtol=tolerance))
        if size <= critical:
            value, guess = value + step, point
        elif abs(step := step / 2) < tolerance:
            return float(value)  # The edge of the parameter space.
    return float(np.copysign(np.inf, step))

"""Reading the options of the flow models and of their fits."""

from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from spcore._base.checks import check_count, check_option, warn_about_data
from spcore._data import Parameters, StartsLike
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.flow.estimation import BiasCorrection
from spcore.flow.inputs import FlowSource
from spcore.flow.problem import FlowProblem
from spcore.flow.search import FlowSettings, Route
from spcore.inference import fixed_seed
from spcore.inference.optimize import check_stopping_rule


def read_has_effects(effects: str | None) -> bool:
    """Whether the model has two-way effects."""
    check_option("effects", effects, (None, "twoway"))
    return effects is not None


def read_censoring_point(value: Any) -> float:
    """The option censor_at."""
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"censor_at must be a finite number, not {value!r}.")
    return float(value)


def censored_at(y: FloatArray, floor: float, source: FlowSource) -> FloatArray:
    """The flows, with those that rounding alone parts from the censoring point put on it."""
    gap, rounding = y - floor, 8 * np.finfo(float).eps * abs(floor)
    others = y[source.present & (np.abs(gap) > rounding)]
    lowest = float(others.min(initial=np.inf))
    if _is_limit_in_single_precision(lowest, others, floor):
        gap[y == lowest] = 0
    below = source.present & (gap < -rounding)
    if below.any():
        raise InputError(
            f"{source.response} is below the censoring point {floor:g} for "
            f"{source.places.describe(np.flatnonzero(below))}; its minimum is {y[below].min():g}. "
            "Set censor_at on the scale of the response, or raise those flows to it."
        )
    censored = source.present & (gap <= rounding)
    y[censored] = floor
    count = np.count_nonzero(others == lowest)
    heaped = count >= max(3, len(others) / 100)
    if heaped and not censored.any() and lowest - floor < others.std() / 10:
        warn_about_data(
            f"No flow is censored, but {count:,} are at {lowest!r}, just above the censoring point "
            f"{floor!r}. If those are the censored ones, set censor_at to their value."
        )
    return y


def _is_limit_in_single_precision(lowest: float, flows: FloatArray, floor: float) -> bool:
    """Whether the lowest flow is the censoring point, one of the two having been a float32.

    Single precision shows in the flows' digits or, after a transform, in a tie so near the limit.
    """
    gap, single = abs(lowest - floor), np.finfo(np.float32)
    if gap > 2 * float(single.eps) * abs(floor) or gap > 1e-4 * (flows.max() - floor):
        return False
    if lowest.is_integer() and floor.is_integer() and abs(floor) < 2 ** (single.nmant + 1):
        return False
    with np.errstate(over="ignore"):
        return bool(np.count_nonzero(flows == lowest) > 1 or (flows.astype("f4") == flows).all())


def read_settings(tol: float, max_iter: int, route: Route, rng: Seed) -> FlowSettings:
    """The options of the search."""
    check_stopping_rule(tol, max_iter)
    check_option("route", route, get_args(Route))
    seed = int(np.random.default_rng(fixed_seed(rng)).integers(2**63))
    return FlowSettings(tol, max_iter, route, seed)


def read_correction(
    choice: bool | str,
    draws: int,
    n_jobs: int | None,
    progress: bool | None,
    order: int = 1,
    links: int | None = None,
) -> BiasCorrection:
    """The options of the bias correction."""
    check_count("order", order, 0)
    if links is not None:
        check_count("links", links, 1)
    check_option("bias_correction", choice, (True, False, "analytical", "bootstrap"))
    check_count("draws", draws, 2)
    method = choice if isinstance(choice, str) else "analytical" if choice else None
    return BiasCorrection(method, order, links, draws, n_jobs, progress)


def read_starts(starts: StartsLike | None, problem: FlowProblem) -> FloatArray:
    """Values of the free lags, one point a row, all in the parameter space."""
    restriction = problem.restriction
    points = Parameters((), restriction.names).read_starts(starts, problem.lag_scales)
    for point in points:
        while isinstance(starts, Integral) and not problem.admits(restriction.expand(point)):
            point /= 2
        problem.require_admitted(restriction.expand(point))
    return points

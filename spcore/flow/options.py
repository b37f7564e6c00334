"""Reading the options of the flow models and of their fits."""

from numbers import Integral
from typing import get_args

import numpy as np

from spcore._base.checks import check_count, check_option
from spcore._data import Parameters, StartsLike
from spcore._data.censoring import put_on_limit
from spcore._typing import FloatArray, IntArray, Seed
from spcore.flow.corrections import BiasCorrection
from spcore.flow.inputs import FlowSource
from spcore.flow.problem import FlowProblem
from spcore.flow.search import FlowSettings, Route
from spcore.inference import fixed_seed
from spcore.inference.optimize import check_stopping_rule


def read_has_effects(effects: str | None) -> bool:
    """Whether the model has two-way effects."""
    check_option("effects", effects, (None, "twoway"))
    return effects is not None


def censored_at(y: FloatArray, floor: float, source: FlowSource) -> FloatArray:
    """The flows, with those that rounding alone parts from the censoring point put on it."""

    def describe(positions: IntArray) -> str:
        return source.places.describe(np.flatnonzero(source.present)[positions])

    y[source.present] = put_on_limit(y[source.present], floor, source.response, describe, "flow")
    return y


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
    order: int | None = None,
    links: int | None = None,
    methods: tuple[str, ...] = ("analytical", "bootstrap"),
) -> BiasCorrection:
    """The options of the bias correction. `order` and `links` ask for the analytical one."""
    automatic = not isinstance(choice, str) and order is None and links is None
    order = 1 if order is None else order
    check_count("order", order, 0)
    if links is not None:
        check_count("links", links, 1)
    check_option("bias_correction", choice, (True, False, *methods))
    check_count("draws", draws, 2)
    method = choice if isinstance(choice, str) else "analytical" if choice else None
    return BiasCorrection(method, order, links, draws, n_jobs, progress, automatic and bool(choice))


def read_starts(starts: StartsLike | None, problem: FlowProblem) -> FloatArray:
    """Values of the free lags, one point a row, all in the parameter space."""
    restriction = problem.restriction
    points = Parameters((), restriction.names).read_starts(starts, problem.lag_scales)
    for point in points:
        while isinstance(starts, Integral) and not problem.admits(restriction.expand(point)):
            point /= 2
        problem.require_admitted(restriction.expand(point))
    return points

"""The linear and the Tobit model of origin-destination flows."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from numbers import Real
from typing import Any, Self, get_args

import numpy as np
import pandas as pd

from spcore._base.checks import check_count, check_option
from spcore._data import capture_context, check_regressor_names, parameter_vector
from spcore._threads import serial_blas
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.flow.columns import Columns
from spcore.flow.covariance import COV_TYPES
from spcore.flow.effects import Effects
from spcore.flow.estimation import Correction, estimate_linear, estimate_tobit
from spcore.flow.inputs import ArraySource, Source, TableSource, read_effects, read_weights
from spcore.flow.problem import Problem, check_regressors
from spcore.flow.restrictions import LAG_NAMES, Restriction
from spcore.flow.results import FlowResult
from spcore.flow.search import Route, Settings
from spcore.flow.simulation import Equilibrium, linear_index
from spcore.flow.table import TableFormat
from spcore.flow.tobit_results import FlowTobitResult
from spcore.inference import fixed_seed, warn
from spcore.inference.optimize import check_stopping_rule

_THREADED_CELLS = 50_000
Lags = str | Iterable[str]


class _FlowModel:
    """What the two models share: their data, their parameters' names and simulation."""

    names: tuple[str, ...]
    _source: Source
    _problem: Problem

    def _set_up(
        self,
        source: Source,
        y: FloatArray,
        x: Columns,
        effects: str | None,
        lags: Lags,
        floor: float | None,
    ) -> None:
        restriction = Restriction.parse(lags)
        check_regressor_names(source.names, [*LAG_NAMES, "sigma2"])
        if floor is not None:
            y = _censored(y, floor, source)
        self._source = source
        self._problem = Problem(
            y, x, source.present, source.filter, restriction, bool(effects), floor
        )
        self.names = (*source.names, *restriction.names, "sigma2")
        check_regressors(self._problem, source.names)

    @property
    def flows(self) -> pd.DataFrame:
        """The response as a table of destinations by origins, with NaN outside the model."""
        places = self._source.places
        table = np.where(self._problem.present, self._problem.y, np.nan)
        return pd.DataFrame(
            table, places.destinations.rename("destination"), places.origins.rename("origin")
        )

    def simulate(self, params: Any, *, effects: Any = None, rng: Seed = None) -> Any:
        """Draw one response for every pair, with normal errors.

        `params` is a Series, a mapping or an array in the order of `names`. `effects` is a table
        like a result's ``effects``, or the destination and the origin effects as two arrays.
        """
        values = parameter_vector(params, self.names)
        given = (
            None if effects is None else read_effects(effects, self._source, self._problem.floor)
        )
        return self._simulate(values, given, rng)

    def _simulate(self, params: FloatArray, effects: Effects | None, rng: Seed) -> Any:
        problem = self._problem
        index = linear_index(problem, problem.x, params, effects)
        table = Equilibrium(problem, params).draw(index, np.random.default_rng(rng))
        return self._source.label(table, self._source.response)

    def _blas_threads(self) -> AbstractContextManager[None]:
        """Only the products of large tables gain from BLAS threads."""
        return serial_blas() if self._problem.y.size < _THREADED_CELLS else nullcontext()

    def __repr__(self) -> str:
        n, m = self._problem.y.shape
        return (
            f"<{type(self).__name__}: {self._source.response} on {self._problem.size:,} pairs of "
            f"{m:,} origins and {n:,} destinations>"
        )


class Flow(_FlowModel):
    """The spatial autoregressive flow model of Jeong, Lin and Lee (2021).

    With Y[i, j] the flow from origin j to destination i,

        Y = lag_dest · WY + lag_origin · YM + lag_both · WYM + regressors + effects + ε.

    Parameters
    ----------
    formula, data
        A formula on a table with one row per pair. The terms ``dest(x)``, ``orig(x)``,
        ``intra(x)``, ``dest_lag(x)``, ``orig_lag(x)``, ``intra_lag(x)``, ``absdiff(x)``,
        ``distance(x, y)`` and ``great_circle(lon, lat)`` read `places`; ``intra()`` marks the
        within-place pairs.
    origin, destination
        The columns of `data` that hold the ids of a pair's two ends.
    weights, origin_weights
        W among the destinations, and M′ among the origins (by default W). In both, row i lists
        the neighbours of place i. Their ids are the model's destinations and origins.
    places, unit
        Attributes of the places, indexed by id or with the ids in the column `unit`.
    effects
        None, or ``"twoway"`` for an effect of each destination and each origin.
    lags
        ``"all"``, ``"separable"`` for lag_both = −lag_dest · lag_origin, or the names of the lags
        to estimate; the others are zero.
    absent
        What a pair without a row means: ``"zero"`` for no flow, ``"outside"`` for a pair that is
        no part of the model. By default it is an error.
    diagonal
        False puts the within-place pairs outside the model, whether or not they have rows.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        weights: Any,
        origin: Hashable = "origin",
        destination: Hashable = "destination",
        origin_weights: Any = None,
        places: Any = None,
        unit: Hashable | None = None,
        effects: str | None = None,
        lags: Lags = "all",
        absent: str | None = None,
        diagonal: bool = True,
    ) -> None:
        read = TableSource.read(
            formula,
            data,
            TableFormat(origin, destination, absent, diagonal),
            read_weights(weights, origin_weights),
            places=places,
            unit=unit,
            effects=_has_effects(effects),
            floor=None,
            context=capture_context(1),
        )
        self._set_up(*read, effects, lags, None)

    @classmethod
    def from_arrays(
        cls,
        y: Any,
        x: Any = None,
        *,
        weights: Any,
        origin_weights: Any = None,
        names: Sequence[str] | None = None,
        dest: Mapping[str, Any] | None = None,
        orig: Mapping[str, Any] | None = None,
        effects: str | None = None,
        lags: Lags = "all",
        present: Any = None,
    ) -> Self:
        """A model from y of shape (n, m), as [destination, origin], and x of shape (n, m, k).

        x is used as given, with no intercept added. `dest` and `orig` map names to place attributes
        of lengths n and m. Cells where the Boolean table `present` is False lie outside the model,
        and may hold NaN. Arrays are in the weights' order; a Series or DataFrame meets them by its
        labels, and arrays beside a labelled y share its order. Predictions and simulations come
        back as (n, m) arrays in that order.
        """
        _has_effects(effects)
        model = cls.__new__(cls)
        read = ArraySource.read(
            y, x, read_weights(weights, origin_weights), names, dest, orig, present
        )
        model._set_up(*read, effects, lags, None)
        return model

    def fit(
        self,
        *,
        bias_correction: bool | str = True,
        cov_type: str = "robust",
        route: Route = "auto",
        tol: float = 1e-6,
        max_iter: int = 100,
        draws: int = 200,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> FlowResult:
        """Estimate by quasi-maximum likelihood.

        Parameters
        ----------
        bias_correction
            True or ``"analytical"`` removes the bias that estimated effects cause, and does nothing
            without effects. ``"bootstrap"`` estimates the bias from `draws` simulated tables.
        cov_type
            ``"robust"`` allows for skewness and kurtosis; ``"expected"`` and ``"observed"`` invert
            the information under normality.
        route
            How to find the log-determinant when some pairs lie outside the model: ``"auto"``,
            ``"complement"``, ``"sparse"`` or the simulated ``"series"``.
        tol, max_iter
            The search stops within `tol` standard errors of the maximum.
        """
        check_option("cov_type", cov_type, COV_TYPES)
        settings = _settings(tol, max_iter, route, rng)
        correction = _correction(bias_correction, draws, n_jobs, progress)
        with self._blas_threads():
            estimate = estimate_linear(self._problem, self.names, settings, correction, cov_type)
        result = FlowResult.of(self, estimate, settings, "qml", cov_type)
        warn(result.notices)
        return result


class FlowTobit(_FlowModel):
    """The flow model with flows censored from below (Jeong, Lin and Lee 2021, section 3).

        Y = max(censor_at, lag_dest · WY + lag_origin · YM + lag_both · WYM + ... + ε)

    The lags are those of the observed flows, and the errors are normal. `censor_at` is on the scale
    of the formula's response; a flow equal to it is censored, and so is an absent pair under
    ``absent="zero"``. The other arguments are those of `Flow`.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        weights: Any,
        origin: Hashable = "origin",
        destination: Hashable = "destination",
        origin_weights: Any = None,
        places: Any = None,
        unit: Hashable | None = None,
        effects: str | None = None,
        lags: Lags = "all",
        absent: str | None = None,
        diagonal: bool = True,
        censor_at: float = 0.0,
    ) -> None:
        floor = _censoring_point(censor_at)
        read = TableSource.read(
            formula,
            data,
            TableFormat(origin, destination, absent, diagonal),
            read_weights(weights, origin_weights),
            places=places,
            unit=unit,
            effects=_has_effects(effects),
            floor=floor,
            context=capture_context(1),
        )
        self._set_up(*read, effects, lags, floor)

    @classmethod
    def from_arrays(
        cls,
        y: Any,
        x: Any = None,
        *,
        weights: Any,
        origin_weights: Any = None,
        names: Sequence[str] | None = None,
        dest: Mapping[str, Any] | None = None,
        orig: Mapping[str, Any] | None = None,
        effects: str | None = None,
        lags: Lags = "all",
        present: Any = None,
        censor_at: float = 0.0,
    ) -> Self:
        """A model from arrays, as in `Flow.from_arrays`."""
        _has_effects(effects)
        model = cls.__new__(cls)
        read = ArraySource.read(
            y, x, read_weights(weights, origin_weights), names, dest, orig, present
        )
        model._set_up(*read, effects, lags, _censoring_point(censor_at))
        return model

    def fit(
        self,
        *,
        bias_correction: bool | str = True,
        order: int = 1,
        links: int | None = None,
        cov_type: str = "observed",
        route: Route = "auto",
        tol: float = 1e-6,
        max_iter: int = 100,
        draws: int = 200,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> FlowTobitResult:
        """Estimate by maximum likelihood within the stable region.

        Parameters
        ----------
        order, links
            The analytical correction sums scores over the places within `order` steps, along each
            place's `links` strongest links (all by default). Dense weights need `links`, or
            ``bias_correction="bootstrap"``.
        route
            How to find the log-determinant on the uncensored flows: ``"complement"`` for few
            censored ones, ``"sparse"`` for few uncensored ones, the simulated ``"series"``, or
            ``"auto"`` for the cheapest.

        The other options are those of `Flow.fit`. The covariance inverts the observed information.
        """
        check_option("cov_type", cov_type, ("observed",))
        check_count("order", order, 0)
        if links is not None:
            check_count("links", links, 1)
        settings = _settings(tol, max_iter, route, rng)
        correction = replace(
            _correction(bias_correction, draws, n_jobs, progress), order=order, links=links
        )
        with self._blas_threads():
            estimate = estimate_tobit(
                self._problem, self.names, self._source.places, settings, correction
            )
        result = FlowTobitResult.of(self, estimate, settings, "ml", cov_type)
        warn(result.notices)
        return result


def _has_effects(effects: str | None) -> bool:
    check_option("effects", effects, (None, "twoway"))
    return effects is not None


def _censoring_point(value: Any) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"censor_at must be a finite number, not {value!r}.")
    return float(value)


def _censored(y: FloatArray, floor: float, source: Source) -> FloatArray:
    """The flows, with those that rounding alone parts from the censoring point put on it."""
    gap, rounding = y - floor, 8 * np.finfo(float).eps * abs(floor)
    below = source.present & (gap < -rounding)
    if below.any():
        raise InputError(
            f"{source.response} is below the censoring point {floor:g} for "
            f"{source.places.describe(np.flatnonzero(below))}; its minimum is {y[below].min():g}. "
            "Set censor_at on the scale of the response, or raise those flows to it."
        )
    y[source.present & (gap <= rounding)] = floor
    return y


def _settings(tol: float, max_iter: int, route: Route, rng: Seed) -> Settings:
    check_stopping_rule(tol, max_iter)
    check_option("route", route, get_args(Route))
    seed = int(np.random.default_rng(fixed_seed(rng)).integers(2**63))
    return Settings(tol, max_iter, route, seed)


def _correction(
    choice: bool | str, draws: int, n_jobs: int | None, progress: bool | None
) -> Correction:
    check_option("bias_correction", choice, (True, False, "analytical", "bootstrap"))
    check_count("draws", draws, 2)
    method = choice if isinstance(choice, str) else "analytical" if choice else None
    return Correction(method, draws=draws, n_jobs=n_jobs, progress=progress)

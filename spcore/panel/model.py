"""The fixed-effects spatial panel with missing responses."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.checks import check_count, check_option
from spcore._base.identity import Identity, find_rows
from spcore._base.tables import as_frame
from spcore._data import (
    Design,
    PanelRows,
    SpatialTerms,
    array_design,
    build_design,
    by_label,
    capture_context,
    check_regressor_names,
    parameter_vector,
)
from spcore._data.panel_rows import on_axis, read_long, wide_axes
from spcore._threads import serial_blas
from spcore._typing import BoolArray, FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import fixed_seed, warn
from spcore.inference.optimize import check_stopping_rule
from spcore.linalg.sparse.compressed import CompressedRows
from spcore.panel import covariance
from spcore.panel.effects import EFFECT_NAMES, build_effects, demean
from spcore.panel.estimation import estimate
from spcore.panel.filters import FORMS, Matrices, SpatialProcess
from spcore.panel.gaps import find_gaps, gap_notices
from spcore.panel.network import ABSENT, network_matrix, read_networks
from spcore.panel.results import PanelResult, fitted_cells
from spcore.panel.scores import Problem
from spcore.panel.simulation import draw_response

_ABSENT_ADVICE = (
    "If the unit is there and only its response is unknown, add a row with the regressors and a "
    'NaN response. If it is not in the network in that period, pass absent="unlink" or "rescale".'
)


@dataclass(frozen=True)
class _Options:
    effects: str
    ma: int
    form: str
    absent: str
    constraint: str | None

    def __post_init__(self) -> None:
        check_option("effects", self.effects, tuple(EFFECT_NAMES))
        check_count("ma", self.ma, 0)
        check_option("form", self.form, FORMS)
        check_option("absent", self.absent, ABSENT)
        check_option("constraint", self.constraint, (None, "orthogonal"))


class Panel:
    """yₜ = λWₜyₜ + Xₜβ + μ + αₜ1 + uₜ,  uₜ = ρMₜuₜ + vₜ, with some responses missing.

    The estimator is that of Meng and Yang (2024), "Fixed effects estimation of spatial panel model
    with missing responses". A unit whose response is NaN stays in the network.

    Parameters
    ----------
    formula, data
        The model and a long table, one row for each unit and period. The effects absorb the
        intercept. A formula without a response makes a model that only simulates.
    unit, time
        The columns that hold the units' ids and the periods.
    lag, error
        W and M. Each may be weights, a mapping from periods to weights, or a list of those.
    durbin, durbin_weights
        The terms to lag spatially (True for all), and their weights if not those of the lag
        or, without a lag, of the error.
    effects
        "unit", "time" or "twoway".
    ma
        The order q of a moving average over time in v.
    form
        "autoregressive" for I − λW and I − ρM, or "exponential" for exp(λW) and exp(ρM), in which
        positive dependence has a negative coefficient.
    absent
        What a cell without a row means. "error" refuses it. "unlink" takes the unit out of the
        network in that period, and "rescale" also restores the sums of its neighbours' rows.
    constraint
        "orthogonal" estimates regressors that the effects would absorb, under the constraint that
        the effects are uncorrelated with them.

    Attributes
    ----------
    names : the parameters, in the order of the estimates.

    Examples
    --------
    >>> import spcore as sp
    >>> w = sp.Weights.lattice(10, 10).standardize("row")
    >>> x = np.random.default_rng(0).normal(size=(100, 6, 1))
    >>> y = sp.Panel.from_arrays(np.zeros((100, 6)), x, lag=w).simulate([1, 0.4, 0.01], rng=1)
    >>> y[::7, 2] = np.nan
    >>> sp.Panel.from_arrays(y, x, lag=w).fit().params.round(1).to_dict()
    {'x1': 1.0, 'lag': 0.4, 'sigma2': 0.0}
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        unit: Hashable,
        time: Hashable,
        lag: Any = None,
        error: Any = None,
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: Any = None,
        effects: str = "twoway",
        ma: int = 0,
        form: str = "autoregressive",
        absent: str = "error",
        constraint: str | None = None,
    ) -> None:
        context = capture_context(1)
        options = _Options(effects, ma, form, absent, constraint)
        spatial, frame = read_networks(lag, error, durbin, durbin_weights), as_frame(data)
        rows, spatial = read_long(frame, unit, time, spatial, allow_absent_units=absent != "error")
        read = partial(
            build_design,
            formula,
            context=context,
            missing_response=True,
            drop_intercept=True,
            require_response=False,
        )
        design = rows.naming_cells(read, frame)
        y = design.y if design.response else np.zeros(len(frame))
        y, x = rows.to_grid(y, np.nan), rows.to_grid(design.x, 0.0)
        self._prepare(replace(design, y=y, x=x), rows, spatial, options)

    @classmethod
    def from_arrays(
        cls,
        y: Any,
        x: Any,
        *,
        lag: Any = None,
        error: Any = None,
        names: Sequence[str] | None = None,
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: Any = None,
        effects: str = "twoway",
        ma: int = 0,
        form: str = "autoregressive",
        present: Any = None,
        absent: str = "error",
        constraint: str | None = None,
    ) -> Self:
        """A model from y of shape (n, T), NaN where missing, and x of shape (n, T, k).

        Arrays are in the weights' order, with the periods 0 … T − 1. A DataFrame has its units in
        the index and its periods in the columns. `present` is an (n, T) mask that is False where a
        unit is absent; y and x are ignored there.
        """
        options = _Options(effects, ma, form, absent, constraint)
        spatial = read_networks(lag, error, durbin, durbin_weights)
        axes = wide_axes((y, x, present), spatial)
        y, x = axes.read(y, "y"), axes.read(x, "x")
        if present is not None:
            present = np.asarray(axes.read(present, "present"))
            y, x = _blank_absent(y, x, present)
        design = array_design(y, x, names, ndim=2, missing_response=True)
        rows = PanelRows.of_axes(axes, axes.rows.labels, present)
        model = cls.__new__(cls)
        model._prepare(design, rows, on_axis(spatial, axes.rows, rows.units), options)
        return model

    def _prepare(
        self, design: Design, rows: PanelRows, spatial: SpatialTerms, options: _Options
    ) -> None:
        if options.absent == "error":
            rows.grid.require_balanced(_ABSENT_ADVICE)
        _check_periods(rows, options)
        rescale = options.absent == "rescale"
        lags, errors, durbin = spatial.matrices(lambda item: network_matrix(item, rows, rescale))
        products = [CompressedRows.of(w).times for w in durbin]
        within = partial(_left_by_effects, observed=~np.isnan(design.y), options=options)
        design = spatial.add_durbin(design, products, number_one=False, within=within)
        self._design, self._durbin = design, list(durbin) if design.durbin else []
        self._rows, self._options = rows, options
        self._weights_lines = [(item.name, item.describe()) for item in spatial.distinct]
        serial = ["ma"] if options.ma == 1 else [f"ma[{j + 1}]" for j in range(options.ma)]
        self._delta_names = (*spatial.names, *serial)
        self.names = (*design.names, *self._delta_names, "sigma2")
        check_regressor_names(design.names, [*self._delta_names, "sigma2"])
        self._problem = problem = _build_problem(design, rows, lags, errors, options)
        k, invariant = len(design.names), problem.effects.invariant
        # The estimator's order of parameters, as positions in `names`.
        self._order = np.r_[np.setdiff1d(np.arange(k), invariant), invariant, k : len(self.names)]
        if problem.degrees_of_freedom < len(self.names) - len(invariant):
            raise InputError(
                f"The {problem.gaps.nobs} observed responses leave {problem.degrees_of_freedom} "
                f"degrees of freedom after the effects: too few for {len(self.names)} parameters."
            )

    def __repr__(self) -> str:
        n, periods = self._rows.grid.shape
        return f"<Panel of {n:,} units by {periods:,} periods: {', '.join(self.names)}>"

    @serial_blas()
    def fit(
        self,
        method: str = "m",
        *,
        cov_type: str = "corrected",
        exact: bool | None = None,
        draws: int | None = None,
        starts: Any = None,
        tol: float = 1e-6,
        max_iter: int = 100,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> PanelResult:
        """Estimate the model.

        Parameters
        ----------
        method
            "m" for the M-estimator, or "qml" for direct quasi maximum likelihood, which the
            estimation of the effects biases.
        cov_type
            "corrected" is the corrected plug-in covariance with estimated skewness and kurtosis.
            "normal" sets both to zero.
        exact, draws, rng
            The covariance is exact up to 4,000 cells and simulated beyond, unless `exact` says
            which. `draws` asks for simulation with that many probes; by default there are enough
            for an error of 0.5% of a standard error.
        starts
            Further starting points, each with a value for every lag, error and MA coefficient.
        tol, max_iter
            The search stops `tol` standard errors from the solution, or after `max_iter` steps.
        """
        if not self._design.response:
            raise InputError("The formula has no response, so this model can only simulate.")
        check_option("method", method, ("m", "qml"))
        check_option("cov_type", cov_type, ("corrected", "normal"))
        check_option("exact", exact, (None, True, False))
        check_stopping_rule(tol, max_iter)
        if draws is not None:
            check_count("draws", draws, 1)
            if exact:
                raise InputError("draws sets the size of a simulation, which exact=True rules out.")
        generator = np.random.default_rng(fixed_seed(rng))
        problem = self._problem
        if exact is None:
            exact = draws is None and len(problem.data) <= covariance.EXACT_CELLS

        solution = estimate(problem, method == "m", self._starts(starts), tol, max_iter)
        point, names = solution.point, [self.names[i] for i in self._order]
        expansion, normal = covariance.linearise(point), cov_type == "normal"
        if exact:
            found = covariance.exact_covariance(expansion, names, normal, progress)
        else:
            found = covariance.simulated_covariance(
                expansion, names, normal, draws, generator, progress
            )
        cells = fitted_cells(expansion, found.matrix)
        estimates = np.r_[point.beta, cells.invariant, point.delta, point.sigma2]
        order = np.argsort(self._order)
        thin = gap_notices(self._rows.grid, problem.gaps, self._options.effects)
        result = PanelResult(
            names=self.names,
            estimates=estimates[order],
            covariance=found.matrix[np.ix_(order, order)],
            nobs=problem.gaps.nobs,
            converged=solution.converged,
            loglik=point.objective()[0] if method == "qml" else None,
            notices=thin + solution.notices + found.notices,
            response=self._design.response,
            method=method,
            cov_type=cov_type,
            model=self,
            skewness=found.skewness,
            kurtosis=found.kurtosis,
            draws=found.draws,
            simulation_error=found.error,
            _cells=cells,
        )
        warn(result.notices)
        return result

    def _starts(self, starts: Any) -> list[FloatArray]:
        if starts is None:
            return []
        listed = isinstance(starts, list | tuple | np.ndarray)
        single = not listed or (len(starts) > 0 and all(map(np.isscalar, starts)))
        try:
            points = [
                parameter_vector(s, self._delta_names) for s in ([starts] if single else starts)
            ]
        except InputError as error:
            raise InputError(str(error).replace("params", "Each of starts", 1)) from None
        for point in points:
            lags, errors, _ = self._problem.split(point)
            self._problem.lag.at(lags)
            self._problem.error.at(errors)
        return points

    def simulate(
        self,
        params: Any,
        *,
        unit_effects: Any = None,
        time_effects: Any = None,
        complete: bool = False,
        rng: Seed = None,
    ) -> pd.Series | FloatArray:
        """Draw a response with normal innovations, in the order and shape of the model's own.

        `params` holds a value for each of `names`. The effects, by label or by position, default
        to zero. The model's missing responses stay missing unless `complete`.
        """
        values, grid = parameter_vector(params, self.names), self._rows.grid
        from_arrays = self._rows.axes is not None
        units = _effect_values(unit_effects, grid.units, from_arrays, "unit_effects")
        periods = _effect_values(time_effects, grid.periods, from_arrays, "time_effects")
        trend = self._design.x @ values[: len(self._design.names)] + units[:, None] + periods
        return self._draw(values, trend, None if complete else self._problem.gaps.observed, rng)

    def _draw(
        self, values: FloatArray, trend: FloatArray, shown: BoolArray | None, rng: Seed
    ) -> pd.Series | FloatArray:
        y = draw_response(
            self._problem, values[len(self._design.names) : -1], values[-1], trend, rng
        )
        y = y if shown is None else np.where(shown, y, np.nan)
        return self._rows.to_rows(y, self._design.response or "y")


def _effect_values(values: Any, labels: pd.Index, from_arrays: bool, name: str) -> FloatArray:
    """One effect for each label: zeros, or from a Series or dict by label, or by position."""
    if values is None:
        return np.zeros(len(labels))
    numbered = isinstance(values, pd.Series) and Identity.of_index(values.index).counts
    if not (from_arrays and numbered and find_rows(labels, values.index) is None):
        values = by_label(values, labels, name)
    array = float_array(values, name)
    if array.shape != (len(labels),):
        raise InputError(f"{name} must hold {len(labels):,} values, but has shape {array.shape}.")
    return array


def _left_by_effects(x: FloatArray, observed: BoolArray, options: _Options) -> FloatArray:
    """What can identify coefficients: under a constraint, the effects absorb no regressor."""
    x = x * observed[..., None]
    return x if options.constraint else demean(x, observed, options.effects)


def _build_problem(
    design: Design, rows: PanelRows, lags: Matrices, errors: Matrices, options: _Options
) -> Problem:
    cells, observed = design.y.size, ~np.isnan(design.y)
    lag, error = (SpatialProcess(matrices, options.form, cells) for matrices in (lags, errors))
    gaps = find_gaps(rows.grid, observed, options.effects, lag)
    effects = build_effects(options.effects, options.constraint, design, gaps, lag)
    data = np.dstack([np.where(observed, design.y, 0), np.delete(design.x, effects.invariant, 2)])
    return Problem(data.reshape(cells, -1), lag, error, options.ma, gaps, effects)


def _check_periods(rows: PanelRows, options: _Options) -> None:
    periods = rows.grid.shape[1]
    if periods < 2:
        raise InputError("A panel needs at least two periods. For a cross-section, use SARAR.")
    if options.ma:
        rows.require_consecutive("a moving average")
        needed = options.ma + 1 + (options.effects != "time")
        if periods < needed:
            raise InputError(
                f"ma={options.ma} with {EFFECT_NAMES[options.effects]} effects needs at least "
                f"{needed} periods, but the data have {periods}."
            )


def _blank_absent(y: Any, x: Any, present: BoolArray) -> tuple[FloatArray, FloatArray | None]:
    y = float_array(y, "y", allow_nan=True)
    if present.dtype != bool or present.shape != y.shape:
        raise InputError(f"present must be a boolean array with the shape of y, {y.shape}.")
    y[~present] = np.nan
    if x is not None:
        x = float_array(x, "x", allow_nan=True)
        if x.shape[: y.ndim] == y.shape:
            x[~present] = 0
    return y, x

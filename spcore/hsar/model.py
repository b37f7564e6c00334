"""The spatial autoregressive panel with coefficients of its own for every unit."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.checks import check_option, warn_about_data
from spcore._base.labels import counted, describe_labels, match_ids
from spcore._base.tables import as_frame
from spcore._data import (
    Design,
    PanelRows,
    SpatialTerms,
    array_design,
    build_design,
    capture_context,
    check_regressor_names,
    read_spatial,
)
from spcore._data.panel_rows import on_axis, read_long, wide_axes
from spcore._threads import serial_blas
from spcore._typing import Seed
from spcore.exceptions import InputError
from spcore.hsar.concentration import concentrate
from spcore.hsar.covariance import COV_TYPES
from spcore.hsar.equations import Equations, Term, lag_terms
from spcore.hsar.estimation import Search, solve
from spcore.hsar.layout import BALANCED
from spcore.hsar.options import lag_orders, read_bounds, read_parameters, read_starts
from spcore.hsar.results import HSARResult, make_result
from spcore.hsar.simulation import simulate
from spcore.inference import warn
from spcore.weights import Weights, shared_matrix, take


class HSAR:
    """A spatial panel in which every unit has its own coefficients and variance.

        y_it = ψ_i Σ_j w_ij y_jt + λ_i y_i,t−1 + φ_i Σ_j w_ij y_j,t−1 + x_itᵀβ_i + ε_it

    This is the model of Aquaro, Bailey and Pesaran (2021). It needs a balanced panel with many
    periods, and works for any number of units.

    Parameters
    ----------
    formula, data
        The response and regressors, such as ``"y ~ x"``, and a table with one row for each unit
        and period. The intercept is the unit's fixed effect. Without a response, as in ``"~ x"``,
        the model can only simulate.
    unit, time
        The columns that hold the weights' ids and the period.
    lag
        The weights, or a list of them. They may have islands.
    time_lags, space_time_lags
        The lags of y and of Wy to include: a number p for 1 to p, or a list such as ``[1, 4]``.
        The first periods then serve only as lags.
    durbin, durbin_weights
        True, or the terms whose spatial lags to include, and their weights if not those of `lag`.
    lag_by
        "unit", or "link" to estimate a coefficient for each non-zero of the weights.
    allow_diagonal
        Use weights with a non-zero diagonal (appendix D) without a warning. A unit that is linked
        only to itself counts as an island.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> w = Weights.lattice(5, 5).standardize("row")
    >>> x = rng.normal(size=(25, 200, 1))
    >>> template = HSAR.from_arrays(None, x, lag=w)
    >>> y = template.simulate({"x1": 1, "lag": np.linspace(0.1, 0.7, 25), "sigma2": 1}, rng=rng)
    >>> round(float(HSAR.from_arrays(y, x, lag=w).fit().params["lag"]), 1)
    0.4
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        unit: Hashable,
        time: Hashable,
        lag: Any,
        time_lags: int | Sequence[int] = 0,
        space_time_lags: int | Sequence[int] = 0,
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: Any = None,
        lag_by: str = "unit",
        allow_diagonal: bool = False,
    ) -> None:
        frame = as_frame(data)
        spatial = read_spatial(lag, None, durbin, durbin_weights)
        self._read_options(spatial, time_lags, space_time_lags, lag_by, allow_diagonal)
        rows, spatial = read_long(frame, unit, time, spatial)
        rows.grid.require_balanced(BALANCED)
        design = build_design(formula, frame, context=capture_context(1), require_response=False)
        self._assemble(design, rows, spatial)

    @classmethod
    def from_arrays(
        cls,
        y: Any,
        x: Any,
        *,
        lag: Any,
        names: Sequence[str] | None = None,
        time_lags: int | Sequence[int] = 0,
        space_time_lags: int | Sequence[int] = 0,
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: Any = None,
        lag_by: str = "unit",
        allow_diagonal: bool = False,
    ) -> Self:
        """The model for y of shape (n, T) and x of shape (n, T, k), in the weights' order.

        A DataFrame has its units in the index and its periods in the columns, in any order.
        x is used as given, so add a column of ones for fixed effects. It may be None. A model
        whose y is None can only simulate.
        """
        model = cls.__new__(cls)
        spatial = read_spatial(lag, None, durbin, durbin_weights)
        model._read_options(spatial, time_lags, space_time_lags, lag_by, allow_diagonal)
        axes = wide_axes((y, x), spatial)
        response = np.zeros(np.shape(x)[:2]) if y is None else axes.read(y, "y")
        design = array_design(response, axes.read(x, "x"), names, ndim=2)
        if y is None:
            design = replace(design, y=np.empty(0))
        first = model.weights[0]
        rows = PanelRows.of_axes(axes, first.ids if first.labelled else axes.rows.labels)
        model._assemble(design, rows, on_axis(spatial, axes.rows, rows.units))
        return model

    def _read_options(
        self,
        spatial: SpatialTerms,
        time_lags: Any,
        space_time_lags: Any,
        lag_by: str,
        allow_diagonal: bool,
    ) -> None:
        check_option("lag_by", lag_by, ("unit", "link"))
        self.weights, self.lag_names = [item.weights for item in spatial.lag], list(spatial.names)
        self.durbin_weights = [item.weights for item in spatial.distinct[len(spatial.lag) :]]
        if not self.weights:
            raise InputError("lag must be spatial weights, or a list of them.")
        if lag_by == "link" and len(self.weights) > 1:
            raise InputError('With lag_by="link", give one weights matrix that holds every link.')
        self.time_lags = lag_orders(time_lags, "time_lags")
        self.space_time_lags = lag_orders(space_time_lags, "space_time_lags")
        self.lag_by, self.allow_diagonal = lag_by, allow_diagonal

    def _assemble(self, design: Design, rows: PanelRows, spatial: SpatialTerms) -> None:
        if self.time_lags or self.space_time_lags:
            rows.require_consecutive("time lags")
        ids, by_link = spatial.weights[0].ids, self.lag_by == "link"
        placed = spatial.matrices(lambda w: _linked(w.weights, ids, w.name, self.allow_diagonal))
        matrices = list(placed.lag)
        if by_link and matrices[0].diagonal().any():
            raise InputError("A unit's link to itself has no coefficient: use without_diagonal().")
        terms = [Term(name, source=j) for j, name in enumerate(design.names)]
        # Only the names and the pairing are wanted here: the terms make their own spatial lags.
        lagged = spatial.add_durbin(design, [np.asarray] * len(placed.durbin))
        terms += [
            Term(lagged.names[column.column], column.source, matrix=placed.durbin[column.matrix])
            for column in lagged.durbin
        ]
        lags = lag_terms(self.lag_names, matrices, self.time_lags, self.space_time_lags, by_link)
        check_regressor_names(design.names, [*(term.name for term in lags), "sigma2"])
        on_grid = np.asarray if rows.frame is None else rows.to_grid
        x = on_grid(design.x)
        y = on_grid(design.y) if design.y.size else np.zeros(x.shape[:2])
        self.response, self._spec, self._rows = design.response or "y", design.spec, rows
        self._equations = Equations((*terms, *lags), y, x, rows.units)
        self._concentration = None
        if design.y.size:
            self._concentration = concentrate(self._equations, self._equations.simultaneous)
        elif self._equations.periods < 1:
            raise InputError("There are too few periods: the time lags use them all.")

    @property
    def names(self) -> tuple[str, ...]:
        """The names of each unit's parameters."""
        return self._equations.names

    @property
    def units(self) -> pd.Index:
        """The units' ids, in the weights' order."""
        return self._equations.units

    def __repr__(self) -> str:
        n, periods = self._equations.y.shape
        return f"<HSAR of {self.response}: {n:,} units, {periods:,} periods>"

    def fit(
        self,
        method: str = "qml",
        *,
        cov_type: str = "sandwich",
        bounds: Any = None,
        starts: Any = None,
        unit_errors: bool | None = None,
        tol: float = 1e-7,
        max_iter: int = 200,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> HSARResult:
        """Estimate by quasi maximum likelihood.

        Parameters
        ----------
        cov_type
            For the units' standard errors: "sandwich", "hessian", or "kurtosis", the expected
            information with the errors' pooled kurtosis. Mean groups use the units' spread.
        bounds
            A pair (lower, upper) for the contemporaneous spatial coefficients, or pairs by
            parameter name, as in ``{"time_lag": (-1, 1)}``. An end is a number, None, or a Series
            by unit. The default is ±0.995 over the unit's sum of absolute weights.
        starts
            Starting points besides zero: a number of random ones drawn with `rng`, or a list of
            values for the spatial coefficients, each a number, a Series or a DataFrame by unit.
        unit_errors
            Whether to compute the units' standard errors now, or on first use. By default they
            wait if more than 4,000 spatial coefficients are linked to one another.
        tol, max_iter
            The search ends within `tol` standard errors of a maximum.
        """
        check_option("method", method, ("qml",))
        check_option("cov_type", cov_type, COV_TYPES)
        equations, concentration = self._equations, self._concentration
        if concentration is None:
            raise InputError("This model has no response, so it can only simulate.")
        lower, upper = read_bounds(bounds, equations)
        extra = read_starts(starts, equations, lower, upper, rng)
        search = Search(lower, upper, extra, tol, max_iter)
        if (search.bounded & ~equations.simultaneous).any():
            concentration = concentrate(equations, search.bounded | equations.simultaneous)
        with serial_blas():
            solution = solve(equations, concentration, search, progress)
        result = make_result(self, solution, search, cov_type, unit_errors, progress)
        warn(result.notices)
        return result

    def simulate(self, params: Any, *, rng: Seed = None) -> Any:
        """Draw a response with normal errors, in the shape and order of the data.

        `params` gives each of `names` one value for all units, or a value by unit, as the columns
        of `HSARResult.unit_params` do. Periods that serve only as lags keep their observed values,
        or are zero without a response.
        With coefficients by link, a unit's "lag" is shared equally among its links.
        """
        return self._simulate(*read_parameters(params, self._equations), rng)

    def _simulate(self, coefficients: np.ndarray, variances: np.ndarray, rng: Seed) -> Any:
        equations = self._equations
        shocks = np.random.default_rng(rng).standard_normal((equations.n, equations.periods))
        y = simulate(equations, coefficients, np.sqrt(variances)[:, None] * shocks)
        return self._rows.to_rows(y, self.response)


def _linked(weights: Weights, ids: pd.Index, name: str, allow_diagonal: bool) -> sparse.csr_array:
    """The matrix in the order of `ids`. A unit that is linked only to itself becomes an island."""
    if weights.n != len(ids):
        raise InputError(f"{name} has {weights.n:,} units, but the first weights {len(ids):,}.")
    order = match_ids(ids, weights.ids, what="the first weights", where=name)
    matrix = take(shared_matrix(weights), order).copy()
    own = matrix.diagonal() != 0
    alone = own & (np.diff(matrix.indptr) == 1)
    matrix.data[matrix.indptr[:-1][alone]] = 0
    matrix.eliminate_zeros()
    if matrix.nnz == 0:
        raise InputError(f"The {name} weights have no links: every unit is an island.")
    if own.any() and not allow_diagonal:
        warn_about_data(
            f"The {name} weights have a non-zero diagonal for {counted(int(own.sum()), 'unit')}: "
            f"{describe_labels(ids[own])}. If that is meant, pass allow_diagonal=True; otherwise "
            "use Weights(...).without_diagonal(), and then standardise."
        )
    return matrix

"""The SARAR model: its data, their checks, and the choice of estimator."""

from collections.abc import Hashable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.aliases import ClusterLabels, Coordinates, RowLabels, Table
from spcore._base.arrays import float_array
from spcore._base.checks import check_count, check_option
from spcore._base.containers import keep_index
from spcore._base.labels import counted
from spcore._base.tables import as_frame
from spcore._data import (
    AbsorbLike,
    Parameters,
    StartsLike,
    UnitRows,
    ValuesLike,
    array_instruments,
    build_design,
    capture_context,
    parameter_vector,
    read_arrays,
    read_spatial,
)
from spcore._data.design import require_response
from spcore._progress import staged_methods
from spcore._typing import Seed
from spcore.exceptions import InputError
from spcore.inference import resolve_cov_type, warn
from spcore.inference.arguments import read_dependence
from spcore.inference.notices import collect_notices
from spcore.inference.optimize import check_stopping_rule
from spcore.inference.probing import Simulation
from spcore.sarar.estimation import METHODS, cov_types, estimate
from spcore.sarar.inputs import SARARInputs, check_estimable
from spcore.sarar.records import SearchOptions
from spcore.sarar.results import SARARResult, sarar_result
from spcore.sarar.selection import criteria, order_table
from spcore.sarar.simulation import normal_response
from spcore.weights import WeightsLike


@staged_methods
class SARAR:
    """A cross-section with p spatial lags of the response and q of the errors.

        y = Σ λᵢWᵢy + Xβ + u,    u = Σ ρⱼMⱼu + v

    Parameters
    ----------
    formula, data
        Such as ``"np.log(price) ~ rooms + C(kind)"``, and a table with one row for each unit.
        ``+ [z ~ q1 + q2]`` adds an endogenous regressor z with its instruments.
    lag, error
        The Wᵢ and the Mⱼ: weights, a list of them, or None. Their coefficients are called ``lag``
        and ``error``, or ``lag[1]``, ``lag[2]`` … for a list.
    durbin
        True adds the spatial lag of every regressor that varies; a list names the terms to lag.
    durbin_weights
        The weights of those lags. By default they are `lag`, or `error` if there is no `lag`.
    unit
        The column whose ids match rows to weights. By default it is the index.
    absorb
        Fixed effects that join Xβ in place of the intercept: a column's name, a label for each
        row, or a list of either.
    obs_weights
        A column's name, or a positive number for each row. The variance of v is σ² over it.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spcore as sp
    >>> w = sp.Weights.lattice(40, 40).standardize("row")
    >>> data = pd.DataFrame({"x": np.random.default_rng(0).normal(size=1600)})
    >>> truth = {"Intercept": 1, "x": 2, "lag": 0.5, "sigma2": 0.1}
    >>> data["y"] = sp.SARAR("~ x", data, lag=w).simulate(truth, rng=1)
    >>> sp.SARAR("y ~ x", data, lag=w).fit(method="ml").params.round(1).to_dict()
    {'Intercept': 1.0, 'x': 2.0, 'lag': 0.5, 'sigma2': 0.1}
    """

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        lag: WeightsLike | Sequence[WeightsLike] | None = None,
        error: WeightsLike | Sequence[WeightsLike] | None = None,
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: WeightsLike | Sequence[WeightsLike] | None = None,
        unit: Hashable | None = None,
        absorb: AbsorbLike | None = None,
        obs_weights: RowLabels | None = None,
    ) -> None:
        frame = as_frame(data)
        design = build_design(
            formula,
            frame,
            context=capture_context(1),
            drop_intercept=not (
                absorb is None or (isinstance(absorb, list | tuple) and not absorb)
            ),
            require_response=False,
            instruments=True,
        )
        spatial = read_spatial(lag, error, durbin, durbin_weights)
        rows = UnitRows.of_table(frame, unit, spatial.weights)
        self._begin(SARARInputs.read(design, rows, spatial, absorb, obs_weights))

    @classmethod
    def from_arrays(
        cls,
        y: ArrayLike,
        x: ArrayLike | None,
        *,
        lag: WeightsLike | Sequence[WeightsLike] | None = None,
        error: WeightsLike | Sequence[WeightsLike] | None = None,
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: WeightsLike | Sequence[WeightsLike] | None = None,
        names: Sequence[str] | None = None,
        endogenous: str | int | Sequence[str | int] | None = None,
        instruments: ArrayLike | None = None,
        absorb: AbsorbLike | None = None,
        obs_weights: RowLabels | None = None,
    ) -> Self:
        """A model of y on x as given, with no intercept added.

        Parameters
        ----------
        y, x
            Of shapes (n,) and (n, k); `x` may be None. Arrays are in the weights' order, and a
            Series or DataFrame meets the weights by its index.
        lag, error, durbin, durbin_weights, absorb, obs_weights
            As for the class.
        names
            The names of the columns of `x`.
        endogenous, instruments
            The endogenous columns of `x`, by name or position, and their excluded instruments,
            of shape (n, m).

        Returns
        -------
        SARAR
        """
        model = cls.__new__(cls)
        spatial = read_spatial(lag, error, durbin, durbin_weights)
        design, rows = read_arrays(y, x, names, spatial.weights)
        instruments = keep_index(instruments)
        if found := array_instruments(endogenous, instruments, design.names, design.y.shape):
            found = found.with_values(found.values[rows.gather(instruments, "instruments")])
        design = replace(design, instruments=found)
        model._begin(SARARInputs.read(design, rows, spatial, absorb, obs_weights))
        return model

    def _begin(self, inputs: SARARInputs) -> None:
        self._use(inputs)
        if inputs.design.response:
            check_estimable(inputs, self._problem, self.names)

    def _use(self, inputs: SARARInputs) -> None:
        self._inputs, self._design, self._problem = inputs, inputs.design, inputs.problem()
        self._parameters = Parameters.of(inputs.design, inputs.spatial, variance=("sigma2",))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coefficients. Maximum likelihood adds ``sigma2``."""
        return self._parameters.names[:-1]

    @property
    def order(self) -> tuple[int, int]:
        """(p, q)."""
        return self._problem.p, self._problem.q

    @property
    def units(self) -> pd.Index:
        """The ids of the rows, in the order in which they were given."""
        return self._inputs.rows.labels.copy()

    def __repr__(self) -> str:
        p, q = self.order
        size = f"{counted(self._problem.n, 'unit')}, {counted(self._problem.k, 'regressor')}"
        return f"<SARAR({p}, {q}): {size}>"

    def fit(
        self,
        method: str | None = None,
        *,
        cov_type: str | None = None,
        starts: StartsLike | None = None,
        tol: float | None = None,
        max_iter: int = 100,
        cluster: ClusterLabels | None = None,
        coords: Coordinates | None = None,
        cutoff: float | None = None,
        neighbours: int | None = None,
        kernel: str = "triangular",
        metric: str | None = None,
        radius: float | None = None,
        small_sample: bool = True,
        leverage: bool = True,
        exact: bool | None = None,
        draws: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> SARARResult:
        """Estimate the model.

        Parameters
        ----------
        method
            "ii" (indirect inference), "gmm" (the best robust GMM) and "gs2sls" allow innovations
            with any variances. "ml" is exact Gaussian maximum likelihood, and assumes one variance.
            The default is "ii". Endogenous regressors need "gs2sls", their default, or "gmm".
        cov_type
            For "ml": "expected" information (the default), "observed" information, or a "sandwich"
            that allows for skewness and kurtosis. The other methods have "robust". With any method,
            "cluster" and "hac" allow correlated innovations, and "none" saves the cost of standard
            errors. Without `lag` and `error`, "classical" gives the textbook errors and t tests.
        starts
            More starting points than the automatic ones: an integer for that many, or values of
            the spatial coefficients. Every solution found is kept in `SARARResult.solutions`.
        tol, max_iter
            When each search stops. `tol` is about the error left in a spatial coefficient.
        cluster
            For "cluster": a column's name or a label for each row, or a list of two.
        coords, cutoff, neighbours, kernel, metric, radius
            For "hac": the units' places; the distance or the number of neighbours at which the
            "triangular", "parzen" or "uniform" kernel ends; and distance as in `Weights.knn`.
        small_sample
            False leaves out the corrections for few clusters, leverage and degrees of freedom.
        leverage
            "cluster" and "hac" take each residual from a fit without the rows that it may be
            correlated with, as a jackknife does. False applies Stata's factor instead.
        exact, draws, rng
            On a large network, whose factors would fill in, traces are simulated unless `exact`
            says otherwise. `draws` asks for that many probes; by default there are enough for an
            error under 0.05 standard errors.
        progress
            Whether to show a bar.

        Returns
        -------
        SARARResult
        """
        method = self._method(method)
        options = self._options(method, cov_type, starts, tol, max_iter)
        dependence = read_dependence(
            options.cov_type,
            self._inputs.rows,
            cluster=cluster,
            coords=coords,
            cutoff=cutoff,
            neighbours=neighbours,
            kernel=kernel,
            metric=metric,
            radius=radius,
            small_sample=small_sample,
        )
        check_option("leverage", leverage, (True, False))
        if not (leverage or dependence):
            raise InputError('leverage=False has a use only with cov_type="cluster" or "hac".')
        options = replace(
            options,
            dependence=dependence,
            small_sample=small_sample,
            leverage=leverage,
            uncounted=self._inputs.nested_effects(dependence),
        )
        problem, fit = estimate(self._problem, method, options, Simulation.read(exact, draws, rng))
        warn(fit.notices)
        return sarar_result(self, self._inputs, problem, method, fit)

    def _method(self, method: str | None) -> str:
        found = self._design.instruments
        if method is None:
            return "gs2sls" if found else "ii"
        check_option("method", method, METHODS)
        if found and method in ("ii", "ml"):
            raise InputError(
                f"method={method!r} takes every regressor as exogenous, and cannot instrument "
                f'{self.names[found.endogenous[0]]!r}. Use method="gs2sls" or "gmm".'
            )
        return method

    def _options(
        self,
        method: str,
        cov_type: str | None,
        starts: StartsLike | None,
        tol: float | None,
        max_iter: int,
    ) -> SearchOptions:
        require_response(self._design.response)
        offered, aliases = cov_types(self._problem, method)
        cov_type = resolve_cov_type(cov_type, offered, aliases, f"cov_type for method={method!r}")
        if not self.names and method != "ml":
            raise InputError("The model has no regressors and no weights: nothing to estimate.")
        if starts is not None and method == "gs2sls":
            raise InputError('method="gs2sls" has no starting values to choose.')
        tol = METHODS[method].tol if tol is None else tol
        check_stopping_rule(tol, max_iter)
        points = self._parameters.read_starts(starts, self._problem.scales)
        for point in points:
            self._problem.require_inside(point)
        names = self._parameters.names if method == "ml" else self.names
        return SearchOptions(
            names=names, cov_type=cov_type, starts=points, tol=tol, max_iter=max_iter
        )

    def with_order(self, p: int, q: int) -> Self:
        """The same regressors with fewer weights.

        Parameters
        ----------
        p, q
            How many of the lag and of the error matrices to keep, from the first.

        Returns
        -------
        SARAR
        """
        for name, value, most in zip("pq", (p, q), self.order, strict=True):
            check_count(name, value, 0)
            if value > most:
                raise InputError(f"{name} is {value}, but the model is a SARAR{self.order}.")
        model = copy(self)
        model._use(self._inputs.head(p, q))
        return model

    def select_order(
        self,
        method: str | None = None,
        *,
        orders: Iterable[tuple[int, int]] | None = None,
        exact: bool | None = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Fit ``with_order(p, q)`` for several orders, and compare their criteria.

        Smaller criteria are better, and a fit that did not converge has none. One residual near
        zero can swing RIC, so read it together with RMSPE.

        Parameters
        ----------
        method, exact
            As in `fit`.
        orders
            The pairs (p, q); by default every one up to this model's.
        n_jobs, progress
            The number of joblib workers, and whether to show a bar.

        Returns
        -------
        DataFrame
            A row for each (p, q): ric, rmspe, converged and flags, after loglik, aic and bic for
            "ml".
        """
        method = self._method(method)
        if orders is None:
            orders = product(range(self.order[0] + 1), range(self.order[1] + 1))
            orders = [order for order in orders if self._problem.k or any(order) or method == "ml"]
        grid = list(orders)
        if not grid or any(np.shape(order) != (2,) for order in grid):
            raise InputError("orders must list pairs (p, q), such as [(1, 0), (1, 1), (2, 1)].")
        for order in grid:
            self.with_order(*order)._options(method, "none", None, None, 1)
        return order_table(partial(self._criteria, method, exact), grid, n_jobs, progress)

    def _criteria(self, method: str, exact: bool | None, order: tuple[int, int]) -> dict[str, Any]:
        model = self.with_order(*order)
        with collect_notices():
            result = model.fit(method, cov_type="none", exact=exact)
        gamma = result.estimates[model._problem.k : len(model.names)]
        return criteria(result, result.converged and model._problem.contains(gamma))

    def simulate(
        self,
        params: ValuesLike,
        *,
        variances: ArrayLike | None = None,
        effects: RowLabels | None = None,
        rng: Seed = None,
    ) -> pd.Series:
        """Draw a response with normal innovations.

        Parameters
        ----------
        params
            The coefficients and ``sigma2``, by name or by position.
        variances
            A variance for each row, in place of ``sigma2`` and any observation weights.
        effects
            A column's name or a value for each row: the sum of its fixed effects. Zero by default.
        rng
            A seed or a generator.

        Returns
        -------
        Series
            Indexed like the data.
        """
        rows = self._inputs.rows
        if variances is None:
            values = parameter_vector(params, self._parameters.names)
            weights = self._inputs.obs_weights
            values, spread = values[:-1], values[-1] / (1.0 if weights is None else weights)
        else:
            values, spread = (
                parameter_vector(params, self.names),
                float_array(variances, "variances"),
            )
            if spread.shape == (len(rows),):
                spread = spread[rows.gather(variances, "variances")]
        shifts = (
            0.0 if effects is None else float_array(rows.per_row(effects, "effects"), "effects")
        )
        y = normal_response(self._problem.unweighted, values, spread, shifts, rng)
        return rows.series(y, self._design.response or "y")

"""The SARAR model: its data, their checks, and the choice of estimator."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.arrays import float_array
from spcore._base.checks import check_count, check_option
from spcore._base.labels import counted
from spcore._base.tables import as_frame
from spcore._data import (
    Design,
    SpatialTerms,
    UnitRows,
    build_design,
    capture_context,
    check_rank,
    check_regressor_names,
    parameter_vector,
    read_arrays,
    read_spatial,
)
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import warn
from spcore.inference.optimize import check_stopping_rule
from spcore.sarar import selection
from spcore.sarar.estimation import METHODS, estimate
from spcore.sarar.problem import Problem
from spcore.sarar.records import Options
from spcore.sarar.results import SARARResult
from spcore.sarar.simulation import draw_response, innovation_scales


class SARAR:
    """A cross-section with p spatial lags of the response and q of the errors.

        y = Σ λᵢWᵢy + Xβ + u,    u = Σ ρⱼMⱼu + v

    Parameters
    ----------
    formula, data
        Such as ``"np.log(price) ~ rooms + C(kind)"``, and a table with one row for each unit.
    lag, error
        The Wᵢ and the Mⱼ: weights, a list of them, or None. Their coefficients are called ``lag``
        and ``error``, or ``lag[1]``, ``lag[2]`` … for a list.
    durbin
        True adds the spatial lag of every regressor that varies; a list names the terms to lag.
    durbin_weights
        The weights of those lags. By default they are `lag`, or `error` if there is no `lag`.
    unit
        The column whose ids match rows to weights. By default it is the index.

    Examples
    --------
    >>> from spcore import Weights
    >>> w = Weights.lattice(20, 20).standardize("row")
    >>> data = pd.DataFrame({"x": np.random.default_rng(0).normal(size=400)})
    >>> truth = {"Intercept": 1, "x": 2, "lag": 0.5, "sigma2": 1}
    >>> data["y"] = SARAR("~ x", data, lag=w).simulate(truth, rng=1)
    >>> SARAR("y ~ x", data, lag=w).fit(method="ml").params.round(1).tolist()
    [0.9, 2.0, 0.5, 0.8]
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        lag: Any = None,
        error: Any = None,
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: Any = None,
        unit: Hashable | None = None,
    ) -> None:
        frame = as_frame(data)
        design = build_design(formula, frame, context=capture_context(1), require_response=False)
        spatial = read_spatial(lag, error, durbin, durbin_weights)
        self._set_up(design, UnitRows.of_table(frame, unit, spatial.weights), spatial)

    @classmethod
    def from_arrays(
        cls,
        y: ArrayLike,
        x: ArrayLike | None,
        *,
        lag: Any = None,
        error: Any = None,
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: Any = None,
        names: Sequence[str] | None = None,
    ) -> Self:
        """A model of y (n,) on x (n, k) as given.

        No intercept is added, and `x` may be None. Arrays are in the weights' order; a Series or
        DataFrame meets the weights by its index.
        """
        model = cls.__new__(cls)
        spatial = read_spatial(lag, error, durbin, durbin_weights)
        model._set_up(*read_arrays(y, x, names, spatial.weights), spatial)
        return model

    def _set_up(self, design: Design, rows: UnitRows, spatial: SpatialTerms) -> None:
        self._rows, self._matrices = rows, spatial.matrices(rows.matrix)
        self._design = spatial.add_durbin(design, self._matrices.durbin)
        self._use(spatial)
        check_regressor_names(self._design.names, [*spatial.names, "sigma2"])
        if design.y.size:
            self._check_identified()

    def _use(self, spatial: SpatialTerms) -> None:
        design, (lag, error, _) = self._design, self._matrices
        y = design.y if design.y.size else np.zeros(len(design.x))
        self._spatial = spatial
        lag, error = lag[: len(spatial.lag)], error[: len(spatial.error)]
        self._problem = Problem(y, design.x, lag, error, design.has_reference)

    def _check_identified(self) -> None:
        problem, names, response = self._problem, self.names, self._design.response
        if problem.n <= len(names):
            raise InputError(
                f"The model has {counted(len(names), 'coefficient')} but only "
                f"{counted(problem.n, 'row')}."
            )
        size = problem.k + problem.p
        try:
            check_rank(problem.columns, (*names[:size], response))
        except InputError:
            # Look again, piece by piece, to name the cause.
            check_rank(problem.x, names[: problem.k])
            if np.ptp(problem.y) == 0:
                raise InputError(f"The response {response!r} is constant.") from None
            after = "adding the spatial lags of the response"
            check_rank(problem.columns[:, :-1], names[:size], after=after)
            raise InputError(
                f"The regressors explain {response!r} exactly, which leaves no error to model."
            ) from None
        if problem.q > 1:
            probe = np.sin(np.arange(1.0, problem.n + 1) ** 2)
            lags = np.column_stack([m @ probe for m in problem.error])
            check_rank(lags, names[size:], after="lagging the errors")

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coefficients. Maximum likelihood adds ``sigma2``."""
        return self._design.names + self._spatial.names

    @property
    def order(self) -> tuple[int, int]:
        """(p, q)."""
        return self._problem.p, self._problem.q

    @property
    def units(self) -> pd.Index:
        """The ids of the rows, in the order in which they were given."""
        return self._rows.labels.copy()

    def __repr__(self) -> str:
        p, q = self.order
        size = f"{counted(self._problem.n, 'unit')}, {counted(self._problem.k, 'regressor')}"
        return f"<SARAR({p}, {q}): {size}>"

    def fit(
        self,
        method: str = "ii",
        *,
        cov_type: str | None = None,
        starts: int | ArrayLike | None = None,
        tol: float | None = None,
        max_iter: int = 100,
    ) -> SARARResult:
        """Estimate the model.

        Parameters
        ----------
        method
            "ii" (indirect inference), "gmm" (the best robust GMM) and "gs2sls" allow innovations
            with any variances. "ml" is exact Gaussian maximum likelihood, and assumes one variance.
        cov_type
            For "ml": "expected" information (the default), "observed" information, or a "sandwich"
            that allows for skewness and kurtosis. The other methods have "robust". With any method,
            "none" saves the cost of standard errors.
        starts
            More starting points than the automatic ones: a number of them, or rows of spatial
            coefficients. Every solution found is kept in `SARARResult.solutions`.
        tol, max_iter
            When each search stops. `tol` is about the error left in a spatial coefficient.
        """
        options = self._options(method, cov_type, starts, tol, max_iter)
        found = estimate(self._problem, method, options)
        size = len(options.names)
        warn(found.notices)
        return SARARResult(
            names=options.names,
            estimates=found.values,
            covariance=(
                np.full((size, size), np.nan) if found.covariance is None else found.covariance
            ),
            nobs=self._problem.n,
            converged=found.converged,
            loglik=found.loglik,
            notices=found.notices,
            response=self._design.response,
            method=method,
            cov_type=options.cov_type,
            model=self,
            _found=found,
        )

    def _options(
        self, method: str, cov_type: str | None, starts: Any, tol: float | None, max_iter: int
    ) -> Options:
        if not self._design.y.size:
            raise InputError("The formula has no response, so this model can only simulate.")
        check_option("method", method, METHODS)
        rules = METHODS[method]
        cov_type = rules.cov_types[0] if cov_type is None else cov_type
        check_option(f"cov_type for method={method!r}", cov_type, (*rules.cov_types, "none"))
        if not self.names and method != "ml":
            raise InputError("The model has no regressors and no weights: nothing to estimate.")
        if starts is not None and method == "gs2sls":
            raise InputError('method="gs2sls" has no starting values to choose.')
        tol = rules.tol if tol is None else tol
        check_stopping_rule(tol, max_iter)
        return Options(
            names=self.names + (("sigma2",) if method == "ml" else ()),
            cov_type=cov_type,
            starts=None if starts is None else self._checked_starts(starts),
            tol=tol,
            max_iter=max_iter,
        )

    def _checked_starts(self, starts: Any) -> int | FloatArray:
        if np.isscalar(starts):
            check_count("starts", starts, 1)
            return int(starts)  # type: ignore[arg-type]
        names = self.names[self._problem.k :]
        if isinstance(starts, pd.DataFrame):
            starts = [row for _, row in starts.iterrows()]
        elif isinstance(starts, Mapping | pd.Series) or (len(starts) and np.isscalar(starts[0])):
            starts = [starts]
        points = [parameter_vector(point, names) for point in starts]
        for point in points:
            self._problem.require_inside(point)
        return np.reshape(points, (len(points), len(names)))

    def with_order(self, p: int, q: int) -> Self:
        """The same regressors with only the first p lag and the first q error matrices."""
        for name, value, most in zip("pq", (p, q), self.order, strict=True):
            check_count(name, value, 0)
            if value > most:
                raise InputError(f"{name} is {value}, but the model is a SARAR{self.order}.")
        model = copy(self)
        model._use(self._spatial.head(p, q))
        return model

    def select_order(
        self,
        method: str = "ii",
        *,
        orders: Iterable[tuple[int, int]] | None = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Fit ``with_order(p, q)`` for all `orders`, by default every one up to this model's.

        The table has a row for each (p, q), and the columns ric, rmspe, converged and flags, with
        loglik, aic and bic for "ml". Smaller criteria are better, and a fit that did not converge
        has none. One residual near zero can swing RIC, so read it together with RMSPE.
        """
        return selection.select_order(self, method, orders, n_jobs, progress)

    def simulate(
        self, params: Any, *, variances: ArrayLike | None = None, rng: Seed = None
    ) -> pd.Series:
        """Draw a response with normal innovations.

        `params` holds the coefficients and ``sigma2``. For heteroskedastic innovations, leave
        ``sigma2`` out and give `variances`, one for each row.
        """
        if variances is None:
            values = parameter_vector(params, (*self.names, "sigma2"))
            values, spread = values[:-1], values[-1]
        else:
            values, spread = parameter_vector(params, self.names), self._by_row(variances)
        scales = innovation_scales(spread, self._problem.n)
        innovations = scales * np.random.default_rng(rng).standard_normal(self._problem.n)
        return self._labelled(draw_response(self._problem, values, innovations))

    def _by_row(self, variances: Any) -> FloatArray:
        values = float_array(variances, "variances")
        if values.shape != (self._problem.n,):
            return values
        return values[self._rows.gather(variances, "variances")]

    def _labelled(self, values: FloatArray, name: str | None = None) -> pd.Series:
        """One value a row, indexed like the data so that it can be assigned to a column."""
        return self._rows.series(values, name or self._design.response or "y")

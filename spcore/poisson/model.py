"""The spatial Poisson model of a cross-section: its data, and the options of a fit."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.aliases import ClusterLabels, Coordinates, RowLabels, Table
from spcore._base.checks import check_option
from spcore._base.tables import as_frame
from spcore._data import (
    AbsorbLike,
    CrossSection,
    Design,
    SpatialTerms,
    StartsLike,
    UnitRows,
    ValuesLike,
    build_design,
    capture_context,
    parameter_vector,
    read_absorb,
    read_arrays,
    read_spatial,
)
from spcore._data.design import require_response
from spcore._progress import staged_methods
from spcore._threads import serial_blas
from spcore._typing import Seed
from spcore.exceptions import InputError
from spcore.inference import read_dependence, resolve_cov_type, warn
from spcore.inference.exponential.mean import draw_counts
from spcore.inference.optimize import check_stopping_rule
from spcore.poisson.estimation import check_problem, estimate_counts
from spcore.poisson.problem import PoissonProblem
from spcore.poisson.results import PoissonResult, poisson_result
from spcore.poisson.scores import error_options
from spcore.weights import WeightsLike


@staged_methods
class Poisson:
    """E y = exposure × exp(η), where η = λWη + Xβ + effects, by Poisson pseudo-likelihood.

    The lag is of the neighbours' log mean rates, and not of their observed counts. Only the mean
    must be right: the response may be any non-negative number, with any variance.

    Parameters
    ----------
    formula, data
        The response is in levels. Without one, as in ``"~ x"``, the model can only simulate.
    lag
        The weights W, or a list of them. Without any it is an ordinary Poisson regression.
    durbin
        True, or the terms whose spatial lags join the regressors.
    durbin_weights
        Weights for those lags, or a list; by default `lag`.
    unit
        The column of ids that meet the weights' ids; by default the index.
    exposure
        A column, or a positive value for each row, such as the population at risk. It multiplies
        the unit's own mean, and does not spill over.
    absorb
        A column of categories, or labels by row, or a list of those. Each category has a fixed
        effect, and together they replace the intercept.

    Attributes
    ----------
    names
        The parameters' names.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spcore as sp
    >>> w = sp.Weights.lattice(20, 20).standardize("row")
    >>> data = pd.DataFrame({"x": np.random.default_rng(0).normal(size=400), "people": 500})
    >>> truth = pd.Series({"Intercept": -2, "x": 0.5, "lag": 0.4})
    >>> data["y"] = sp.Poisson("~ x", data, lag=w, exposure="people").simulate(truth, rng=1)
    >>> result = sp.Poisson("y ~ x", data, lag=w, exposure="people").fit()
    >>> bool((abs(result.params - truth) < 3 * result.std_errors).all())
    True
    """

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        lag: WeightsLike | Sequence[WeightsLike] | None = None,
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: WeightsLike | Sequence[WeightsLike] | None = None,
        unit: Hashable | None = None,
        exposure: RowLabels | None = None,
        absorb: AbsorbLike | None = None,
    ) -> None:
        frame, spatial = as_frame(data), read_spatial(lag, None, durbin, durbin_weights)
        design = build_design(
            formula,
            frame,
            context=capture_context(1),
            drop_intercept=not (
                absorb is None or (isinstance(absorb, list | tuple) and not absorb)
            ),
            require_response=False,
        )
        rows = UnitRows.of_table(frame, unit, spatial.weights)
        self._set_up(design, rows, spatial, exposure, absorb)

    @classmethod
    def from_arrays(
        cls,
        y: ArrayLike,
        x: ArrayLike,
        *,
        lag: WeightsLike | Sequence[WeightsLike] | None = None,
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: WeightsLike | Sequence[WeightsLike] | None = None,
        names: Sequence[str] | None = None,
        exposure: ArrayLike | None = None,
        absorb: AbsorbLike | None = None,
    ) -> Self:
        """A model of y on x as given, with no intercept added.

        Parameters
        ----------
        y, x
            Of shapes (n,) and (n, k). Arrays are in the weights' order, and a Series or DataFrame
            meets the weights by its index.
        lag, durbin, durbin_weights, exposure, absorb
            As for the class, with values in place of the names of columns.
        names
            The names of the columns of `x`.

        Returns
        -------
        Poisson
        """
        model, spatial = cls.__new__(cls), read_spatial(lag, None, durbin, durbin_weights)
        model._set_up(*read_arrays(y, x, names, spatial.weights), spatial, exposure, absorb)
        return model

    def _set_up(
        self, design: Design, rows: UnitRows, spatial: SpatialTerms, exposure: Any, absorb: Any
    ) -> None:
        # Simulated draws must not depend on the order of the rows.
        rows = rows.in_fixed_order()
        absorbed = read_absorb(absorb, rows)
        options = {} if absorbed is None else {"within": absorbed.projection().residuals}
        inputs = CrossSection.of(design, rows, spatial, **options)
        self._problem = PoissonProblem.of(inputs, exposure, absorbed)
        self.names = self._problem.names
        check_problem(self._problem)

    def __repr__(self) -> str:
        response, terms = self._problem.inputs.design.response or "y", ", ".join(self.names)
        return f"<Poisson: {response} in {len(self._problem.y):,} units; {terms}>"

    @serial_blas()
    def fit(
        self,
        method: str = "ppml",
        *,
        cov_type: str | None = None,
        cluster: ClusterLabels | None = None,
        coords: Coordinates | None = None,
        cutoff: float | None = None,
        neighbours: int | None = None,
        kernel: str = "triangular",
        metric: str | None = None,
        radius: float | None = None,
        small_sample: bool = True,
        starts: StartsLike | None = None,
        tol: float = 1e-6,
        max_iter: int = 100,
        exact: bool | None = None,
        progress: bool | None = None,
    ) -> PoissonResult:
        """Estimate by Poisson pseudo-maximum likelihood.

        Parameters
        ----------
        method
            "ppml", the only estimator.
        cov_type
            "robust" (the default) for independent responses with any variances; "cluster" or "hac"
            for correlated ones; or "none".
        cluster
            For "cluster": a column's name, a list of two, or a label for each row.
        coords, cutoff, neighbours, kernel, metric, radius
            For "hac": the units' coordinates; the distance, or else the number of neighbours, at
            which correlation ends; "triangular", "parzen" or "uniform"; and how to measure, as in
            `Weights.knn`.
        small_sample
            Whether to allow for the leverage of the effects and regressors, and for the number of
            clusters. False gives the plain sandwich and normal quantiles.
        starts
            More starting points than zero: an integer for that many, or values of the lags.
        tol, max_iter
            The search stops within about `tol` standard errors of the maximum.
        exact
            On a large network the direct effects are simulated, unless this says otherwise. The
            estimates never are.
        progress
            Whether to show a bar.

        Returns
        -------
        PoissonResult
        """
        check_option("exact", exact, (None, True, False))
        problem = self._problem if exact is None else replace(self._problem, exact=exact)
        require_response(problem.inputs.design.response)
        check_option("method", method, ("ppml",))
        check_stopping_rule(tol, max_iter)
        cov_type = resolve_cov_type(cov_type, ("robust", "cluster", "hac"))
        dependence = read_dependence(
            cov_type,
            problem.inputs.rows,
            cluster=cluster,
            coords=coords,
            cutoff=cutoff,
            neighbours=neighbours,
            kernel=kernel,
            metric=metric,
            radius=radius,
            small_sample=small_sample,
        )
        errors = error_options(problem, cov_type, dependence, small_sample)
        fit = estimate_counts(problem, starts, errors, tol, max_iter)
        warn(fit.notices)
        return poisson_result(self, problem, errors, fit)

    def simulate(
        self,
        params: ValuesLike,
        *,
        effects: pd.Series | Mapping[Any, float] | None = None,
        rng: Seed = None,
    ) -> pd.Series:
        """Draw independent Poisson counts.

        Parameters
        ----------
        params
            The parameters, by name or by position.
        effects
            The absorbed effects, like a result's ``effects`` or, for one set, by category. They
            are zero by default.
        rng
            A seed or a generator.

        Returns
        -------
        Series
            Indexed like the data.
        """
        problem, values = self._problem, parameter_vector(params, self.names)
        design = problem.inputs.design
        trend = design.x @ values[: problem.k]
        if effects is not None:
            if problem.dummies is None:
                raise InputError("effects needs a model with absorb=.")
            trend += problem.dummies.spread(problem.dummies.read(effects)[None])[0]
        index = problem.filter(values[problem.k :]).solve(trend[None])[0]
        counts = draw_counts(index + problem.offset, rng).astype(np.int64)
        return problem.inputs.rows.series(counts, design.response or "y")

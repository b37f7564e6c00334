"""The spatial probit model: its data, their checks, and the options of a fit."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.aliases import ClusterLabels, Coordinates, Table
from spcore._base.tables import as_frame
from spcore._data import (
    Design,
    SpatialTerms,
    StartsLike,
    UnitRows,
    ValuesLike,
    build_design,
    capture_context,
    parameter_vector,
    read_arrays,
)
from spcore._data.design import require_response
from spcore._progress import staged_methods
from spcore._threads import serial_blas
from spcore._typing import Seed
from spcore.exceptions import InputError
from spcore.inference import Draws, fixed_seed, resolve_cov_type, warn
from spcore.inference.pairwise.model import PairedModel
from spcore.inference.pairwise.options import DrawOptions, PairOptions, single_terms
from spcore.probit.bootstrap import bootstrap
from spcore.probit.estimation import COV_TYPES, estimate
from spcore.probit.problem import ProbitProblem
from spcore.probit.results import ProbitResult, probit_result
from spcore.weights import WeightsLike


@staged_methods
class Probit(PairedModel):
    """y = 1(y* > 0), where y* = ρWy* + Xβ + u, u = λMu + ε and ε is standard normal.

    It is fitted by the pairwise likelihood of Billé and Leorato (2020), Econometric Reviews 39(5).

    Parameters
    ----------
    formula, data
        The response is 0/1, Boolean, or has two categories, the second counting as 1. Without one,
        as in ``"~ x"``, the model can only simulate.
    lag, error
        The weights W and M. Give either or both.
    durbin
        True, or the terms whose spatial lags join the regressors.
    durbin_weights
        Weights for those lags, or a list; by default `lag`, or else `error`.
    unit
        The column of ids that meet the weights' ids; by default the index.
    pairs
        "matched", by the paper's Kullback–Leibler rule; "correlated", which joins the most
        correlated units; "consecutive" rows; or ids in two columns. A unit in no pair enters with
        its own probability.
    match_at
        The spatial coefficients at which pairs are matched. The default is halfway to the upper
        edge of their space, which is 0.5 for row-standardised weights.

    Attributes
    ----------
    names
        The parameters' names.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spcore as sp
    >>> w = sp.Weights.lattice(20, 20).standardize("row")
    >>> data = pd.DataFrame({"x": np.random.default_rng(0).normal(size=400)})
    >>> truth = pd.Series({"Intercept": 0, "x": 1, "lag": 0.5})
    >>> data["y"] = sp.Probit("~ x", data, lag=w).simulate(truth, rng=1)
    >>> result = sp.Probit("y ~ x", data, lag=w).fit()
    >>> bool((abs(result.params - truth) < 3 * result.std_errors).all())
    True
    """

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        lag: WeightsLike | None = None,
        error: WeightsLike | None = None,
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: WeightsLike | Sequence[WeightsLike] | None = None,
        unit: Hashable | None = None,
        pairs: str | pd.DataFrame | ArrayLike = "matched",
        match_at: ValuesLike | None = None,
    ) -> None:
        frame = as_frame(data)
        design = build_design(
            formula, frame, context=capture_context(1), binary_response=True, require_response=False
        )
        spatial = single_terms("probit", lag, error, durbin, durbin_weights)
        rows = UnitRows.of_table(frame, unit, spatial.weights)
        self._set_up(design, rows, spatial, pairs, match_at)

    @classmethod
    def from_arrays(
        cls,
        y: ArrayLike,
        x: ArrayLike,
        *,
        lag: WeightsLike | None = None,
        error: WeightsLike | None = None,
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: WeightsLike | Sequence[WeightsLike] | None = None,
        names: Sequence[str] | None = None,
        pairs: str | pd.DataFrame | ArrayLike = "matched",
        match_at: ValuesLike | None = None,
    ) -> Self:
        """A model of y on x as given, with no intercept added.

        Parameters
        ----------
        y, x
            Of shapes (n,) and (n, k). Arrays are in the weights' order, and a Series or DataFrame
            meets the weights by its index.
        lag, error, durbin, durbin_weights, pairs, match_at
            As for the class, but pairs are positions among the rows.
        names
            The names of the columns of `x`.

        Returns
        -------
        Probit
        """
        model = cls.__new__(cls)
        spatial = single_terms("probit", lag, error, durbin, durbin_weights)
        design, rows = read_arrays(y, x, names, spatial.weights, binary_response=True)
        model._set_up(design, rows, spatial, pairs, match_at)
        return model

    def _set_up(
        self, design: Design, rows: UnitRows, spatial: SpatialTerms, pairs: Any, match_at: Any
    ) -> None:
        design = self._read("probit", design, rows, spatial, pairs, match_at)
        self._problem = ProbitProblem(design.y, design.x, self._pairing)

    @serial_blas()
    def fit(
        self,
        method: str = "pairwise",
        *,
        cov_type: str | None = "sandwich",
        draws: int = 1000,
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
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> ProbitResult:
        """Maximise the pairwise likelihood and estimate the covariance.

        Parameters
        ----------
        method
            "pairwise", the only estimator.
        cov_type
            "sandwich", which allows for the model's dependence across pairs; "cluster" and "hac",
            which keep that, but take nearby units' dependence from the data; "conley";
            "latent_bootstrap"; "pair_bootstrap", which treats the pairs as independent; or "none".
        draws
            Latent fields simulated for the sandwich, or refits in a bootstrap.
        cluster
            A column's name, a list of two, or a label for each row.
        neighbours, kernel, metric, radius
            For "hac", which takes `coords` as `Weights.knn` does or as names of columns: the number
            of units at which the kernel ends, unless that is the distance `cutoff`; and
            "triangular", "parzen" or "uniform".
        small_sample
            Whether "cluster" and "hac" correct for few clusters, and use t and F distributions.
        coords, cutoff
            For "conley", planar coordinates, as an array in the rows' order or a table on the
            data's index, and the distance along each axis at which the kernel ends.
        starts
            The search starts from each peak of a coarse grid, and a positive integer asks for that
            many more points. Values of the spatial coefficients, or a list of them, replace the
            grid; any other single number is such a value.
        tol, max_iter
            When each search stops. `tol` is the distance left to the maximum, in standard errors.
        rng, n_jobs, progress
            The seed, which is fixed by default; joblib workers; and whether to show a bar.

        Returns
        -------
        ProbitResult
        """
        response = self._inputs.design.response
        require_response(response)
        if np.ptp(self._problem.y) == 0:
            raise InputError(f"The response {response!r} has only one value.")
        options = PairOptions.read(
            self._parameters,
            self._inputs.rows,
            self._problem.field,
            method=method,
            cov_type=resolve_cov_type(cov_type, COV_TYPES),
            coords=coords,
            cutoff=cutoff,
            cluster=cluster,
            neighbours=neighbours,
            kernel=kernel,
            metric=metric,
            radius=radius,
            small_sample=small_sample,
            simulation=DrawOptions(draws, fixed_seed(rng), n_jobs, progress),
            starts=starts,
            tol=tol,
            max_iter=max_iter,
        )
        fit = estimate(self._problem, options)
        warn(fit.notices)
        return probit_result(self, self._inputs, self._problem, options, fit)

    def loglik(self, params: ValuesLike) -> float:
        """The pairwise log-likelihood, summed over the pairs.

        Parameters
        ----------
        params
            The parameters, by name or by position.

        Returns
        -------
        float
        """
        require_response(self._inputs.design.response)
        return self._problem.loglik(parameter_vector(params, self.names))

    def simulate(self, params: ValuesLike, *, rng: Seed = None) -> pd.Series:
        """Draw a response.

        Parameters
        ----------
        params
            The parameters, by name or by position.
        rng
            A seed or a generator.

        Returns
        -------
        Series
            Zeros and ones, indexed like the data.
        """
        y = self._problem.draw(parameter_vector(params, self.names), rng)
        return self._inputs.rows.series(y, self._inputs.design.response or "y")

    @serial_blas()
    def simulate_estimates(
        self,
        params: ValuesLike,
        draws: int = 1000,
        *,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Draws:
        """The estimates from simulated responses: a Monte Carlo study of this design.

        Each refit starts at `params`, keeps the pairs, and costs no factorization.

        Parameters
        ----------
        params
            The true parameters, by name or by position.
        draws
            The number of responses.
        rng, n_jobs, progress
            The seed, joblib workers, and whether to show a bar.

        Returns
        -------
        Draws
        """
        problem = self._problem
        theta = problem.likelihood.from_user @ parameter_vector(params, self.names)
        problem.field.check(problem.split(theta)[1])
        simulation = DrawOptions(draws, rng, n_jobs, progress)
        runs, _ = bootstrap(problem.likelihood, theta, simulation, latent=True)
        return replace(runs, names=pd.Index(self.names))

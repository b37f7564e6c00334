"""The spatial Tobit: its data, their checks, and the options of a fit."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.aliases import ClusterLabels, Coordinates, Table
from spcore._base.checks import check_option
from spcore._base.labels import counted, describe_labels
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
from spcore._data.censoring import put_on_limit, read_censoring_point
from spcore._data.design import require_response
from spcore._progress import staged_methods
from spcore._threads import serial_blas
from spcore._typing import IntArray, Seed
from spcore.exceptions import InputError
from spcore.inference import fixed_seed, resolve_cov_type, warn
from spcore.inference.pairwise.estimation import SANDWICHES
from spcore.inference.pairwise.model import PairedModel
from spcore.inference.pairwise.options import DrawOptions, PairOptions, single_terms
from spcore.inference.pairwise.results import result_fields
from spcore.inference.probing import Simulation
from spcore.tobit.estimation import estimate, estimate_probed
from spcore.tobit.problem import TobitProblem
from spcore.tobit.results import TobitResult
from spcore.weights import WeightsLike


@staged_methods
class Tobit(PairedModel):
    """A response that is censored at c, with normal errors. For censoring from below,

        form="observed":  y = max(c, λWy + Xβ + ε), by exact likelihood (Xu and Lee 2015);
        form="latent":    y = max(c, y*), y* = λWy* + Xβ + u, u = ρMu + ε, by pairwise likelihood.

    Parameters
    ----------
    formula, data
        Without a response, as in ``"~ x"``, the model can only simulate.
    lag, error
        The weights W and M. The latent form takes either or both, and the observed form `lag`.
    censor_at, censored
        c, on the scale of the formula's response, and whether that is censored from "below" or
        "above". A response equal to c is censored.
    form
        "observed" if neighbours respond to the censored value, as to spending that cannot be
        negative; "latent" if to the value behind it, as to a top-coded price.
    durbin, durbin_weights, unit
        As in `Probit`.
    pairs, match_at
        For the latent form: as in `Probit`, but by default the most correlated units are paired.

    Attributes
    ----------
    names
        The parameters' names.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spcore as sp
    >>> w = sp.Weights.lattice(20, 20).standardize("row")
    >>> data = pd.DataFrame({"x": np.random.default_rng(0).normal(size=400)})
    >>> truth = pd.Series({"Intercept": 0, "x": 1, "lag": 0.5, "sigma2": 1})
    >>> data["y"] = sp.Tobit("~ x", data, lag=w).simulate(truth, rng=1)
    >>> result = sp.Tobit("y ~ x", data, lag=w).fit()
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
        censor_at: float = 0.0,
        censored: str = "below",
        form: str = "observed",
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: WeightsLike | Sequence[WeightsLike] | None = None,
        unit: Hashable | None = None,
        pairs: str | pd.DataFrame | ArrayLike = "correlated",
        match_at: ValuesLike | None = None,
    ) -> None:
        frame = as_frame(data)
        design = build_design(formula, frame, context=capture_context(1), require_response=False)
        spatial = single_terms("Tobit", lag, error, durbin, durbin_weights)
        rows = UnitRows.of_table(frame, unit, spatial.weights)
        self._set_up(design, rows, spatial, censor_at, censored, form, pairs, match_at)

    @classmethod
    def from_arrays(
        cls,
        y: ArrayLike,
        x: ArrayLike,
        *,
        lag: WeightsLike | None = None,
        error: WeightsLike | None = None,
        censor_at: float = 0.0,
        censored: str = "below",
        form: str = "observed",
        durbin: bool | Sequence[str] | None = None,
        durbin_weights: WeightsLike | Sequence[WeightsLike] | None = None,
        names: Sequence[str] | None = None,
        pairs: str | pd.DataFrame | ArrayLike = "correlated",
        match_at: ValuesLike | None = None,
    ) -> Self:
        """A model of y on x as given, with no intercept added.

        Parameters
        ----------
        y, x
            Of shapes (n,) and (n, k). Arrays are in the weights' order, and a Series or DataFrame
            meets the weights by its index.
        lag, error, censor_at, censored, form, durbin, durbin_weights, pairs, match_at
            As for the class, but pairs are positions among the rows.
        names
            The names of the columns of `x`.

        Returns
        -------
        Tobit
        """
        model = cls.__new__(cls)
        spatial = single_terms("Tobit", lag, error, durbin, durbin_weights)
        design, rows = read_arrays(y, x, names, spatial.weights)
        model._set_up(design, rows, spatial, censor_at, censored, form, pairs, match_at)
        return model

    def _set_up(
        self,
        design: Design,
        rows: UnitRows,
        spatial: SpatialTerms,
        censor_at: float,
        censored: str,
        form: str,
        pairs: Any,
        match_at: Any,
    ) -> None:
        check_option("form", form, ("observed", "latent"))
        check_option("censored", censored, ("below", "above"))
        limit, sign = read_censoring_point(censor_at), 1 if censored == "below" else -1
        if form == "observed":
            if spatial.error:
                raise InputError('The observed form has no error process. Use form="latent".')
            if match_at is not None or not (isinstance(pairs, str) and pairs == "correlated"):
                raise InputError('pairs and match_at apply only to form="latent".')
            pairs = pd.DataFrame(columns=["first", "second"])

        def describe(positions: IntArray) -> str:
            text = f"{counted(len(positions), 'row')} ({describe_labels(rows.labels[positions])})"
            if (sign * design.y > sign * limit).any():
                return text
            return f'{text}, as if censored="{"above" if sign > 0 else "below"}"'

        if design.response:
            y = put_on_limit(design.y, limit, design.response, describe, "response", sign)
            design = replace(design, y=y)
        design = self._read("Tobit", design, rows, spatial, pairs, match_at, ("sigma2",))
        self._problem = TobitProblem(
            design.y, design.x, self._pairing, limit, sign, latent=form == "latent"
        )

    @serial_blas()
    def fit(
        self,
        method: str | None = None,
        *,
        cov_type: str | None = None,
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
        exact: bool | None = None,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> TobitResult:
        """Maximise the likelihood and estimate the covariance.

        Parameters
        ----------
        method
            The form's only estimator: "ml" for the observed, and "pairwise" for the latent.
        cov_type
            For the observed form "observed", the inverse of the negative Hessian. For the latent
            form "sandwich", or "cluster", "hac" or "conley" as in `Probit.fit`. Or "none".
        draws
            Latent fields simulated for the sandwich.
        cluster, coords, cutoff, neighbours, kernel, metric, radius, small_sample
            Which errors may be correlated, as in `Probit.fit`.
        starts, tol, max_iter
            Where each search starts and when it stops, as in `Probit.fit`. The observed form
            starts from zero in place of a grid.
        exact
            On a large network the observed form's determinant is simulated, unless this says
            otherwise.
        rng, n_jobs, progress
            The seed, which is fixed by default; joblib workers; whether to show a bar.

        Returns
        -------
        TobitResult
        """
        require_response(self._inputs.design.response)
        problem = self._problem
        own, offered = ("pairwise", SANDWICHES) if problem.latent else ("ml", ("observed",))
        check_option("method", own if method is None else method, (own,))
        if not problem.latent and cov_type in SANDWICHES:
            raise InputError(
                f'The observed form has no cov_type="{cov_type}": its likelihood needs independent '
                'errors. form="latent" has it, and can model correlated errors with error=.'
            )
        options = PairOptions.read(
            self._parameters,
            self._inputs.rows,
            problem.field,
            method="pairwise",
            cov_type=resolve_cov_type(cov_type, offered),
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
        if not problem.latent:
            problem, fit = estimate_probed(problem, options, Simulation.read(exact, rng=rng))
        elif exact is None or exact is True:
            fit = estimate(problem, options)
        else:
            raise InputError("The latent form's likelihood is never simulated: leave out exact=.")
        warn(fit.notices)
        fields = result_fields(self, self._inputs, problem, fit)
        return TobitResult(names=self.names, method=own, cov_type=options.cov_type, **fields)

    def loglik(self, params: ValuesLike) -> float:
        """The log-likelihood: exact in the observed form, and pairwise in the latent.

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
            Indexed like the data.
        """
        y = self._problem.draw(parameter_vector(params, self.names), rng)
        return self._inputs.rows.series(y, self._inputs.design.response or "y")

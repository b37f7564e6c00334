"""The spatial ordered probit: its data, their checks, and the options of a fit."""

from collections.abc import Hashable, Mapping, Sequence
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
    capture_context,
    parameter_vector,
    read_arrays,
)
from spcore._data.design import require_response
from spcore._progress import staged_methods
from spcore._threads import serial_blas
from spcore._typing import Seed
from spcore.inference import fixed_seed, resolve_cov_type, warn
from spcore.inference.pairwise.estimation import SANDWICHES
from spcore.inference.pairwise.model import PairedModel
from spcore.inference.pairwise.options import DrawOptions, PairOptions, single_terms
from spcore.inference.pairwise.results import result_fields
from spcore.ordered.estimation import estimate
from spcore.ordered.grades import coded, graded_design, with_grades
from spcore.ordered.problem import OrderedProblem, cut_names
from spcore.ordered.results import OrderedProbitResult
from spcore.weights import WeightsLike

_MODEL = "probit for grades"


@staged_methods
class OrderedProbit(PairedModel):
    """Grade j if cutⱼ₋₁ < y* ≤ cutⱼ, where y* = ρWy* + Xβ + u, u = λMu + ε and ε is N(0, 1).

    The first cut is 0, and the others are the parameters ``cut[2]``, ``cut[3]`` and so on. It is
    fitted by pairwise likelihood, and with two grades it is `Probit`.

    Parameters
    ----------
    formula, data
        The response has ordered categories or evenly spaced integers, and no grade is empty.
        Without one, as in ``"~ x"``, the model can only simulate.
    lag, error
        The weights W and M. Give either or both.
    durbin, durbin_weights, unit
        As in `Probit`.
    pairs, match_at
        As in `Probit`, but by default the most correlated units are paired.

    Attributes
    ----------
    names
        The parameters' names.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spcore as sp
    >>> w = sp.Weights.lattice(20, 20).standardize("row")
    >>> data = pd.DataFrame({"x": np.random.default_rng(0).normal(size=400)})
    >>> truth = pd.Series({"Intercept": 0.3, "x": 1, "lag": 0.5, "cut[2]": 1.2})
    >>> data["grade"] = sp.OrderedProbit("~ x", data, lag=w).simulate(truth, rng=1)
    >>> result = sp.OrderedProbit("grade ~ x", data, lag=w).fit()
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
        pairs: str | pd.DataFrame | ArrayLike = "correlated",
        match_at: ValuesLike | None = None,
    ) -> None:
        frame = as_frame(data)
        design, grades = graded_design(formula, frame, capture_context(1))
        spatial = single_terms(_MODEL, lag, error, durbin, durbin_weights)
        rows = UnitRows.of_table(frame, unit, spatial.weights)
        self._set_up(design, grades, rows, spatial, pairs, match_at)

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
        pairs: str | pd.DataFrame | ArrayLike = "correlated",
        match_at: ValuesLike | None = None,
    ) -> Self:
        """A model of y on x as given. The first cut is 0, so x should hold a constant.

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
        OrderedProbit
        """
        model = cls.__new__(cls)
        spatial = single_terms(_MODEL, lag, error, durbin, durbin_weights)
        numbers, categories = coded(y)
        design, rows = read_arrays(numbers, x, names, spatial.weights)
        model._set_up(*with_grades(design, categories), rows, spatial, pairs, match_at)
        return model

    def _set_up(
        self,
        design: Design,
        grades: pd.Index | None,
        rows: UnitRows,
        spatial: SpatialTerms,
        pairs: Any,
        match_at: Any,
    ) -> None:
        grades = pd.Index([0, 1]) if grades is None else grades
        design = self._read(_MODEL, design, rows, spatial, pairs, match_at, cut_names(len(grades)))
        self._problem = OrderedProblem(design.y, design.x, self._pairing, grades)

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
    ) -> OrderedProbitResult:
        """Maximise the pairwise likelihood and estimate the covariance.

        Parameters
        ----------
        method
            "pairwise", the only estimator.
        cov_type
            "sandwich", which allows for the model's dependence across pairs; "cluster", "hac" or
            "conley", as in `Probit.fit`; or "none".
        draws
            Latent fields simulated for the sandwich.
        cluster, coords, cutoff, neighbours, kernel, metric, radius, small_sample
            Which errors may be correlated, as in `Probit.fit`.
        starts, tol, max_iter
            Where each search starts and when it stops, as in `Probit.fit`.
        rng, n_jobs, progress
            The seed, which is fixed by default; joblib workers; and whether to show a bar.

        Returns
        -------
        OrderedProbitResult
        """
        require_response(self._inputs.design.response)
        options = PairOptions.read(
            self._parameters,
            self._inputs.rows,
            self._problem.field,
            method=method,
            cov_type=resolve_cov_type(cov_type, SANDWICHES),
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
        fields = result_fields(self, self._inputs, self._problem, fit)
        return OrderedProbitResult(
            names=self.names, method=method, cov_type=options.cov_type, **fields
        )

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
        problem = self._problem
        return problem.likelihood.loglik(parameter_vector(params, self.names), problem.response)

    def simulate(self, params: ValuesLike, *, rng: Seed = None) -> pd.Series:
        """Draw a response.

        Parameters
        ----------
        params
            The parameters, by name or by position. In a model without a response, the cuts that
            they hold decide the number of grades.
        rng
            A seed or a generator.

        Returns
        -------
        Series
            Indexed like the data: the response's grades, or else 0, 1, 2 and so on.
        """
        problem, names, response = self._problem, self.names, self._inputs.design.response
        if not response:
            if isinstance(params, Mapping | pd.Series):
                cuts = sum(str(name).startswith("cut[") for name in dict(params).keys() - names)
            else:
                cuts = max(np.size(params) - len(names), 0)
            problem = replace(problem, grades=pd.Index(np.arange(2 + cuts)))
            names += cut_names(2 + cuts)
        grades = problem.draw(parameter_vector(params, names), rng)
        return self._inputs.rows.series(grades, response or "y")

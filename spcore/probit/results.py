"""A fitted spatial probit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr

from spcore._base.aliases import Table
from spcore._base.checks import check_option
from spcore._data import CrossSection
from spcore._typing import FloatArray, Seed
from spcore.inference import (
    EffectRequest,
    Multipliers,
)
from spcore.inference.pairwise.estimation import PairwiseFit
from spcore.inference.pairwise.options import PairOptions
from spcore.inference.pairwise.results import LatentResult, result_fields
from spcore.probit.bootstrap import BootstrapCovariance
from spcore.probit.multipliers import probability_multipliers
from spcore.probit.problem import ProbitProblem


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ProbitResult(LatentResult):
    """What `Probit.fit` returns. `loglik` is the pairwise log-likelihood, summed over the pairs.

    Attributes
    ----------
    model
        The `Probit` that was fitted.
    iterations
        The Newton steps that led to the estimates.
    simulation_error
        The largest relative Monte Carlo error among the standard errors.
    interpolation_error
        The relative error of the model on which a bootstrap refitted.
    failed_draws
        Bootstrap refits left out because they were separated or did not converge.
    cutoff
        The reach of Conley's kernel.

    Examples
    --------
    >>> import spcore as sp
    >>> from spcore.demo import house_sales
    >>> sales, w = house_sales()
    >>> result = sp.Probit("ac ~ age + np.log(sqft)", sales, lag=w).fit()
    >>> effects = result.marginal_effects("age")
    >>> bool(effects.loc[("age", "total"), "conf_high"] < 0)
    True
    """

    interpolation_error: float | None
    failed_draws: int
    _problem: ProbitProblem
    _refits: FloatArray | None

    @property
    def bootstrap_params(self) -> pd.DataFrame | None:
        """The estimates of each successful bootstrap refit, if the covariance came from them."""
        if self._refits is None:
            return None
        return pd.DataFrame(self._refits, columns=self.names, copy=True)

    def impacts(self, level: float = 0.95, *, at: str = "average") -> pd.DataFrame:
        """The average effects on P(y = 1) of each term that varies: equation (20).

        Every effect is a derivative, also that of a dummy. It warns where a variable enters several
        terms; `marginal_effects` is for those, and gives a category's discrete change.

        Parameters
        ----------
        level
            The coverage of the intervals, which come from the delta method.
        at
            With "average" each unit keeps its own regressors; with "mean" all have the sample mean
            of each column of the design.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by (term, effect): direct, indirect and total.
        """
        return self._impacts(level, self._regressors_at(at))

    def unit_impacts(self, *, at: str = "average", std_errors: bool = False) -> pd.DataFrame:
        """Each unit's impacts.

        ``spill_in`` is the effect on a unit's probability of a rise everywhere else, and
        ``spill_out`` the summed effect on all others of a rise there. Both average to the indirect
        effect.

        Parameters
        ----------
        at
            As in `impacts`.
        std_errors
            Whether to give the standard errors in place of the impacts.

        Returns
        -------
        DataFrame
            A row for each id, in columns (term, effect): direct, spill_in and spill_out.
        """
        return self._unit_impacts(std_errors, self._regressors_at(at))

    def predict(
        self, data: Table | ArrayLike | None = None, *, kind: str = "probability"
    ) -> pd.Series:
        """Predict from the regressors alone: the observed responses play no part.

        Parameters
        ----------
        data
            New regressors for the same units: a table, or an array after `Probit.from_arrays`.
        kind
            "probability" or "reduced" is P(y = 1), equation (3); "latent" is the mean of y*; and
            "trend" is Xβ.

        Returns
        -------
        Series
        """
        check_option("kind", kind, ("probability", "reduced", "latent", "trend"))
        problem, (x, index, place) = self._problem, self._new_x(data)
        if kind in ("trend", "latent"):
            values = self._linear(x, kind)
        else:
            values, kind = ndtr(problem.index(self.estimates, x)), "probability"
        return pd.Series(values[place], index=index, name=kind)

    def residuals(self, kind: str = "response") -> pd.Series:
        """The residuals.

        Parameters
        ----------
        kind
            "response" or "reduced" is y − p; "pearson" divides that by √(p(1 − p)); and
            "generalized" is the mean of the standardised noise given y.

        Returns
        -------
        Series
        """
        check_option("kind", kind, ("response", "reduced", "pearson", "generalized"))
        sign = 2 * self._problem.y - 1
        z = sign * self._problem.index(self.estimates, self._problem.x)
        if kind == "pearson":
            size = np.exp((log_ndtr(-z) - log_ndtr(z)) / 2)
        elif kind == "generalized":
            size = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        else:
            size = ndtr(-z)
        return self._inputs.rows.series(sign * size, "residual")

    def simulate(self, *, rng: Seed = None) -> pd.Series:
        """Draw a response at the estimates.

        Parameters
        ----------
        rng
            A seed or a generator.

        Returns
        -------
        Series
            Zeros and ones, indexed like the data.
        """
        return self._inputs.rows.series(self._problem.draw(self.estimates, rng), self.response)

    def _multipliers(self, request: EffectRequest) -> Multipliers:
        return probability_multipliers(self._inputs, self._problem, self.estimates, request)

    def _title(self) -> str:
        return self._spatial_title("probit")

    def _details(self) -> list[tuple[str, Any]]:
        ones = int(self._problem.y.sum())
        return [("Observations", f"{self.nobs:,} ({ones:,} ones)"), *super()._details()]

    def _describe_covariance(self, *more: str) -> str:
        refits = [] if self._refits is None else [f"{len(self._refits):,} refits"]
        return super()._describe_covariance(*more, *refits)


def probit_result(
    model: object,
    inputs: CrossSection,
    problem: ProbitProblem,
    options: PairOptions,
    fit: PairwiseFit,
) -> ProbitResult:
    """Label a fit."""
    covariance = fit.covariance
    runs = covariance if isinstance(covariance, BootstrapCovariance) else None
    return ProbitResult(
        names=options.names,
        method="pairwise",
        cov_type=options.cov_type,
        interpolation_error=runs.interpolation_error if runs else None,
        failed_draws=runs.failed if runs else 0,
        _refits=runs.refits if runs else None,
        **result_fields(model, inputs, problem, fit),
    )

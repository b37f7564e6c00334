"""The part of a SARAR result that tests the model and its spatial coefficients."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._threads import serial_blas
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import HypothesisTest, ModelResult, grid_around, held_maximum, profile_curve
from spcore.inference.profiles import profiled_name
from spcore.sarar import diagnostics
from spcore.sarar.inputs import SARARInputs
from spcore.sarar.intervals import accepted_intervals
from spcore.sarar.likelihood import SumOfSquares, concentrated_loglik
from spcore.sarar.problem import SARARProblem
from spcore.sarar.records import SARARFit
from spcore.weights import WeightsLike


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SARARTests(ModelResult):
    """The fields of `SARARResult`, and its tests."""

    _inputs: SARARInputs
    _problem: SARARProblem
    _fit: SARARFit

    @property
    def overidentification(self) -> HypothesisTest | None:
        """Hansen's J test of spare moments: after "gmm", or "gs2sls" with endogenous regressors."""
        return self._fit.overidentification

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """The strength of the instruments, in a model with endogenous regressors.

        There is a row for each of those and for each lag. ``partial_r2``, ``f``, ``df`` and
        ``p_value`` are those of the excluded instruments, robust as `cov_type` is, and at least to
        unequal variances. ``conditional_f`` allows for the other rows, and should exceed 10.
        """
        return None if self._fit.first_stage is None else self._fit.first_stage.copy()

    def breusch_pagan(self) -> HypothesisTest:
        """The studentised Breusch-Pagan test that no regressor changes the variance of v.

        With observation weights it tests the weighted innovations. Instruments take the place of
        endogenous regressors.

        Returns
        -------
        HypothesisTest
        """
        return diagnostics.breusch_pagan(self._problem, self._coefficients)

    def hausman_test(self) -> HypothesisTest:
        """Pace and LeSage's test that an error model and least squares estimate the same β.

        They do if the model is right, so a rejection points to a missing lag or regressor. Except
        after "ml", the test is robust as `cov_type` is.

        Returns
        -------
        HypothesisTest
        """
        problem, options = self._problem, self._fit.options
        if problem.p or problem.instruments or not (problem.q and problem.k):
            raise InputError(
                "The spatial Hausman test is for a model with error=, exogenous regressors and no "
                "lag, in which least squares is consistent too."
            )
        sigma2 = self.estimates[-1] if self.method == "ml" and not options.dependence else None
        return diagnostics.hausman(problem, self._gamma, sigma2, options.sum_variance)

    @serial_blas()
    def spatial_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals for the spatial coefficients that hold where their estimates are not normal.

        After "ml" they are those of the profile likelihood. After "ii", and with absorbed effects,
        they invert a score test of the estimating equations. Where the accepted values lie in two
        pieces, as when a lag and an error process can trade places, an interval spans both.

        Parameters
        ----------
        level
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            A row for each spatial coefficient: conf_low and conf_high.
        """
        names = list(self._inputs.spatial.names)
        table = self.conf_int(level).loc[names]
        if self.method not in ("ii", "ml") or self._fit.options.dependence:
            raise InputError(
                'These intervals need method="ii" or "ml", and a cov_type for independent '
                "innovations."
            )
        if not (names and self.converged):
            raise InputError("These intervals need a spatial coefficient and a fit that converged.")
        errors = self.std_errors[names].to_numpy()
        table[:] = accepted_intervals(self._problem, self._gamma, errors, self.method, level)
        return table

    def moran_test(self, weights: WeightsLike) -> HypothesisTest:
        """The Moran-type test (16) for correlation left in the innovations.

        It allows for the estimation of the spatial coefficients and, except after "ml", for
        heteroskedasticity.

        Parameters
        ----------
        weights
            The links along which to look for correlation.

        Returns
        -------
        HypothesisTest
        """
        problem, values, matrix = (
            self._problem,
            self._coefficients,
            self._inputs.rows.align(weights, "test"),
        )
        if self.cov_type == "none":
            raise InputError('The test needs the covariance: fit without cov_type="none".')
        if self._fit.options.dependence:
            raise InputError("The test is of independent innovations: fit the default cov_type.")
        if problem.rank or problem.instruments or self._fit.expansion is None:
            if problem.q or (problem.p and self.method != "gs2sls"):
                raise InputError(
                    'With instruments or absorbed effects the test needs method="gs2sls" and no '
                    "error process. Or add these weights to error=, and test that coefficient."
                )
            own = self.covariance[: values.size, : values.size]
            return diagnostics.linear_moran_test(problem, values, own, matrix)
        v, spatial = problem.innovations(values), slice(problem.k, values.size)
        covariance = self.covariance[spatial, spatial]
        if not np.isfinite(covariance).all():
            raise InputError("The test needs standard errors for the spatial coefficients.")
        return diagnostics.moran_type_test(
            problem,
            self._gamma,
            v,
            np.full(self.nobs, self.estimates[-1]) if self.method == "ml" else v**2,
            covariance,
            self._fit.expansion,
            matrix,
        )

    def morans_i(self, weights: WeightsLike) -> diagnostics.MoransI:
        """Moran's I of least-squares residuals.

        Parameters
        ----------
        weights
            The links along which to look for correlation.

        Returns
        -------
        HypothesisTest
            Its z score under normality, with `i`, `expectation` and `variance`.
        """
        self._require_least_squares("Moran's I")
        return diagnostics.morans_i(self._problem, self._inputs.rows.align(weights, "test"))

    def lm_tests(self, weights: WeightsLike) -> pd.DataFrame:
        """Lagrange multiplier tests of least squares against an error process, a lag, or both.

        Each "robust" test allows for the other alternative. All assume one variance.

        Parameters
        ----------
        weights
            The weights of the alternatives.

        Returns
        -------
        DataFrame
            A row for each test: statistic, df and p_value.
        """
        self._require_least_squares("An LM test")
        return diagnostics.lm_tests(self._problem, self._inputs.rows.align(weights, "test"))

    def profile(
        self,
        name: str | None = None,
        values: ArrayLike | None = None,
        *,
        progress: bool | None = None,
    ) -> pd.Series:
        """The log-likelihood maximised over everything but one spatial coefficient, after "ml".

        Parameters
        ----------
        name
            The coefficient; by default the first.
        values
            Its values; by default four standard errors on each side, within the parameter space.
        progress
            Whether to show a bar.

        Returns
        -------
        Series
            Indexed by `values`, with NaN where there is no maximum.
        """
        if self.method != "ml":
            raise InputError('A profile likelihood needs a fit with method="ml".')
        if self._problem.rank:
            raise InputError(
                "With absorbed effects no likelihood is maximised: use spatial_intervals."
            )
        problem, gamma = self._problem, self._gamma
        name, position = profiled_name(name, self._inputs.spatial.names)
        squares = SumOfSquares(problem)
        return profile_curve(
            lambda value, start: held_maximum(
                concentrated_loglik(problem, squares), start, position, value, tol=1e-5
            ),
            gamma,
            name=name,
            centre=gamma[position],
            values=values,
            default=grid_around(
                gamma[position], self.std_errors[name], problem.scales[position] / 2
            ),
            progress=progress,
        )

    @property
    def _coefficients(self) -> FloatArray:
        """(β, γ), without σ²."""
        return self.estimates[: self._problem.k + self._problem.p + self._problem.q]

    @property
    def _gamma(self) -> FloatArray:
        return self._coefficients[self._problem.k :]

    def _require_least_squares(self, what: str) -> None:
        if self._problem.instruments:
            raise InputError(f"{what} needs exogenous regressors: use moran_test.")
        if self._gamma.size:
            raise InputError(
                f"{what} is for least squares: fit model.with_order(0, 0), or use moran_test."
            )

"""A fitted SARAR model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.aliases import Table
from spcore._base.checks import check_option
from spcore._data import CrossSection
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import (
    COV_TYPES,
    UNIT_EFFECTS,
    EffectRequest,
    HypothesisTest,
    ModelResult,
    Multipliers,
    grid_around,
    held_maximum,
    profile_curve,
    weights_label,
)
from spcore.inference.changes import read_groups, unit_groups
from spcore.inference.impacts import effect_table, unit_table
from spcore.inference.profiles import profiled_name
from spcore.linalg.probes import random_signs
from spcore.sarar import diagnostics, prediction
from spcore.sarar.binding import condition_number
from spcore.sarar.estimation import METHODS
from spcore.sarar.likelihood import SumOfSquares, concentrated_loglik
from spcore.sarar.multipliers import innovation_effect, regressor_multipliers
from spcore.sarar.problem import SARARProblem
from spcore.sarar.records import SARARFit, SearchOptions
from spcore.sarar.selection import residual_information
from spcore.sarar.simulation import draw_response, normal_response
from spcore.weights import WeightsLike


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SARARResult(ModelResult):
    """What `SARAR.fit` returns. Values for each row are indexed like the data.

    Attributes
    ----------
    model
        The `SARAR` that was fitted.

    Examples
    --------
    >>> import spcore as sp
    >>> from spcore.demo import house_sales
    >>> sales, w = house_sales()
    >>> result = sp.SARAR("np.log(price) ~ age + I(age**2)", sales, lag=w).fit()
    >>> list(result.marginal_effects(at={"age": 20}).index)
    [('age', 'direct'), ('age', 'indirect'), ('age', 'total')]
    """

    _inputs: CrossSection
    _problem: SARARProblem
    _fit: SARARFit

    @property
    def ric(self) -> float:
        """The residual information criterion. One innovation near zero can swing it."""
        return residual_information(self._residuals(), self._problem.k)

    @property
    def rmspe(self) -> float:
        """The root mean squared error of the reduced-form prediction S⁻¹Xβ."""
        return float(np.sqrt(np.mean(self._residuals("reduced") ** 2)))

    @property
    def solutions(self) -> pd.DataFrame:
        """The spatial coefficients of each distinct root or peak found, the reported one first."""
        rows = self._gamma[None] if self._fit.solutions is None else self._fit.solutions
        return pd.DataFrame(rows, columns=list(self._inputs.spatial.names), copy=True)

    @property
    def jacobian(self) -> pd.DataFrame | None:
        """Ψ, the derivative of the binding functions (rows) at an indirect-inference estimate."""
        if self._fit.jacobian is None:
            return None
        names = list(self._inputs.spatial.names)
        return pd.DataFrame(self._fit.jacobian, index=names, columns=names, copy=True)

    @property
    def jacobian_condition(self) -> float | None:
        """The condition number of `jacobian`. A large one means that the root is ill-determined."""
        psi = self._fit.jacobian
        return None if psi is None or not psi.size else condition_number(psi, self._problem)

    @property
    def overidentification(self) -> HypothesisTest | None:
        """Hansen's J test, for a GMM fit with more moments than parameters."""
        return self._fit.overidentification

    def impacts(self, level: float = 0.95, *, innovation: bool = False) -> pd.DataFrame:
        """The exact average impacts of each term that varies, together with its Durbin terms.

        It warns where a variable enters several terms; see `marginal_effects` for those.

        Parameters
        ----------
        level
            The coverage of the intervals, which come from the delta method.
        innovation
            Whether to end with the impacts of v, which act through (RS)⁻¹.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by (term, effect): direct, indirect and total.
        """
        table = self._impacts(level)
        if not innovation:
            return table
        request = EffectRequest(read_groups(self._inputs.rows))
        effect = innovation_effect(self._problem, self.estimates, request)
        last = effect_table([effect], self.covariance, request.groups, level, df=self.cov_df)
        return pd.concat([table, last]) if len(table) else last

    def unit_impacts(self, *, innovation: bool = False, std_errors: bool = False) -> pd.DataFrame:
        """Each unit's impacts.

        ``spill_in`` is a unit's response to a rise of one everywhere else, and ``spill_out`` the
        summed response of all others to a rise of one there. Both average to the indirect impact.

        Parameters
        ----------
        innovation
            Whether to end with the impacts of v.
        std_errors
            Whether to give the standard errors in place of the impacts.

        Returns
        -------
        DataFrame
            A row for each id, in columns (term, effect): direct, spill_in and spill_out.
        """
        table = self._unit_impacts(std_errors)
        if innovation:
            request = EffectRequest(unit_groups(self._inputs.rows), UNIT_EFFECTS, slopes=std_errors)
            effect = innovation_effect(self._problem, self.estimates, request)
            last = unit_table([effect], request.groups, self.covariance if std_errors else None)
            table = pd.concat([table, last], axis=1)
        return table

    def residuals(self, kind: str = "innovation") -> pd.Series:
        """The residuals.

        Parameters
        ----------
        kind
            "innovation" is v = Ru, "structural" is u = Sy − Xβ, and "reduced" is y − S⁻¹Xβ.

        Returns
        -------
        Series
        """
        check_option("kind", kind, prediction.RESIDUALS)
        return self._inputs.rows.series(self._residuals(kind), "residual")

    def predict(
        self,
        data: Table | None = None,
        *,
        kind: str = "reduced",
        lag: WeightsLike | Sequence[WeightsLike] | None = None,
        error: WeightsLike | Sequence[WeightsLike] | None = None,
        durbin_weights: WeightsLike | Sequence[WeightsLike] | None = None,
    ) -> pd.Series:
        """Predict the response of the fitted rows, or of the rows of `data`.

        Parameters
        ----------
        data
            New regressors, to which the fitted formula is applied. If the weights have ids, fitted
            units that `data` leaves out keep their regressors. If not, `data` needs a row for every
            unit, the fitted ones first.
        kind
            "reduced" is S⁻¹Xβ, the mean given the regressors alone, and "trend" is Xβ.
            "conditional" is the best linear predictor of new units from the fitted units'
            responses. For the fitted data only, "structural" is Xβ + ΣλᵢWᵢy, and "leave_one_out"
            is the best linear predictor from all the other responses.
        lag, error, durbin_weights
            Weights that replace the model's, such as larger ones that include new units.

        Returns
        -------
        Series
        """
        check_option("kind", kind, prediction.PREDICTIONS)
        given = {"lag": lag, "error": error, "durbin_weights": durbin_weights}
        if data is not None:
            return prediction.predict_new(self._inputs, self._coefficients, data, kind, given)
        if any(weights is not None for weights in given.values()):
            raise InputError("To predict on new weights, give the units' regressors as data.")
        if kind == "conditional":
            raise InputError('kind="conditional" is for new units. Try "leave_one_out".')
        values = prediction.predict(self._problem, self._coefficients, kind)
        return self._inputs.rows.series(values, self.response)

    def simulate(self, *, rng: Seed = None) -> pd.Series:
        """Draw a response at the estimates.

        After "ml" the innovations are normal. After the robust methods they are the fitted ones
        with random signs, so that each unit keeps its own variance.

        Parameters
        ----------
        rng
            A seed or a generator.

        Returns
        -------
        Series
        """
        if self.method == "ml":
            y = normal_response(self._problem, self._coefficients, self.estimates[-1], rng)
        else:
            signs = random_signs(np.random.default_rng(rng), (self.nobs,))
            y = draw_response(self._problem, self._coefficients, signs * self._residuals())
        return self._inputs.rows.series(y, self.response)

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
        if self._fit.expansion is None:
            raise InputError('The test needs the covariance: fit without cov_type="none".')
        v, spatial = self._residuals(), slice(self._problem.k, len(self._coefficients))
        covariance = self.covariance[spatial, spatial]
        if not np.isfinite(covariance).all():
            raise InputError("The test needs standard errors for the spatial coefficients.")
        return diagnostics.moran_type_test(
            self._problem,
            self._gamma,
            v,
            np.full(self.nobs, self.estimates[-1]) if self.method == "ml" else v**2,
            covariance,
            self._fit.expansion,
            self._inputs.rows.align(weights, "test"),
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

    def _residuals(self, kind: str = "innovation") -> FloatArray:
        return prediction.residuals(self._problem, self._coefficients, kind)

    def _multipliers(self, request: EffectRequest) -> Multipliers:
        return regressor_multipliers(self._inputs, self._problem, self.estimates, request)

    def _require_least_squares(self, what: str) -> None:
        if self._gamma.size:
            raise InputError(
                f"{what} is for least squares: fit model.with_order(0, 0), or use moran_test."
            )

    def _title(self) -> str:
        durbin = " with Durbin terms" if self._inputs.design.durbin else ""
        return f"SARAR({self._problem.p}, {self._problem.q}){durbin}"

    def _details(self) -> list[tuple[str, Any]]:
        spatial = self._gamma.size or self.method == "ml"
        lines: list[tuple[str, Any]] = [
            ("Method", METHODS[self.method].title if spatial else "least squares"),
            ("Covariance", COV_TYPES[self.cov_type]),
        ]
        if self.jacobian_condition is not None:
            lines.append(("Jacobian condition", f"{self.jacobian_condition:.3g}"))
        if (test := self.overidentification) is not None:
            lines.append(
                ("J test", f"chi2({test.df}) = {test.statistic:.3f}, p = {test.p_value:.3f}")
            )
        return lines + [
            (weights_label(w.name), w.describe()) for w in self._inputs.spatial.distinct
        ]


def sarar_result(
    model: object,
    inputs: CrossSection,
    problem: SARARProblem,
    method: str,
    options: SearchOptions,
    fit: SARARFit,
) -> SARARResult:
    """Label a fit."""
    return SARARResult(
        names=options.names,
        estimates=fit.values,
        covariance=fit.covariance,
        nobs=problem.n,
        converged=fit.converged,
        loglik=fit.loglik,
        notices=fit.notices,
        response=inputs.design.response,
        method=method,
        cov_type=options.cov_type,
        model=model,
        _inputs=inputs,
        _problem=problem,
        _fit=fit,
    )

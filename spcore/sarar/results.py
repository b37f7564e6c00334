"""A fitted SARAR model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.checks import check_option
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import HypothesisTest, Result, profile_curve, weights_label
from spcore.sarar import diagnostics, impacts, prediction
from spcore.sarar.estimation import METHODS
from spcore.sarar.indirect import condition_number
from spcore.sarar.maximum_likelihood import profile_loglik
from spcore.sarar.records import Estimate
from spcore.sarar.selection import residual_information
from spcore.sarar.simulation import draw_response

if TYPE_CHECKING:
    from spcore.sarar.model import SARAR

_COVARIANCES = {
    "robust": "robust to heteroskedasticity",
    "expected": "expected information",
    "observed": "observed information",
    "sandwich": "sandwich, for non-normal innovations",
    "none": "not computed",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SARARResult(Result):
    """What `SARAR.fit` returns. Values for each row are indexed like the data."""

    model: "SARAR"
    _found: Estimate

    @property
    def _coefficients(self) -> FloatArray:
        """(β, γ), without σ²."""
        return self.estimates[: len(self.model.names)]

    @property
    def _gamma(self) -> FloatArray:
        return self._coefficients[self.model._problem.k :]

    @property
    def _spatial_names(self) -> list[str]:
        return list(self.model.names[self.model._problem.k :])

    def _residuals(self, kind: str = "innovation") -> FloatArray:
        return prediction.residuals(self.model._problem, self._coefficients, kind)

    @property
    def ric(self) -> float:
        """The residual information criterion. One innovation near zero can swing it."""
        return residual_information(self._residuals(), self.model._problem.k)

    @property
    def rmspe(self) -> float:
        """The root mean squared error of the reduced-form prediction S⁻¹Xβ."""
        return float(np.sqrt(np.mean(self._residuals("reduced") ** 2)))

    @property
    def solutions(self) -> pd.DataFrame:
        """The spatial coefficients of each distinct root or peak found, the reported one first."""
        found = self._found.solutions
        rows = self._gamma[None] if found is None else found
        return pd.DataFrame(rows, columns=self._spatial_names, copy=True)

    @property
    def jacobian(self) -> pd.DataFrame | None:
        """Ψ, the derivative of the binding functions (rows) at an indirect-inference estimate."""
        if self._found.jacobian is None:
            return None
        names = self._spatial_names
        return pd.DataFrame(self._found.jacobian, index=names, columns=names, copy=True)

    @property
    def jacobian_condition(self) -> float | None:
        """The condition number of `jacobian`. A large one means that the root is ill-determined."""
        psi = self._found.jacobian
        return None if psi is None or not psi.size else condition_number(psi, self.model._problem)

    @property
    def overidentification(self) -> HypothesisTest | None:
        """Hansen's J test, for a GMM fit with more moments than parameters."""
        return self._found.overidentification

    def impacts(self, level: float = 0.95, *, innovation: bool = False) -> pd.DataFrame:
        """Exact average direct, indirect and total impacts, with delta-method standard errors.

        Each regressor that varies is taken together with its Durbin terms. With `innovation`, the
        table ends with the impacts of v, which act through (RS)⁻¹.
        """
        return impacts.average(self.model, self.estimates, self.covariance, level, innovation)

    def unit_impacts(self, *, innovation: bool = False) -> pd.DataFrame:
        """Each unit's direct, spill_in and spill_out impacts, indexed by id, in columns by term."""
        return impacts.by_unit(self.model, self.estimates, innovation)

    def residuals(self, kind: str = "innovation") -> pd.Series:
        """The "innovation" v = Ru, the "structural" u = Sy − Xβ, or the "reduced" y − S⁻¹Xβ."""
        check_option("kind", kind, prediction.RESIDUALS)
        return self.model._labelled(self._residuals(kind), "residual")

    def predict(
        self,
        data: Any = None,
        *,
        kind: str = "reduced",
        lag: Any = None,
        error: Any = None,
        durbin_weights: Any = None,
    ) -> pd.Series:
        """Predict the response of the fitted rows, or of the rows of `data`.

        Parameters
        ----------
        data
            New regressors, to which the fitted formula is applied. Its rows are found by id or by
            index, in any order, and fitted units that it leaves out keep their regressors. Rows
            that have only positions must cover every unit, the fitted ones first.
        kind
            "reduced" is S⁻¹Xβ, the mean given the regressors alone, and "trend" is Xβ.
            "conditional" is the best linear predictor of new units from the fitted units'
            responses. For the fitted data only, "structural" is Xβ + ΣλᵢWᵢy, and "leave_one_out"
            is the best linear predictor from all the other responses.
        lag, error, durbin_weights
            Weights that replace the model's, such as larger ones that include new units.
        """
        check_option("kind", kind, prediction.PREDICTIONS)
        given = {"lag": lag, "error": error, "durbin_weights": durbin_weights}
        if data is not None:
            return prediction.predict_new(self.model, self._coefficients, data, kind, given)
        if any(weights is not None for weights in given.values()):
            raise InputError("To predict on new weights, give the units' regressors as data.")
        if kind == "conditional":
            raise InputError('kind="conditional" is for new units. Try "leave_one_out".')
        values = prediction.predict(self.model._problem, self._coefficients, kind)
        return self.model._labelled(values)

    def simulate(self, *, rng: Seed = None) -> pd.Series:
        """Draw a response at the estimates.

        After "ml" the innovations are normal. After the robust methods they are the fitted ones
        with random signs, so that each unit keeps its own variance.
        """
        if self.method == "ml":
            return self.model.simulate(self.estimates, rng=rng)
        signs = np.random.default_rng(rng).choice([-1.0, 1.0], self.nobs)
        y = draw_response(self.model._problem, self._coefficients, signs * self._residuals())
        return self.model._labelled(y)

    def moran_test(self, weights: Any) -> HypothesisTest:
        """The Moran-type test (16) for correlation along `weights` left in the innovations.

        It allows for the estimation of the spatial coefficients and, except after "ml", for
        heteroskedasticity.
        """
        if self._found.expansion is None:
            raise InputError('The test needs the covariance: fit without cov_type="none".')
        problem, v = self.model._problem, self._residuals()
        spatial = slice(problem.k, len(self.model.names))
        covariance = self.covariance[spatial, spatial]
        if not np.isfinite(covariance).all():
            raise InputError("The test needs standard errors for the spatial coefficients.")
        return diagnostics.moran_type_test(
            problem,
            self._gamma,
            v,
            np.full(self.nobs, self.estimates[-1]) if self.method == "ml" else v**2,
            covariance,
            self._found.expansion,
            self.model._rows.align(weights, "test"),
        )

    def morans_i(self, weights: Any) -> diagnostics.MoransI:
        """Moran's I of least-squares residuals, with its z score under normality."""
        self._require_least_squares("Moran's I")
        return diagnostics.morans_i(self.model._problem, self.model._rows.align(weights, "test"))

    def lm_tests(self, weights: Any) -> pd.DataFrame:
        """Lagrange multiplier tests of least squares against an error process, a lag, or both.

        Each "robust" test allows for the other alternative. All assume one variance.
        """
        self._require_least_squares("An LM test")
        return diagnostics.lm_tests(self.model._problem, self.model._rows.align(weights, "test"))

    def _require_least_squares(self, what: str) -> None:
        if any(self.model.order):
            raise InputError(
                f"{what} is for least squares: fit model.with_order(0, 0), or use moran_test."
            )

    def profile(self, name: str, values: ArrayLike | None = None) -> pd.Series:
        """The log-likelihood maximised over everything but the spatial coefficient `name`.

        By default `values` span four standard errors on each side, within the parameter space.
        """
        if self.method != "ml":
            raise InputError('A profile likelihood needs a fit with method="ml".')
        check_option("name", name, self._spatial_names)
        problem, index = self.model._problem, self._spatial_names.index(name)
        return profile_curve(
            lambda grid: profile_loglik(problem, self._gamma, index, grid),
            name,
            values,
            centre=self._gamma[index],
            error=self.std_errors[name],
            reach=problem.scales[index] / 2,
        )

    def _title(self) -> str:
        p, q = self.model.order
        durbin = " with Durbin terms" if self.model._design.durbin else ""
        return f"SARAR({p}, {q}){durbin}"

    def _details(self) -> list[tuple[str, Any]]:
        spatial = any(self.model.order) or self.method == "ml"
        lines: list[tuple[str, Any]] = [
            ("Method", METHODS[self.method].title if spatial else "least squares"),
            ("Covariance", _COVARIANCES[self.cov_type]),
        ]
        if self.jacobian_condition is not None:
            lines.append(("Jacobian condition", f"{self.jacobian_condition:.3g}"))
        if (test := self.overidentification) is not None:
            lines.append(
                ("J test", f"chi2({test.df}) = {test.statistic:.3f}, p = {test.p_value:.3f}")
            )
        described = self.model._spatial.distinct
        return lines + [(weights_label(item.name), item.describe()) for item in described]

"""What a fitted flow model offers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.arrays import float_array
from spcore._base.checks import check_count, check_option
from spcore._base.labels import describe_labels, match_ids
from spcore._typing import BoolArray, FloatArray, Seed
from spcore.exceptions import InputError
from spcore.flow.columns import Columns
from spcore.flow.effects import Effects, count_effects
from spcore.flow.estimation import Estimate, profile_loglik
from spcore.flow.impacts import Impacts
from spcore.flow.restrictions import LAG_NAMES
from spcore.flow.search import Settings
from spcore.flow.simulation import Equilibrium, linear_index
from spcore.inference import HypothesisTest, Result, delta_method, progress_bar

if TYPE_CHECKING:
    from spcore.flow.model import _FlowModel


@dataclass(frozen=True)
class Stability:
    """Two sizes of A = λ(I ⊗ W) + γ(M′ ⊗ I) + ρ(M′ ⊗ W).

    Spillovers die out if the spectral radius is below one. The stronger ‖A‖∞ < 1 (Assumption 3.1)
    makes the Tobit's map a contraction, which proves that its equilibrium is unique.
    """

    spectral_radius: float
    contraction_bound: float

    @property
    def stable(self) -> bool:
        """Whether the spectral radius is below one."""
        return self.spectral_radius < 1

    @property
    def contracts(self) -> bool:
        """Whether ‖A‖∞ is below one."""
        return self.contraction_bound < 1

    def __str__(self) -> str:
        state = "stable" if self.stable else "NOT stable"
        verdict = "holds" if self.contracts else "fails"
        return (
            f"{state} (spectral radius {self.spectral_radius:.4f}); "
            f"contraction bound {verdict} ({self.contraction_bound:.4f})"
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BaseFlowResult(Result):
    """What the results of the linear model and the Tobit share.

    `params` are corrected for bias if `bias_correction` says how. The log-likelihood belongs
    to the maximum, which is `uncorrected_params`. `route` is the way the
    log-determinant was found, and `approximation_error` is the most that simulated traces add
    to the error of any estimate, in standard errors.
    """

    model: "_FlowModel"
    bias_correction: str | None
    route: str
    approximation_error: float
    _uncorrected: FloatArray
    _effects: Effects | None
    _settings: Settings

    @classmethod
    def of(
        cls, model: "_FlowModel", estimate: Estimate, settings: Settings, method: str, cov_type: str
    ) -> Self:
        """Label an estimate."""
        return cls(
            names=model.names,
            estimates=estimate.params,
            covariance=estimate.covariance,
            nobs=model._problem.size,
            converged=bool(estimate.convergence.converged),
            loglik=float(estimate.convergence.loglik),
            notices=estimate.notices,
            response=model._source.response,
            method=method,
            cov_type=cov_type,
            model=model,
            bias_correction=estimate.correction,
            route=estimate.convergence.route,
            approximation_error=estimate.convergence.error,
            _uncorrected=estimate.uncorrected,
            _effects=estimate.effects,
            _settings=settings,
        )

    @property
    def uncorrected_params(self) -> pd.Series:
        """The maximum of the likelihood, before any bias correction."""
        return pd.Series(self._uncorrected, index=self._index(), name="uncorrected", copy=True)

    @property
    def lags(self) -> pd.Series:
        """All three spatial coefficients, including those that a restriction sets."""
        return pd.Series(self._delta, index=pd.Index(LAG_NAMES, name="term"), name="estimate")

    @property
    def effects(self) -> pd.DataFrame | None:
        """Each place's effects as destination and origin, given `params`; None without effects.

        The destination effects average zero. An effect is NaN where the place has no pair in that
        role, and −∞ where all of those pairs are censored.
        """
        if self._effects is None:
            return None
        places = self.model._source.places
        table = np.full((len(places.ids), 2), np.nan)
        table[: places.shape[0], 0], table[places.origin_numbers, 1] = self._effects
        return pd.DataFrame(table, places.ids, ["destination", "origin"])

    @property
    def n_params(self) -> int:
        problem = self.model._problem
        return len(self.names) + (count_effects(problem.present) if problem.effects else 0)

    def stability(self) -> Stability:
        """The spectral radius and the contraction bound at the estimates."""
        flows = self.model._problem.filter
        return Stability(
            float(flows.spectral_radius(self._delta)), float(flows.contraction_bound(self._delta))
        )

    def separability_test(self) -> HypothesisTest:
        """The Wald test of lag_both = −lag_dest · lag_origin."""
        if self.model._problem.restriction.names != LAG_NAMES:
            raise InputError("The test of separability needs a fit with all three lags free.")
        lag_dest, lag_origin, lag_both = self._delta
        error = delta_method(np.array([lag_origin, lag_dest, 1.0]), self.covariance[-4:-1, -4:-1])
        statistic = float((lag_both + lag_dest * lag_origin) / error) ** 2
        return HypothesisTest.chi_squared(
            statistic, 1, "Wald test", "lag_both = -lag_dest * lag_origin"
        )

    def symmetry_test(self, attributes: str | Sequence[str] | None = None) -> HypothesisTest:
        """The Wald test that attributes act alike at the destination and the origin, b = c.

        By default it takes every attribute x for which the model has ``dest(x)`` and ``orig(x)``.
        """
        slots = {(c.attribute, c.function): c.slot for c in self.model._source.attributes}
        paired = [
            name for name, function in slots if function == "dest" and (name, "orig") in slots
        ]
        chosen = (
            paired
            if attributes is None
            else [attributes]
            if isinstance(attributes, str)
            else list(attributes)
        )
        if not chosen or any(name not in paired for name in chosen):
            raise InputError(
                "The test needs attributes that enter as both dest(x) and orig(x). "
                f"This model has {describe_labels(paired, 12) or 'none'}."
            )
        unit = np.eye(len(self.names))
        test = self.wald_test(
            [unit[slots[name, "dest"]] - unit[slots[name, "orig"]] for name in chosen]
        )
        return replace(test, null=", ".join(f"dest({name}) = orig({name})" for name in chosen))

    def profile(
        self, name: str, values: ArrayLike | None = None, *, progress: bool | None = None
    ) -> pd.Series:
        """The log-likelihood with one lag held at each of `values`; NaN where there is no maximum.

        The default values span four standard errors on each side of the maximum.
        """
        problem = self.model._problem
        check_option("name", name, problem.restriction.names)
        position = self.names.index(name)
        if values is None:
            values = self._uncorrected[position] + np.linspace(-4, 4, 21) * self.std_errors[name]
        grid = float_array(values, "values").ravel()
        others = np.delete(self._uncorrected, position)[problem.x.count : -1]
        logliks = [
            profile_loglik(problem, name, value, replace(self._settings, start=others))
            for value in progress_bar(grid, progress, label="Profile")
        ]
        return pd.Series(logliks, index=pd.Index(grid, name=name), name="loglik", dtype=float)

    def multipliers(self) -> pd.DataFrame:
        """The mean and quartiles of S⁻¹ on its diagonal ("own") and off it ("cross"): Table 6.

        Beyond about 55 places the quartiles come from a fixed random sample of columns, whose
        share is ``attrs["share_of_columns"]``; those of a complete table's diagonal stay exact.
        """
        return self._impacts(self.model._problem.present).multipliers()

    def multiplier(self, origin: Hashable, destination: Hashable) -> Any:
        """One column of S⁻¹: how every flow responds to a unit shock to this pair."""
        source = self.model._source
        row = match_ids([destination], source.places.destinations, what="destination")[0]
        col = match_ids([origin], source.places.origins, what="origin")[0]
        if not source.present[row, col]:
            raise InputError(f"The pair from {origin!r} to {destination!r} lies outside the model.")
        cell = np.array([row * source.places.shape[1] + col])
        return source.label(self._impacts(source.present).inverse_columns(cell)[0], "multiplier")

    def simulate(self, *, rng: Seed = None) -> Any:
        """Draw one response for every pair at the estimates, with normal errors."""
        return self.model._simulate(self.estimates, self._effects, rng)

    @property
    def _delta(self) -> FloatArray:
        return self.model._problem.split(self.estimates)[1]

    def _impacts(self, moving: BoolArray, progress: bool | None = False) -> Impacts:
        model = self.model
        return Impacts(
            model._problem,
            model._source,
            self.estimates,
            moving,
            seed=self._settings.seed,
            progress=progress,
        )

    def _linear_index(self, x: Columns) -> FloatArray:
        return linear_index(self.model._problem, x, self.estimates, self._effects)

    def _structural(self, x: Columns) -> FloatArray:
        """AY + Xβ + effects at the observed flows."""
        problem = self.model._problem
        return problem.filter.product(self._delta, problem.y) + self._linear_index(x)

    def _changed(self, data: Any, places: Any) -> tuple[Any, Columns]:
        source, x = self.model._source, self.model._problem.x
        return (source, x) if data is None and places is None else source.changed(x, data, places)

    def _details(self) -> list[tuple[str, Any]]:
        problem, network = self.model._problem, self.model._source.network
        n, m = problem.y.shape
        outside = f", {n * m - self.nobs:,} outside the model" if self.nobs < n * m else ""
        lines = [
            (
                "Observations",
                f"{self.nobs:,} pairs of {m:,} origins and {n:,} destinations{outside}",
            )
        ]
        if network.origin is network.destination:
            lines.append(("Weights", network.destination.describe()))
        else:
            lines.append(("Destination weights", network.destination.describe()))
            lines.append(("Origin weights", network.origin.describe()))
        if problem.effects:
            lines.append(("Effects", "destination and origin"))
        if problem.effects or self.bias_correction:
            lines.append(("Bias correction", self.bias_correction or "none"))
        if problem.restriction.separable:
            lines.append(
                ("Restriction", f"lag_both = -lag_dest * lag_origin = {self._delta[2]:.4f}")
            )
        accuracy = "simulated" if self.route == "series" else "exact"
        lines.append(("Log-determinant", f"{self.route} route, {accuracy}"))
        if self.approximation_error:
            lines.append(("Simulation error", f"{self.approximation_error:.2g} standard errors"))
        # The bound settles stability without the eigenvalues, which a large fit may not have.
        bound = problem.filter.contraction_bound(self._delta)
        stability = (
            f"stable; contraction bound holds ({bound:.4f})" if bound < 1 else self.stability()
        )
        return [*lines, ("Stability", stability)]


class FlowResult(BaseFlowResult):
    """A fitted `Flow`."""

    def predict(self, data: Any = None, *, places: Any = None, kind: str = "reduced") -> Any:
        """Predicted flows, under new `data` on the same pairs or new `places` if those are given.

        `kind` is ``"reduced"`` for the expected flow S⁻¹(Xβ + effects), ``"structural"`` for the
        fit given the observed neighbouring flows, or ``"trend"`` for Xβ + effects alone.
        """
        check_option("kind", kind, ("reduced", "structural", "trend"))
        source, x = self._changed(data, places)
        return source.label(self._prediction(x, kind), kind)

    def residuals(self, kind: str = "structural") -> Any:
        """The flows less their ``"structural"`` or ``"reduced"`` prediction."""
        check_option("kind", kind, ("structural", "reduced"))
        problem = self.model._problem
        return self.model._source.label(problem.y - self._prediction(problem.x, kind), "residual")

    def counterfactual(self, data: Any = None, *, places: Any = None) -> pd.DataFrame:
        """Expected flows before and after a change of regressors, and their difference."""
        source, x = self._changed(data, places)
        before, after = (
            self._prediction(columns, "reduced") for columns in (self.model._problem.x, x)
        )
        return source.label_columns(
            {"baseline": before, "counterfactual": after, "change": after - before}
        )

    def impacts(
        self, level: float = 0.95, *, probes: int | None = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """Mean impacts on a flow, with standard errors by the delta method.

        A pair regressor has direct, indirect and total impacts. A place attribute's total splits
        into the flows out of the place (origin), into it (destination), within it, and between
        other places (network). On a large incomplete table that split is simulated from `probes`
        solves, and the column simulation_error appears; as many probes as places make it exact.
        """
        if probes is not None:
            check_count("probes", probes, 2)
        return self._impacts(self.model._problem.present, progress).table(
            self.covariance, level, probes
        )

    def unit_impacts(self, *, progress: bool | None = None) -> pd.DataFrame:
        """The impacts of each place's own attributes, in columns (term, effect)."""
        return self._impacts(self.model._problem.present, progress).by_place()

    def _prediction(self, x: Columns, kind: str) -> FloatArray:
        if kind == "structural":
            return self._structural(x)
        index = self._linear_index(x)
        return index if kind == "trend" else Equilibrium(self.model._problem, self.estimates)(index)

    def _title(self) -> str:
        return "Spatial autoregressive flow model"

    def _details(self) -> list[tuple[str, Any]]:
        return [("Method", "quasi-maximum likelihood"), *super()._details()]

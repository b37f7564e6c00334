"""What a fitted Poisson model of flows offers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.aliases import At, RowLabels, Table
from spcore._base.checks import check_count, check_option
from spcore._typing import BoolArray, FloatArray, Seed
from spcore.flow.changes import Channels, Shift
from spcore.flow.columns import Columns
from spcore.flow.effects import TwoWayEffects
from spcore.flow.gravity import trend_of_rows
from spcore.flow.inputs import FlowSource, PairValues, TableSource
from spcore.flow.multipliers import FlowMultipliers
from spcore.flow.poisson_changes import MeanFlowMultipliers
from spcore.flow.poisson_problem import FlowMean
from spcore.flow.results import BaseFlowResult
from spcore.flow.search import FlowSettings
from spcore.inference.exponential.effects import is_log_scale
from spcore.inference.exponential.estimation import PseudoFit, profile
from spcore.inference.exponential.mean import draw_counts, exponentiate, residuals_of
from spcore.inference.exponential.scores import PseudoEquations, PseudoErrors
from spcore.inference.separation import Separation

_SPATIAL_LINES = ("Weights", "Destination weights", "Origin weights", "Stability")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FlowPoissonResult(BaseFlowResult):
    """What `FlowPoisson.fit` returns. Values for each pair come in the form of the flows.

    `loglik` is the Poisson pseudo-log-likelihood, to which AIC, BIC and `lr_test` do not apply.

    Attributes
    ----------
    model
        The `FlowPoisson` that was fitted.

    Examples
    --------
    >>> import numpy as np, spcore as sp
    >>> w, rng = sp.Weights.lattice(6, 6).standardize("row"), np.random.default_rng(0)
    >>> x = rng.normal(size=(36, 36))
    >>> y = rng.poisson(np.exp(3 - x))
    >>> result = sp.FlowPoisson.from_arrays(y, x, weights=w, names=["x"], effects="twoway").fit()
    >>> result.impacts(scale="log").estimate.round(1).loc["x", "direct"].item()
    -1.0
    """

    _effects: TwoWayEffects | None
    _mean: FlowMean
    _alpha: FloatArray
    _errors: PseudoErrors
    _separation: Separation | None

    full_likelihood: ClassVar[bool] = False
    likelihood_kind: ClassVar[str] = "Pseudo"

    def predict(
        self,
        data: Table | ArrayLike | None = None,
        *,
        places: Table | None = None,
        kind: str = "reduced",
    ) -> PairValues:
        """Predicted flows, with any effects as they were fitted.

        Parameters
        ----------
        data, places
            New tables of the same pairs and the same places. For a model made from arrays, a new
            x, and a mapping from attributes to their values. Without lags `data` may list any
            pairs, and without effects too their places may be new.
        kind
            "reduced" for the mean flow, "log" for its logarithm S⁻¹(Xβ + effects), or "trend" for
            Xβ + effects alone.

        Returns
        -------
        Series or ndarray
        """
        check_option("kind", kind, ("reduced", "log", "trend"))
        lagged = self._problem.restriction.free
        if data is not None and isinstance(self._inputs, TableSource) and not lagged:
            rows = trend_of_rows(self._inputs, self.estimates, self._effects, data, places)
            values = exponentiate(rows.to_numpy()) if kind == "reduced" else rows
            return pd.Series(values, rows.index, name=kind)
        source, x = self._changed(data, places)
        if kind == "trend":
            return source.label(self._linear_index(x), kind)
        table = self._log_means(x)
        return source.label(table if kind == "log" else exponentiate(table), kind)

    def residuals(self, kind: str = "response") -> PairValues:
        """The residuals.

        Parameters
        ----------
        kind
            "response" or "reduced" is y − μ, "pearson" divides that by √μ, and "deviance" is the
            signed root of each pair's Poisson deviance.

        Returns
        -------
        Series or ndarray
        """
        means = exponentiate(self._log_means(self._problem.x))
        values = residuals_of(self._mean.y, means.ravel(), kind)
        return self._inputs.label(values.reshape(means.shape), "residual")

    def counterfactual(
        self, data: Table | ArrayLike | None = None, *, places: Table | None = None
    ) -> pd.DataFrame:
        """Mean flows before and after a change of regressors.

        Any effects stay as they were fitted, so the places' totals are free to change.

        Parameters
        ----------
        data, places
            As in `predict`.

        Returns
        -------
        DataFrame
            A row for each pair: baseline, counterfactual and change.
        """
        source, x = self._changed(data, places)
        before, after = (exponentiate(self._log_means(one)) for one in (self._problem.x, x))
        return source.label_columns(
            {"baseline": before, "counterfactual": after, "change": after - before}
        )

    def simulate(self, *, rng: Seed = None) -> PairValues:
        """Draw an independent Poisson count for every pair, at the estimates.

        Parameters
        ----------
        rng
            A seed or a generator.

        Returns
        -------
        Series or ndarray
        """
        return self._inputs.label(draw_counts(self._log_means(self._problem.x), rng), self.response)

    def impacts(
        self,
        level: float = 0.95,
        *,
        scale: str = "mean",
        probes: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The average impact of each term on a flow, laid out as in `FlowResult.impacts`.

        Parameters
        ----------
        level
            The coverage of the intervals, which come from the delta method.
        scale
            "mean" for impacts on the mean flow, in its own units. "log" for those on its
            logarithm, which for a term such as ``np.log(km)`` are elasticities.
        probes
            As in `FlowResult.impacts`. On the scale of the mean, the split of a place attribute is
            simulated on any table of more than 150 places.
        progress
            Whether to show a bar.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by (term, effect).
        """
        present = self._problem.present
        return self._impacts(present, level, scale=scale, probes=probes, progress=progress)

    def unit_impacts(self, *, scale: str = "mean", progress: bool | None = None) -> pd.DataFrame:
        """The exact impacts of each place's own attributes.

        Parameters
        ----------
        scale, progress
            As in `impacts`.

        Returns
        -------
        DataFrame
            A row for each place, in columns (term, effect).
        """
        return self._unit_impacts(self._problem.present, progress, scale=scale)

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        at: At = None,
        by: RowLabels | None = None,
        *,
        level: float = 0.95,
        scale: str = "mean",
        probes: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The average effects of variables on the flows, through all the terms they enter.

        Parameters
        ----------
        variables, at, by, level
            As in `FlowResult.marginal_effects`.
        scale
            "mean" for effects on `predict`, where a category of the places has its total alone.
            "log" for those on the logarithm of the mean, which are semi-elasticities.
        probes, progress
            As in `impacts`.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by (variable, effect), after a level for `by`.
        """
        known = self._inputs.variables(self._problem.x, at)
        groups = None if by is None else self._inputs.groups(by)
        options = {"groups": groups, "probes": probes, "progress": progress}
        multipliers = self._multipliers(self._problem.present, scale, known.to_held(), **options)
        return self._effect_table(multipliers, known, variables, groups, level)

    def profile(
        self,
        name: str | None = None,
        values: ArrayLike | None = None,
        *,
        progress: bool | None = None,
    ) -> pd.Series:
        """The pseudo-log-likelihood with one lag held at each of some values.

        Its shape shows rival peaks, but its height gives no interval unless the flows are Poisson.

        Parameters
        ----------
        name, values, progress
            As in `FlowResult.profile`.

        Returns
        -------
        Series
            Indexed by the values, with NaN where there is no maximum.
        """
        errors = self.std_errors.to_numpy()
        return profile(self._mean, self.estimates, errors, name, values, progress)

    def _index_at(self, x: Columns) -> FloatArray:
        mean, params = self._mean, self.estimates
        return mean.index_of(mean.trend(x, params), params[mean.k :], self._alpha)

    def _log_means(self, x: Columns) -> FloatArray:
        return self._mean.log_means(self._index_at(x)).reshape(self._problem.y.shape)

    def _multipliers(
        self, moving: BoolArray, scale: str = "log", held: Sequence[Shift] = (), **options: Any
    ) -> FlowMultipliers:
        if is_log_scale(scale):
            return super()._multipliers(moving, **options)
        if options.get("probes") is not None:
            check_count("probes", options["probes"], 2)
        problem, params = self._problem, self.estimates
        equations = PseudoEquations(self._mean, params, self._index_at(problem.x), self._errors)
        channels = Channels(self._inputs.places, problem.filter)
        shared = problem, channels, (), params, moving, self._settings.seed
        options |= {"equations": equations, "separation": self._separation, "held": held}
        return MeanFlowMultipliers(*shared, **options)

    def _title(self) -> str:
        return (
            "Spatial Poisson flow model" if self._problem.restriction.free else "Poisson flow model"
        )

    def _covariance_line(self) -> str:
        return self._errors.describe()

    def _details(self) -> list[tuple[str, Any]]:
        linked = any(self._problem.filter.norms)
        return [
            ("Method", "Poisson pseudo-maximum likelihood"),
            ("Zero flows", f"{self.nobs - np.count_nonzero(self._mean.y):,}"),
            *(line for line in super()._details() if linked or line[0] not in _SPATIAL_LINES),
        ]


def poisson_result(
    model: object, source: FlowSource, mean: FlowMean, errors: PseudoErrors, fit: PseudoFit
) -> FlowPoissonResult:
    """Label a fit."""
    return FlowPoissonResult(
        **fit.fields,
        names=mean.names,
        nobs=mean.problem.size,
        response=source.response,
        cov_type=errors.cov_type,
        model=model,
        _inputs=source,
        _problem=mean.problem,
        _effects=mean.place_effects(fit.params[mean.k :], fit.effects),
        _settings=FlowSettings(),
        _mean=mean,
        _alpha=fit.effects,
        _errors=errors,
        _separation=fit.separation,
    )

"""What a fitted linear flow model offers beyond what it shares with the Tobit."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.aliases import At, RowLabels, Table
from spcore._base.checks import check_option
from spcore._typing import FloatArray
from spcore.flow.columns import Columns
from spcore.flow.inputs import PairValues
from spcore.flow.likelihood_results import LikelihoodFlowResult
from spcore.flow.simulation import Equilibrium

# Other spellings of a cov_type, under quasi-maximum likelihood.
COV_ALIASES = {"robust": "sandwich"}


class FlowResult(LikelihoodFlowResult):
    """What `Flow.fit` returns. Values for each pair come in the form in which the flows were given.

    Attributes
    ----------
    model
        The `Flow` that was fitted.
    bias_correction
        How `params` were corrected, or None. `loglik` belongs to `uncorrected_params`, and is
        None under ``method="robust"``.
    route, approximation_error
        The way to the log-determinant, and the most that simulated traces add to the error of any
        estimate or standard error, in standard errors.

    Examples
    --------
    >>> import numpy as np, spcore as sp
    >>> w = sp.Weights.lattice(5, 5).standardize("row")
    >>> x, errors = np.random.default_rng(0).normal(size=(2, 25, 25))
    >>> result = sp.Flow.from_arrays(2 * x + errors, x, weights=w, names=["x"]).fit()
    >>> result.marginal_effects().estimate.round().loc["x", "direct"].item()
    2.0
    """

    def predict(
        self,
        data: Table | ArrayLike | None = None,
        *,
        places: Table | None = None,
        kind: str = "reduced",
    ) -> PairValues:
        """Predicted flows.

        Parameters
        ----------
        data, places
            New tables of the same pairs and the same places. For a model made from arrays, a new
            x, and a mapping from attributes to their values.
        kind
            "reduced" for the expected flow S⁻¹(Xβ + effects), "structural" for the fit given the
            observed neighbouring flows, or "trend" for Xβ + effects alone.

        Returns
        -------
        Series or ndarray
        """
        check_option("kind", kind, ("reduced", "structural", "trend"))
        source, x = self._changed(data, places)
        return source.label(self._prediction(x, kind), kind)

    def residuals(self, kind: str = "innovation") -> PairValues:
        """The flows less a prediction.

        Parameters
        ----------
        kind
            "innovation" or "structural" for ε, or "reduced" for the flow less its expectation.

        Returns
        -------
        Series or ndarray
        """
        check_option("kind", kind, ("innovation", "structural", "reduced"))
        fitted = self._prediction(self._problem.x, kind if kind == "reduced" else "structural")
        return self._inputs.label(self._problem.y - fitted, "residual")

    def counterfactual(
        self, data: Table | ArrayLike | None = None, *, places: Table | None = None
    ) -> pd.DataFrame:
        """Expected flows before and after a change of regressors.

        Parameters
        ----------
        data, places
            New tables of the same pairs and the same places. For a model made from arrays, a new
            x, and a mapping from attributes to their values.

        Returns
        -------
        DataFrame
            A row for each pair: baseline, counterfactual and change.
        """
        source, x = self._changed(data, places)
        before, after = (self._prediction(columns, "reduced") for columns in (self._problem.x, x))
        return source.label_columns(
            {"baseline": before, "counterfactual": after, "change": after - before}
        )

    def impacts(
        self, level: float = 0.95, *, probes: int | None = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """The mean impact of each term on a flow.

        A pair regressor has direct, indirect and total impacts. A place attribute's total splits
        into the flows out of the place (origin), into it (destination), within it, and between
        other places (network). It warns where a variable enters several terms; see
        `marginal_effects` for those.

        Parameters
        ----------
        level
            The coverage of the intervals, which come from the delta method.
        probes
            On a large table that omits many pairs, the split is simulated from this many solves,
            with a column simulation_error. As many probes as places make it exact.
        progress
            Whether to show a bar.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by (term, effect).
        """
        return self._impacts(self._problem.present, level, probes=probes, progress=progress)

    def unit_impacts(self, *, progress: bool | None = None) -> pd.DataFrame:
        """The exact impacts of each place's own attributes.

        Parameters
        ----------
        progress
            Whether to show a bar.

        Returns
        -------
        DataFrame
            A row for each place, in columns (term, effect).
        """
        return self._unit_impacts(self._problem.present, progress)

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        at: At = None,
        by: RowLabels | None = None,
        *,
        level: float = 0.95,
        probes: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The average effects of variables on `predict`, through all the terms they enter.

        The total effect is the mean change in a flow when the variable rises everywhere, and it
        splits as in `impacts`. For a category or a Boolean the rise is the change from the
        reference to each other level. A category of the places that some term reads at two places,
        as in ``I(dest(g) == orig(g))``, has its total alone.

        Parameters
        ----------
        variables
            Columns of the data or of the places that the regressors use; all by default. An
            attribute x that is also a variable of the pairs is called "places.x".
        at
            Values at which to hold variables, such as ``{"km": 40}``. "mean" or "median" may stand
            for a value, or for all numeric variables; an attribute's is taken over the places.
        by
            A column of the data, or a label for each pair. The effects are then those felt within
            each group of pairs, from the same change everywhere.
        level
            The coverage of the intervals, which come from the delta method.
        probes, progress
            As in `impacts`. Totals are never simulated.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by (variable, effect), after a level for `by`.
        """
        known = self._inputs.variables(self._problem.x, at)
        groups = None if by is None else self._inputs.groups(by)
        multipliers = self._multipliers(
            self._problem.present, groups=groups, probes=probes, progress=progress
        )
        return self._effect_table(multipliers, known, variables, groups, level)

    def _prediction(self, x: Columns, kind: str) -> FloatArray:
        if kind == "structural":
            return self._structural(x)
        index = self._linear_index(x)
        return index if kind == "trend" else Equilibrium(self._problem, self.estimates)(index)

    def _title(self) -> str:
        return "Spatial autoregressive flow model"

    def _covariance_line(self) -> str:
        if self.cov_type in COV_ALIASES and self.method != "robust":
            return "sandwich; NOT robust to unequal variances"
        return super()._covariance_line()

    def _details(self) -> list[tuple[str, Any]]:
        robust = self.method == "robust"
        method = "scores re-centred for unequal variances" if robust else "quasi-maximum likelihood"
        return [("Method", method), *super()._details()]

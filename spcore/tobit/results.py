"""A fitted spatial Tobit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.aliases import At, RowLabels, Table
from spcore._base.checks import check_count, check_option
from spcore._data import Change
from spcore._threads import serial_blas
from spcore._typing import FloatArray, Seed
from spcore.inference import EffectRequest, Multipliers
from spcore.inference.fitted import EffectsOf
from spcore.inference.impacts import Effect
from spcore.inference.pairwise.results import LatentResult
from spcore.inference.probing import describe_probes
from spcore.linalg import SpatialFilter
from spcore.tobit.likelihood import mills
from spcore.tobit.multipliers import latent_multipliers, linear_multipliers
from spcore.tobit.problem import TobitProblem
from spcore.tobit.simulated import simulated_effects


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TobitResult(LatentResult):
    """What `Tobit.fit` returns. `loglik` is exact in the observed form, and else pairwise.

    Attributes
    ----------
    model
        The `Tobit` that was fitted.
    iterations, simulation_error, cutoff
        As in `ProbitResult`.

    Examples
    --------
    >>> import numpy as np, spcore as sp
    >>> w = sp.Weights.lattice(10, 10).standardize("row")
    >>> x, errors = np.random.default_rng(0).normal(size=(2, 100))
    >>> result = sp.Tobit.from_arrays((2 * x + errors).clip(0), x, lag=w, names=["x"]).fit()
    >>> bool(result.impacts().loc[("x", "direct"), "estimate"] < result.params["x"])
    True
    """

    _problem: TobitProblem

    @property
    def full_likelihood(self) -> bool:  # type: ignore[override]
        """Whether `loglik` is a full likelihood, as it is in the observed form."""
        return not self._problem.latent

    @property
    def n_censored(self) -> int:
        """The number of responses at the censoring point."""
        return self.nobs - int(np.count_nonzero(self._problem.uncensored))

    def impacts(
        self,
        level: float = 0.95,
        *,
        at: str = "average",
        kind: str = "observed",
        draws: int = 50,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The average effects of each term that varies on the mean of the observed response.

        Parameters
        ----------
        level, at
            As in `ProbitResult.impacts`.
        kind
            "observed", or "uncensored" for the effects if nothing were censored, as in a linear
            model. In the latent form those are the effects on y*.
        draws, rng, progress
            The observed form averages over simulated equilibria: their number, their seed, which
            is fixed by default, and whether to show a bar.

        Returns
        -------
        DataFrame
            The columns of `tidy`, and simulation_error if any, indexed by (term, effect).
        """
        return self._impacts(level, self._regressors_at(at), self._of(kind, draws, rng, progress))

    def unit_impacts(
        self,
        *,
        at: str = "average",
        std_errors: bool = False,
        kind: str = "observed",
        draws: int = 400,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Each unit's impacts: direct, spill_in and spill_out, as in `ProbitResult.unit_impacts`.

        Parameters
        ----------
        at, kind, rng, progress
            As in `impacts`.
        std_errors
            Whether to give the standard errors in place of the impacts.
        draws
            In the observed form, simulation leaves up to about 0.4 |β| / √draws in a direct impact.

        Returns
        -------
        DataFrame
            A row for each id, in columns (term, effect).
        """
        effects = self._of(kind, draws, rng, progress)
        return self._unit_impacts(std_errors, self._regressors_at(at), effects)

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        at: At = None,
        by: RowLabels | None = None,
        *,
        level: float = 0.95,
        kind: str = "observed",
        draws: int = 50,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The average effects of variables on `predict`, through all the terms they enter.

        Parameters
        ----------
        variables, at, by, level
            As in `ProbitResult.marginal_effects`.
        kind, draws, rng, progress
            As in `impacts`.

        Returns
        -------
        DataFrame
            The columns of `impacts`, indexed by (variable, effect), after a level for `by`.
        """
        return self._marginal_effects(
            variables, at, by, level, self._of(kind, draws, rng, progress)
        )

    @serial_blas()
    def predict(
        self,
        data: Table | ArrayLike | None = None,
        *,
        kind: str = "reduced",
        draws: int = 400,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> pd.Series:
        """Predict the response.

        Parameters
        ----------
        data
            New regressors for the same units: a table, or an array after `Tobit.from_arrays`.
        kind
            "reduced" is the mean of the observed response, "probability" the chance that it is
            uncensored, and "trend" Xβ. The observed form also has "structural", which is λWy + Xβ,
            and the latent form "latent", the mean of y*.
        draws, rng, progress
            As in `impacts`.

        Returns
        -------
        Series
            If simulated, with the root mean square error of that in ``attrs["simulation_error"]``.
        """
        problem = self._problem
        own = "latent" if problem.latent else "structural"
        check_option("kind", kind, ("reduced", "probability", own, "trend"))
        check_count("draws", draws, 4)
        (x, index, place), error = self._new_x(data), None
        if kind == "structural":
            values = problem.structural(self.estimates, x)
        elif kind in ("latent", "trend"):
            values = self._linear(x, kind)
        else:
            chance = kind == "probability"
            values, error = problem.expected(self.estimates, x, chance, draws, rng, progress)
        prediction = pd.Series(values[place], index=index, name=kind)
        if error is not None:
            prediction.attrs["simulation_error"] = float(np.sqrt(np.mean(error**2)))
        return prediction

    def residuals(self, kind: str | None = None) -> pd.Series:
        """The residuals.

        Parameters
        ----------
        kind
            "reduced" is the response less its mean, and the latent form's default. That form also
            has "generalized", the mean of the standardised noise given the unit's response. The
            observed form's default is "innovation" or "structural": ε, or its mean if censored.

        Returns
        -------
        Series
        """
        problem, sign = self._problem, self._problem.sign
        kinds = (
            ("reduced", "generalized")
            if problem.latent
            else ("innovation", "structural", "reduced")
        )
        kind = kinds[0] if kind is None else kind
        check_option("kind", kind, kinds)
        if kind == "reduced":
            mean = problem.expected(self.estimates, problem.x, False, 400, None, None)[0]
            return self._inputs.rows.series(problem.y - mean, "residual")
        if problem.latent:
            z, sd = problem.latent_limits(self.estimates, problem.x)
            z, size = (problem.y - problem.limit) / sd - sign * z, 1.0
        else:
            size = np.sqrt(self.estimates[-1])
            z = (problem.y - problem.structural(self.estimates, problem.x)) / size
        values = size * np.where(problem.uncensored, z, -sign * mills(sign * z))
        return self._inputs.rows.series(values, "residual")

    def simulate(self, *, rng: Seed = None) -> pd.Series:
        """Draw a response at the estimates.

        Parameters
        ----------
        rng
            A seed or a generator.

        Returns
        -------
        Series
            Indexed like the data.
        """
        return self._inputs.rows.series(self._problem.draw(self.estimates, rng), self.response)

    def _of(self, kind: str, draws: int, rng: Seed, progress: bool | None) -> EffectsOf:
        check_option("kind", kind, ("observed", "uncensored"))
        check_count("draws", draws, 4)
        inputs, problem, separation = self._inputs, self._problem, self._fit.separation

        def in_closed_form(request: EffectRequest, changes: Iterable[Change]) -> Iterable[Effect]:
            formula = linear_multipliers if kind == "uncensored" else latent_multipliers
            at = partial(formula, inputs, problem, request=request)
            return map(self._skewed(at, request) if problem.latent else at(self.estimates), changes)

        def simulated(request: EffectRequest, changes: Iterable[Change]) -> Iterable[Effect]:
            listed, options = list(changes), (draws, rng, progress)
            found = simulated_effects(inputs, problem, self.estimates, *options, request, listed)
            if separation is None:
                return found
            return map(separation.settled, found, (change.moved for change in listed))

        return in_closed_form if problem.latent or kind == "uncensored" else simulated

    def _multipliers(self, request: EffectRequest) -> Multipliers:
        return latent_multipliers(self._inputs, self._problem, self.estimates, request)

    def _title(self) -> str:
        form = "latent" if self._problem.latent else "observed"
        return f"{self._spatial_title('Tobit')}, {form} form"

    def _details(self) -> list[tuple[str, Any]]:
        problem, count = self._problem, self.n_censored
        side = "below" if problem.sign > 0 else "above"
        censored = f"{count:,} ({count / self.nobs:.1%}), from {side} at {problem.limit:g}"
        lines = [("Censored", censored), *super()._details()]
        if block := self._simulated_block():
            lines.append(describe_probes(self.simulation_error or 0.0, block.draws))
        return lines

    def _simulated_block(self) -> SpatialFilter | None:
        if self._problem.latent or self.simulation_error is None:
            return None
        return self._problem.exact.block

    def _loglik_noise(self) -> FloatArray | float:
        block = self._simulated_block()
        return block.factor(self.estimates[-2]).resolvent.logdet_noise() if block else 0.0

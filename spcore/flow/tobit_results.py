"""What a fitted flow Tobit offers beyond the linear model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import erfcx

from spcore._base.checks import check_count, check_option
from spcore._typing import BoolArray, FloatArray, Seed
from spcore.flow.columns import Columns
from spcore.flow.results import BaseFlowResult
from spcore.flow.simulation import Equilibrium


class FlowTobitResult(BaseFlowResult):
    """A fitted `FlowTobit`."""

    @property
    def n_censored(self) -> int:
        """The number of flows at the censoring point."""
        return self.nobs - int(np.count_nonzero(self.model._problem.uncensored))

    def predict(
        self,
        data: Any = None,
        *,
        places: Any = None,
        kind: str = "reduced",
        draws: int = 400,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Any:
        """Predicted flows, under new `data` on the same pairs or new `places` if those are given.

        `kind` is ``"reduced"`` for the expected flow or ``"probability"`` for the chance that it
        is above the censoring point. Both average `draws` simulated equilibria, and a Series
        carries the root mean square simulation error in ``attrs["simulation_error"]``.
        ``"structural"`` is the latent mean given the observed neighbouring flows, and ``"trend"``
        is Xβ + effects.
        """
        check_option("kind", kind, ("reduced", "probability", "structural", "trend"))
        source, x = self._changed(data, places)
        if kind in ("structural", "trend"):
            return source.label(
                self._linear_index(x) if kind == "trend" else self._structural(x), kind
            )
        mean, error = self._average([x], kind, draws, rng, progress)
        prediction = source.label(mean[0], kind)
        if isinstance(prediction, pd.Series):
            prediction.attrs["simulation_error"] = float(
                np.sqrt(np.mean(error[0][source.present] ** 2))
            )
        return prediction

    def residuals(self, kind: str = "structural") -> Any:
        """ε or its mean given the censoring; for ``"reduced"``, the flow less its expectation."""
        check_option("kind", kind, ("structural", "reduced"))
        problem = self.model._problem
        if kind == "reduced":
            table = problem.y - self._average([problem.x], kind, 400, None, None)[0][0]
        else:
            table, censored = problem.y - self._structural(problem.x), ~problem.uncensored
            scale = np.sqrt(2 * self.estimates[-1])
            table[censored] = -scale / np.sqrt(np.pi) / erfcx(-table[censored] / scale)
        return self.model._source.label(table, "residual")

    def counterfactual(
        self,
        data: Any = None,
        *,
        places: Any = None,
        kind: str = "reduced",
        draws: int = 400,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Expected flows (or, by `kind`, probabilities) before and after the regressors change.

        The columns are baseline, counterfactual, change, and the change's simulation_error.
        """
        check_option("kind", kind, ("reduced", "probability"))
        source, x = self._changed(data, places)
        mean, error = self._average([self.model._problem.x, x], kind, draws, rng, progress)
        tables = dict(zip(("baseline", "counterfactual", "change"), mean, strict=True))
        return source.label_columns(tables | {"simulation_error": error[2]})

    def impacts(
        self,
        level: float = 0.95,
        *,
        kind: str = "observed",
        probes: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Mean impacts on a flow, laid out as in `FlowResult.impacts`.

        ``"observed"`` differentiates the flows as they are: censored ones stay put and pass nothing
        on, and the standard errors take that pattern as given. ``"uncensored"`` lets every flow
        respond, through S⁻¹ as in the linear model.
        """
        if probes is not None:
            check_count("probes", probes, 2)
        return self._impacts(self._moving(kind), progress).table(self.covariance, level, probes)

    def unit_impacts(self, *, kind: str = "observed", progress: bool | None = None) -> pd.DataFrame:
        """The impacts of each place's own attributes, in columns (term, effect)."""
        return self._impacts(self._moving(kind), progress).by_place()

    def _moving(self, kind: str) -> BoolArray:
        check_option("kind", kind, ("observed", "uncensored"))
        return self.model._problem.uncensored if kind == "observed" else self.model._problem.present

    def _average(
        self, designs: Sequence[Columns], kind: str, draws: int, rng: Seed, progress: bool | None
    ) -> tuple[FloatArray, FloatArray]:
        """Means and their errors under each design, then for the difference of two."""
        check_count("draws", draws, 4)
        problem = self.model._problem
        floor = problem.floor or 0.0

        def statistic(flows: Sequence[FloatArray]) -> FloatArray:
            values = np.array(flows) if kind == "reduced" else (np.array(flows) > floor) * 1.0
            return np.concatenate([values, np.diff(values, axis=0)])

        indexes = [self._linear_index(x) for x in designs]
        return Equilibrium(problem, self.estimates).average(
            statistic, indexes, draws, rng, progress
        )

    def _title(self) -> str:
        return "Spatial autoregressive flow Tobit"

    def _details(self) -> list[tuple[str, Any]]:
        count, floor = self.n_censored, self.model._problem.floor
        censored = f"{count:,} flows ({count / self.nobs:.1%}) at {floor:g}"
        return [("Method", "maximum likelihood"), ("Censored", censored), *super()._details()]

"""What the tests need to know of a fit."""

from dataclasses import dataclass
from typing import TypeAlias

from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import ErrorDependence
from spcore.panel.dynamic.problem import DynamicProblem
from spcore.panel.dynamic.regression import DynamicRegression
from spcore.panel.inputs import PanelInputs
from spcore.panel.problem import PanelProblem
from spcore.panel.random_effects.problem import RandomProblem
from spcore.panel.random_effects.regression import RandomRegression
from spcore.panel.regression import PanelRegression

AnyRegression: TypeAlias = PanelRegression | RandomRegression


@dataclass(frozen=True, eq=False)
class FittedPanel:
    """A model with its estimates of δ, and of the variance `ratio` if that is not zero."""

    inputs: PanelInputs
    problem: PanelProblem
    delta: FloatArray
    ratio: float | None
    cov_kind: str
    dependence: ErrorDependence | None

    def regression(self) -> AnyRegression:
        """The regression at the estimates, adjusted for any fixed effects."""
        options = self.inputs.options
        if options.by_likelihood:
            return RandomRegression(RandomProblem.of(self.problem, options), self.delta, self.ratio)
        if isinstance(self.problem, DynamicProblem):
            return DynamicRegression(self.problem, self.delta, adjusted=True)
        return PanelRegression(self.problem, self.delta, adjusted=True)

    def require_exogenous(self, test: str) -> None:
        """Refuse a fit with endogenous regressors."""
        if self.inputs.design.instruments:
            raise InputError(f"{test} needs regressors that are all exogenous.")

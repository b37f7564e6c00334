"""What each estimator is asked, and what it hands back."""

from dataclasses import dataclass

import pandas as pd

from spcore._typing import FloatArray
from spcore.inference import Covariance, HypothesisTest, Notice
from spcore.inference.dependence import ErrorDependence
from spcore.sarar.scores import Expansion, SARAREquations


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchOptions:
    """The checked arguments of `SARAR.fit`, with the parameters' names for messages.

    `uncounted` is the number of fixed effects that cost a covariance no degree of freedom, since
    they lie within its clusters.
    """

    names: tuple[str, ...]
    cov_type: str
    starts: FloatArray
    tol: float
    max_iter: int
    dependence: ErrorDependence | None = None
    small_sample: bool = True
    leverage: bool = True
    uncounted: int = 0

    def sum_variance(self, scores: FloatArray) -> FloatArray:
        """The covariance of the sum of the rows' `scores`, for tests that go with the fit."""
        if self.dependence is None:
            return scores.T @ scores
        variance = self.dependence.variance(scores, 1)
        return variance.factor * variance.matrix


@dataclass(frozen=True, kw_only=True, eq=False)
class SARAREstimate:
    """(β, γ), with σ² after them for maximum likelihood, and whatever else the method knows."""

    values: FloatArray
    converged: bool
    equations: SARAREquations
    notices: tuple[Notice, ...] = ()
    loglik: float | None = None
    solutions: FloatArray | None = None
    overidentification: HypothesisTest | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class SARARFit:
    """An estimate with what its equations gave, since those hold factors too large to keep.

    `jacobian` is Ψ of indirect inference. It and `expansion` are None without a covariance.
    `effects` holds the coefficients of any absorbed dummies. `draws` counts the probes of simulated
    filters, which leave the `simulation_error` in the estimates and the `loglik_noise`.
    """

    values: FloatArray
    covariance: Covariance
    converged: bool
    notices: tuple[Notice, ...]
    loglik: float | None
    solutions: FloatArray | None
    overidentification: HypothesisTest | None
    expansion: Expansion | None
    jacobian: FloatArray | None
    first_stage: pd.DataFrame | None
    effects: FloatArray | None
    options: SearchOptions
    draws: int = 0
    simulation_error: float = 0.0
    loglik_noise: FloatArray | float = 0.0

"""The equations Σ (yᵢ − μᵢ) ∂ηᵢ/∂θ = 0, with the effects concentrated out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spcore._typing import FloatArray
from spcore.inference.covariance import COV_TYPES, Covariance, covariance_of, sandwich_of
from spcore.inference.dependence import ErrorDependence
from spcore.inference.equations import EstimatingEquations, ScoreVariance
from spcore.inference.exponential.mean import (
    EffectProjection,
    ExponentialMean,
    solve_scaled,
    weighted_gram,
)
from spcore.inference.exponential.search import index_slopes

_TOL = 1e-8
# A cell with more leverage is all but fitted by a parameter of its own, and shows no variance.
_MAX_LEVERAGE = 0.95


@dataclass(frozen=True, eq=False)
class PseudoErrors:
    """How to estimate the scores' variance. `nested` effects each lie within one cluster."""

    cov_type: str
    dependence: ErrorDependence | None
    small_sample: bool
    nested: bool = False

    def describe(self) -> str:
        """One line for a summary."""
        corrected = self.small_sample and self.cov_type != "none"
        return COV_TYPES[self.cov_type] + ", corrected for leverage" * corrected


class PseudoEquations(EstimatingEquations):
    """The equations at the parameters `params` and the index η.

    `slopes` holds ∂η/∂θ, a row for each parameter, as the effects move to fit the same totals.
    """

    symmetric = True

    def __init__(
        self, mean: ExponentialMean, params: FloatArray, index: FloatArray, options: PseudoErrors
    ) -> None:
        self.mean, self.names, self.options = mean, mean.names, options
        self.index, self.mu = index, mean.means(index)
        self.slopes = index_slopes(mean, params[mean.k :], index)
        self._project = EffectProjection(mean, params[mean.k :], self.mu)
        self._project.remove(self.slopes, _TOL)
        self._information = weighted_gram(self.slopes, self.mu)

    def jacobian(self) -> FloatArray:
        return self._information

    def robust_variance(self) -> ScoreVariance:
        return ScoreVariance(weighted_gram(self.slopes, self._residuals**2))

    def covariance(self) -> Covariance:
        """The covariance that the options ask for."""
        dependence = self.options.dependence
        if dependence is None:
            return covariance_of(self, self.options.cov_type)
        variance = dependence.variance((self.slopes * self._residuals).T, 1)
        if variance.terms is not None:
            variance = replace(variance, design=(self.slopes * np.sqrt(self.mu)).T)
        return sandwich_of(self, variance)

    def effects_error(self, values: FloatArray, gradient: FloatArray) -> tuple[float, float]:
        """For a sum of terms `values`, each proportional to its mean: the error that α adds.

        It returns that standard error, and its correlation with the error that θ adds through
        `gradient`. Residuals sum to zero within an effect's cells, so that clusters which hold
        those would show no error at all: it is at least that of independent responses.
        """
        own = self._project(values[None], _TOL**0.5)[1][0] * self._residuals
        other = solve_scaled(self._information, gradient) @ self.slopes * self._residuals
        variance, dependence = float(own @ own), self.options.dependence
        correlation = float(own @ other) / (np.sqrt(variance) * np.linalg.norm(other) or 1.0)
        if dependence is not None and variance > 0:
            found = dependence.variance(own[:, None], 1)
            variance = max(variance, found.factor * found.matrix.item())
        return np.sqrt(variance), correlation

    def level_statistic(self) -> float:
        """The χ²(1) score statistic for a factor common to all means, which the model lacks."""
        level = self.mean.present[None].astype(np.float64)
        self._project.remove(level, _TOL)
        level -= solve_scaled(self._information, self.slopes @ (level[0] * self.mu)) @ self.slopes
        residuals = self.mean.y - self.mu
        # Residuals of rounding error alone reject nothing.
        variance = level[0] ** 2 @ (self._residuals**2 + (1e-6 * self.mu) ** 2)
        return float((level[0] @ residuals) ** 2 / variance) if variance > 0 else 0.0

    @cached_property
    def _residuals(self) -> FloatArray:
        """y − μ, which for small samples is divided by one less its leverage.

        That is the residual of a fit without the cell. Weights μ give large cells a high leverage
        however many there are (Weidner and Zylkin, 2021).
        """
        residuals, dummies = self.mean.y - self.mu, self.mean.dummies
        if not self.options.small_sample:
            return residuals
        leverage = np.zeros(len(residuals))
        if dummies is not None and not self.options.nested:
            leverage += dummies.leverage(self.mu)
        inverse = solve_scaled(self._information, np.eye(len(self.names)))
        for row, slope in zip(inverse, self.slopes, strict=True):
            leverage += row @ self.slopes * slope * self.mu
        return residuals / (1 - leverage.clip(0, _MAX_LEVERAGE))

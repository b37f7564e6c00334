"""The estimating equations of the four estimators, for their covariances and the Moran-type test.

Each equation is a form aᵀv + vᵀPv in the innovations v.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from spcore._typing import FloatArray
from spcore.inference import (
    EstimatingEquations,
    ScoreVariance,
    form_covariance,
    invert_information,
)
from spcore.linalg import FilterFactor
from spcore.sarar.binding import Binding
from spcore.sarar.likelihood import SumOfSquares
from spcore.sarar.operators import ScoreOperators, score_operators
from spcore.sarar.problem import Matrices, SARARProblem, filtered
from spcore.sarar.terms import CentredForms, EquationTerms


@dataclass(frozen=True, eq=False)
class Expansion:
    """γ̂ − γ ≈ loadings · (vᵀQ₁v, vᵀQ₂v, …) + terms linear in v, for the Moran-type test.

    The Qᵣ are the `forms`, or the operators Pₐ where that is None. If `concentrated`, they are the
    Eᵢ and Lⱼ of the binding functions.
    """

    loadings: FloatArray
    forms: Matrices | None = None
    concentrated: bool = False


class SARAREquations(EstimatingEquations):
    """Equations that also say how they depend on each row and on quadratic forms."""

    @abstractmethod
    def terms(self) -> EquationTerms:
        """The equations, for covariances that allow dependent innovations."""

    def expansion(self, covariance: FloatArray, cov_type: str) -> Expansion | None:
        """The expansion that goes with this covariance of the estimates, if there is one."""
        return None

    @abstractmethod
    def noise(self) -> FloatArray | None:
        """The `deviations` that simulated filters leave in each equation; None if they use none."""


class RootEquations(SARAREquations):
    """Equations for γ from which β has been concentrated out."""

    @property
    @abstractmethod
    def psi(self) -> FloatArray:
        """Ψ, the Jacobian of the binding functions."""

    @cached_property
    @abstractmethod
    def mean_shifts(self) -> FloatArray:
        """HPᵢμ for the mean μ of RSy: what tells a lag from an error on the same weights."""


@dataclass(frozen=True, eq=False)
class LikelihoodEquations(SARAREquations):
    """The Gaussian scores at `values` = (β, γ, σ²), with any `factors` of the filters there.

    Times σ² they are (RX)ᵀv for β, (PᵢRXβ)ᵀv + vᵀPᵢv for λᵢ, vᵀP_{p+j}v for ρⱼ and vᵀv/2σ² for σ².
    """

    names: Sequence[str]
    problem: SARARProblem
    squares: SumOfSquares
    values: FloatArray
    factors: list[FilterFactor]
    symmetric: ClassVar[bool] = True

    def jacobian(self) -> FloatArray:
        return self.expected_information()

    def expected_information(self) -> FloatArray:
        return self._variance()

    def observed_information(self) -> FloatArray:
        problem, values = self.problem, self.values
        k, sigma2 = problem.k, values[-1]
        half, gradient, hessian = self.squares.full(values[:k], values[k:-1])
        information = np.empty((values.size, values.size))
        information[:-1, :-1] = hessian / sigma2
        information[-1, :-1] = information[:-1, -1] = -gradient / sigma2**2
        information[-1, -1] = 2 * half / sigma2**3 - problem.n / (2 * sigma2**2)
        for factor, part in zip(self._plain_factors, problem.parts, strict=True):
            information[k:, k:][part, part] += factor.cross_traces()
        return information

    def model_variance(self, normal: bool) -> ScoreVariance:
        if normal:
            return ScoreVariance(self._variance())
        v = self.problem.innovations(self.values[:-1])
        v = (v - v.mean()) / v.std()
        diagonals = np.vstack([self._operators.diagonals, np.full(v.size, 0.5 / self.values[-1])]).T
        sums = self._linear.T @ diagonals, diagonals.T @ diagonals
        return ScoreVariance(self._variance(*sums, np.mean(v**3), np.mean(v**4) - 3))

    def terms(self) -> EquationTerms:
        k, sigma2, operators = self.problem.k, self.values[-1], self._operators
        v = self.problem.innovations(self.values[:-1])
        diagonals = np.vstack([operators.diagonals, np.full(v.size, 0.5 / sigma2)])
        squares = np.pad((diagonals * (v**2 - sigma2)).T, ((0, 0), (k, 0)))
        loadings = np.eye(self.values.size, len(diagonals) - 1, -k)
        forms = operators.hollow_forms(v**2)
        return EquationTerms(self._linear / sigma2, v, forms, loadings / sigma2, squares / sigma2)

    def expansion(self, covariance: FloatArray, cov_type: str) -> Expansion:
        if cov_type == "sandwich":
            covariance = invert_information(self.jacobian(), self.names)[0]
        spatial = slice(self.problem.k, -1)
        return Expansion(covariance[spatial, spatial] / self.values[-1])

    def noise(self) -> FloatArray:
        noise = np.hstack([factor.resolvent.noise() for factor in self._plain_factors])
        return np.pad(noise, ((0, 0), (self.problem.k, 1)))

    def loglik_noise(self) -> FloatArray:
        """The same in the log-likelihood."""
        return np.sum([factor.resolvent.logdet_noise() for factor in self._plain_factors], axis=0)

    @cached_property
    def _plain_factors(self) -> list[FilterFactor]:
        return self.factors or self.problem.unweighted.factor(self.values[self.problem.k : -1])

    def _variance(
        self,
        mixed: FloatArray | float = 0.0,
        diagonals: FloatArray | float = 0.0,
        skewness: float = 0.0,
        kurtosis: float = 0.0,
    ) -> FloatArray:
        sigma2, gram = self.values[-1], self._linear.T @ self._linear
        shape = {"sigma2": sigma2, "skewness": skewness, "kurtosis": kurtosis}
        return form_covariance(gram, self._traces, mixed, diagonals, **shape) / sigma2**2

    @cached_property
    def _operators(self) -> ScoreOperators:
        return score_operators(self.problem, self.values[self.problem.k : -1], self.factors)

    @cached_property
    def _linear(self) -> FloatArray:
        """The vectors a, as columns."""
        problem, k, p = self.problem, self.problem.k, self.problem.p
        linear = np.zeros((problem.n, self.values.size))
        linear[:, :k] = x = filtered(problem.error, self.values[k + p : -1], problem.x)
        if p:
            linear[:, k : k + p] = self._operators.apply(x @ self.values[:k, None])[:p, :, 0].T
        return linear

    @cached_property
    def _traces(self) -> FloatArray:
        """tr(Pₐ(P_b + P_bᵀ)) over γ and σ², whose P is I/2σ²."""
        sigma2 = self.values[-1]
        traces = np.empty((self.values.size - self.problem.k,) * 2)
        traces[:-1, :-1] = self._operators.unit_products()
        traces[-1, :-1] = traces[:-1, -1] = self._operators.traces() / sigma2
        traces[-1, -1] = self.problem.n / (2 * sigma2**2)
        return traces


@dataclass(frozen=True, eq=False)
class BindingEquations(RootEquations):
    """Theorem 2, as the sandwich of the equations (RX)ᵀv = 0 and m = 0.

    To first order γ̂ − γ = −(∂m/∂γ)⁻¹m and β̂ − β = (RX)⁺v − (RX)⁺[RGᵢXβ](λ̂ − λ).
    """

    names: Sequence[str]
    binding: Binding

    def jacobian(self) -> FloatArray:
        fit, k = self.binding.fit, self.binding.problem.k
        system = np.zeros((len(self.names),) * 2)
        system[:k] = np.hstack([fit.triangle, fit.basis.T @ self._shifts])
        system[k:, k:] = -self._slopes
        return system

    def robust_variance(self) -> ScoreVariance:
        binding, k, linear = self.binding, self.binding.problem.k, self._linear
        variance = linear.T @ (binding.variances[:, None] * linear)
        variance[k:, k:] += self._products()
        return ScoreVariance(variance)

    def terms(self) -> EquationTerms:
        binding, v = self.binding, self.binding.fit.innovations
        loadings = np.eye(len(self.names), binding.gamma.size, -binding.problem.k)
        forms = CentredForms(binding.apply_forms, self._products)
        return EquationTerms(self._linear, v, forms, loadings)

    def expansion(self, covariance: FloatArray, cov_type: str) -> Expansion:
        return Expansion(-np.linalg.pinv(self.psi) / self.binding.denominators, concentrated=True)

    def noise(self) -> FloatArray:
        noise = self.binding.operators.noise(self.binding.variances)
        return np.pad(noise, ((0, 0), (self.binding.problem.k, 0)))

    @property
    def psi(self) -> FloatArray:
        return self._slopes / self.binding.denominators[:, None]

    @cached_property
    def mean_shifts(self) -> FloatArray:
        return self.binding.fit.annihilate(self._shifts[:, : self.binding.problem.p])

    @property
    def _linear(self) -> FloatArray:
        linear = np.hstack([self.binding.fit.basis, self.mean_shifts])
        return np.pad(linear, ((0, 0), (0, self.binding.problem.q)))

    def _products(self) -> FloatArray:
        return self.binding.quadratic_covariance(self._second_order[1])

    @cached_property
    def _second_order(self) -> tuple[FloatArray, FloatArray]:
        return self.binding.operators.second_order(self.binding.variances)

    @cached_property
    def _slopes(self) -> FloatArray:
        return self.binding.jacobian(self._second_order[0])

    @cached_property
    def _shifts(self) -> FloatArray:
        """RGᵢXβ = Pᵢ(RXβ). Only a lag coefficient shifts the mean."""
        fit = self.binding.fit
        trend = fit.basis @ (fit.triangle @ fit.beta)[:, None]
        shifts = self.binding.operators.apply(trend)[:, :, 0].T
        shifts[:, self.binding.problem.p :] = 0
        return shifts


@dataclass(frozen=True, eq=False)
class MomentEquations(SARAREquations):
    """Aᵀm = 0: the `combinations` A of moments m that a moment estimator sets to zero.

    m has the covariance `variance`, and AᵀM is the `information`, with M = −∂m/∂θᵀ. The moments
    after the first `linear` are quadratic, in an `Expansion`'s `forms`. γ follows k regressors.
    `moment_terms` gives m row by row, and `form_noise` is the `noise` of the quadratic moments.
    """

    names: Sequence[str]
    combinations: FloatArray
    information: FloatArray
    variance: FloatArray
    k: int
    linear: int
    moment_terms: Callable[[], EquationTerms]
    forms: Matrices | None = None
    form_noise: FloatArray | None = None
    symmetric: ClassVar[bool] = True

    def jacobian(self) -> FloatArray:
        return self.information

    def robust_variance(self) -> ScoreVariance:
        return ScoreVariance(self.combinations.T @ self.variance @ self.combinations)

    def terms(self) -> EquationTerms:
        return self.moment_terms().combined(self.combinations)

    def expansion(self, covariance: FloatArray, cov_type: str) -> Expansion:
        inverse = invert_information(self.information, self.names)[0]
        return Expansion(inverse[self.k :] @ self.combinations[self.linear :].T, self.forms)

    def noise(self) -> FloatArray | None:
        noise = self.form_noise
        return None if noise is None else noise @ self.combinations[self.linear :]


def optimal_weighting(slopes: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The best combinations of moments with these derivatives, and their information."""
    root = whitener(variance)
    whitened = root @ slopes
    return -root.T @ whitened, whitened.T @ whitened


def whitener(covariance: FloatArray) -> FloatArray:
    """L with LᵀL a generalised inverse of `covariance`: redundant moments get no weight."""
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    keep = values > 1e-11 * values.max()
    return (vectors[:, keep] / np.sqrt(values[keep])).T / scale

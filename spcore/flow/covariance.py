"""Information, score covariance and bias of the linear flow model (sections 4.2 and 4.2.1).

With Gₐ = WₐS⁻¹, μ = Xβ + effects, and Q the projection that removes the effects, the scores are

    β: X′Qε/σ²      δₐ: (Gₐμ)′Qε/σ² + ε′Gₐ′Qε/σ² − tr Gₐ      σ²: ε′Qε/2σ⁴ − N/2σ².

Matrices here are in the order (β, λ, γ, ρ, σ²), before any restriction on the lags.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from spcore._typing import FloatArray
from spcore.exceptions import BoundaryWarning, ConvergenceError, ParameterSpaceError
from spcore.flow.columns import Columns
from spcore.flow.effects import count_effects
from spcore.flow.linear import LinearFit
from spcore.flow.search import Bias
from spcore.inference import Notice, invert_information
from spcore.linalg import FilterTraces
from spcore.linalg.probes import mean_and_error, random_signs

COV_TYPES = ("robust", "expected", "observed")
# Traces with a relative error below this were not simulated.
_EXACT = 1e-6
# Probes times cells per effect. The correction's error is then about 0.02 standard errors.
_EFFECT_PROBES = 8000


class LinearInference:
    """The covariance and bias of a fit, which share their traces and solves.

    Estimates `corrected` for the effects nearly solve the scores less their expectation. The
    Jacobian of those equations is Ω under normality rather than Σ, and their covariance is
    evaluated at the corrected values. Neither change matters in the limit; at 25 places they
    widen the standard errors by a tenth, to the spread that simulations show.
    """

    def __init__(
        self, fit: LinearFit, names: tuple[str, ...], corrected: FloatArray | None = None
    ) -> None:
        self._corrected = corrected is not None
        fit = fit if corrected is None else replace(fit, working=corrected)
        self._fit, self._names, self._problem = fit, names, fit.problem
        self._beta, self._delta, self._sigma2 = fit.problem.split(fit.working)
        k = len(self._beta)
        self._lags = slice(k, k + 3)
        self._removed = count_effects(fit.problem.present) if fit.problem.effects else 0
        free = fit.working[k:-1]
        self._restrict = block_diag(np.eye(k), fit.problem.restriction.jacobian(free), 1.0)

    def covariance(self, cov_type: str) -> tuple[FloatArray, tuple[Notice, ...]]:
        """Σ⁻¹ΩΣ⁻¹ of Theorem 4.2 if "robust", or else the inverse information."""
        if cov_type == "observed":
            covariance, notices = invert_information(self._observed_information(), self._names)
        else:
            try:
                covariance, notices = self._inverse_information
            except (ParameterSpaceError, ConvergenceError):
                covariance, notices = self.covariance("observed")
                message = (
                    "The lags are too near the edge of their space for the expected information, "
                    "so the standard errors come from the observed one and assume normal errors."
                )
                return covariance, (*notices, Notice("boundary", message, BoundaryWarning))
        if cov_type == "robust":
            scores = self._restrict.T @ self._score_covariance() @ self._restrict
            known = np.nan_to_num(covariance)
            covariance = np.where(np.isnan(covariance), np.nan, known @ scores @ known)
        return self._fit.centred.covariance(covariance, self._fit.working, self._problem), notices

    def bias(self, seed: int) -> Bias:
        """−H⁻¹Λ, for H the observed information and −Λ the expected score.

        Λ = (0, tr((I − Q)Gₐ), tr(I − Q)/2σ²).
        """
        inverse = invert_information(self._observed_information(), self._names)[0]
        response = -inverse @ self._restrict.T
        shortfall = np.zeros(len(self._restrict))
        shortfall[-1] = self._removed / (2 * self._sigma2)
        if self._problem.present.all():
            shortfall[self._lags] = self._problem.filter.effect_traces(self._delta)
            return Bias(response @ shortfall)
        if self._traces.error <= _EXACT and not self._fit.logdet.gradient_error.any():
            shortfall[self._lags] = -self._fit.logdet.gradient - self._traces.traces
            return Bias(response @ shortfall)
        samples = self._effect_trace_samples(np.random.default_rng(seed))
        shortfall[self._lags] = samples.mean(axis=0)
        errors = mean_and_error(samples @ response[:, self._lags].T)[1]
        error = np.sqrt((errors**2 / inverse.diagonal()).max())
        return Bias(response @ shortfall, error=float(error))

    def _effect_trace_samples(self, rng: np.random.Generator) -> FloatArray:
        """Draws of z′Gₐz for z = (I − Q) × random signs, whose mean is tr((I − Q)Gₐ).

        Probing the few directions of the effects is far more precise than the difference of two
        simulated traces over all cells.
        """
        problem, dummies, samples = self._problem, self._fit.dummies, []
        assert dummies is not None
        for _ in range(max(8, _EFFECT_PROBES * self._removed // problem.size)):
            signs = random_signs(rng, problem.y.shape) * problem.present
            probe = signs - dummies.demean(signs[None])[0]
            lags = problem.filter.lags(self._fit.filter.solve(self._delta, probe))
            samples.append(np.tensordot(lags, probe))
        return np.array(samples)

    @cached_property
    def _traces(self) -> FilterTraces:
        dummies = self._fit.dummies
        if self._problem.present.all():
            return self._problem.filter.traces(self._delta, demean=dummies is not None)
        project = None if dummies is None else dummies.demean
        return self._fit.filter.traces(self._delta, project=project)

    @cached_property
    def _residuals(self) -> FloatArray:
        return self._fit.residuals()

    @cached_property
    def _mean_columns(self) -> Columns:
        """[X, Gₐμ], the expectations of the regressors and the lags, centred as those were."""
        problem = self._problem
        noise = self._fit.filter.solve(self._delta, self._residuals)
        lags = problem.filter.lags(problem.y - noise)
        return problem.x.extended(lags).shifted(self._fit.centred.means[:-1])

    @cached_property
    def _mean_gram(self) -> FloatArray:
        """[X, Gₐμ]′Q[X, Gₐμ], with a last row and column of zeros for σ²."""
        dummies = self._fit.dummies
        if dummies is None:
            gram = self._mean_columns.moments(self._problem.present.astype(np.float64)).gram
        else:
            gram = dummies.partial_out(self._mean_columns.moments(dummies.weight))[0]
        return block_diag(gram, 0.0)

    @cached_property
    def _inverse_information(self) -> tuple[FloatArray, tuple[Notice, ...]]:
        """Σ⁻¹, for Σ the expected negative Hessian of the likelihood with effects removed."""
        if self._corrected:
            information = self._normal_part(self._traces.cross)
        else:
            information = self._normal_part(-self._fit.logdet.hessian)
            information[-1, -1] -= self._removed / (2 * self._sigma2**2)
        return invert_information(self._restrict.T @ information @ self._restrict, self._names)

    def _normal_part(self, cross_traces: FloatArray) -> FloatArray:
        """Ω under normality, given tr(QGₐQG_b)."""
        part = self._mean_gram / self._sigma2
        part[self._lags, self._lags] += self._traces.gram + cross_traces
        part[self._lags, -1] = part[-1, self._lags] = self._traces.traces / self._sigma2
        part[-1, -1] = (self._problem.size - self._removed) / (2 * self._sigma2**2)
        return part

    def _score_covariance(self) -> FloatArray:
        """Ω, with the residuals' third and fourth cumulants."""
        sigma2, size, dummies = self._sigma2, self._problem.size, self._fit.dummies
        squares = self._residuals**2
        rescale = sigma2 * size / squares.sum()
        third = np.vdot(squares, self._residuals) / size * rescale**1.5
        fourth = np.vdot(squares, squares) / size * rescale**2 - 3 * sigma2**2

        kept = self._problem.present if dummies is None else dummies.residual_diagonal()
        diagonals = [*self._traces.diagonals, kept / (2 * sigma2)]
        count = len(self._restrict)
        mixed, quartic = np.zeros((count, count)), np.zeros((count, count))
        for column, diagonal in enumerate(diagonals, count - 4):
            projected = diagonal if dummies is None else dummies.demean(diagonal[None])[0]
            mixed[:-1, column] = self._mean_columns.inner(projected)
            quartic[-4:, column] = [np.vdot(other, diagonal) for other in diagonals]
        return (
            self._normal_part(self._traces.cross)
            + (third * (mixed + mixed.T) + fourth * quartic) / sigma2**2
        )

    def _observed_information(self) -> FloatArray:
        """The negative Hessian of the likelihood at the estimates, in the free parameters."""
        sigma2, gram = self._sigma2, self._fit.gram
        score = gram[:-1] @ np.concatenate([-self._beta, -self._delta, [1.0]]) / sigma2
        information = block_diag(gram[:-1, :-1] / sigma2, self._problem.size / (2 * sigma2**2))
        information[self._lags, self._lags] -= self._fit.logdet.hessian
        information[:-1, -1] = information[-1, :-1] = score / sigma2
        information = self._restrict.T @ information @ self._restrict
        free = slice(len(self._beta), -1)
        lag_score = score[self._lags] + self._fit.logdet.gradient
        information[free, free] -= self._problem.restriction.curvature(lag_score)
        return information

"""The two forms' likelihoods, for a response that is censored from below.

Both are concave in Olsen's parameters γ = β/σ and τ = `unit`/σ. The response is divided by `unit`,
so that its scale cannot matter. θ is (γ, τ, δ), for orthonormal regressors.
"""

import math

import numpy as np
from scipy import sparse
from scipy.special import erfcx, log_ndtr

from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import ParameterSpaceError
from spcore.inference import Optimum, maximize
from spcore.inference.pairwise import LatentField, Pairing
from spcore.inference.pairwise.likelihood import PairEvaluation, PairMoments, orthonormal
from spcore.inference.pairwise.limits import LimitLikelihood, PairTerms, orthant
from spcore.inference.probing import Simulation
from spcore.linalg import SpatialFilter
from spcore.linalg.sparse.filter import require_fit_memory

_LOG_ROOT = math.log(2 * math.pi) / 2


def mills(z: FloatArray) -> FloatArray:
    """φ(z) / Φ(z)."""
    return math.sqrt(2 / math.pi) / erfcx(z / -math.sqrt(2))


def unit_terms(z: FloatArray, observed: BoolArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """log φ(z) where `observed` and else log Φ(z), with its first and second derivatives."""
    values, slope, bend = -z * z / 2 - _LOG_ROOT, -z, np.full(len(z), -1.0)
    limit = z[~observed]
    ratio = mills(limit)
    values[~observed], slope[~observed] = log_ndtr(limit), ratio
    bend[~observed] = -ratio * (ratio + limit)
    return values, slope, bend


def check_variance(sigma2: float) -> None:
    """Refuse a σ², or a τ, that is not positive."""
    if not sigma2 > 0:
        raise ParameterSpaceError(f"sigma2 must be positive, not {sigma2}.")


class Olsen:
    """The map between θ and the caller's (β, δ, σ²)."""

    x: FloatArray
    from_user: FloatArray
    to_user: FloatArray
    unit: float

    def reported(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The caller's parameters, and their derivatives in θ."""
        params, k = self.to_user @ theta, self.x.shape[1]
        tau, slopes = params[-1], np.eye(len(params))
        sigma = self.unit / tau
        params[:k] *= sigma
        params[-1] = sigma**2
        slopes[:k] *= sigma
        slopes[:k, -1], slopes[-1, -1] = -params[:k] / tau, -2 * sigma**2 / tau
        return params, slopes @ self.to_user

    def internal(self, params: FloatArray) -> FloatArray:
        """The inverse of `reported`."""
        check_variance(params[-1])
        sigma, k = math.sqrt(params[-1]), self.x.shape[1]
        return self.from_user @ np.r_[params[:k] / sigma, params[k:-1], self.unit / sigma]


class CensoredPairs(Olsen, LimitLikelihood):
    """The latent form. The response holds the members' values, and whether each is uncensored.

    A member's one limit is its standardised value. A pair's term is a density, a density times a
    conditional probability, or an orthant's probability.
    """

    def __init__(self, pairing: Pairing, x: FloatArray, unit: float, floor: float) -> None:
        super().__init__(pairing, x, 1)
        self.unit, self.floor = unit, floor / unit

    def response(self, y: FloatArray, observed: BoolArray) -> FloatArray:
        """y as the likelihood takes it."""
        response = np.array([y / self.unit, observed])[:, self.members]
        if self.odd:
            response[:, 1, -1] = 0
        return response

    def start(self, response: FloatArray) -> FloatArray:
        """Least squares."""
        fitted = np.tensordot(response[0], self.x[self.members], 2) / self.field.n
        return np.append(fitted, 1.0)

    def coefficients(self, response: FloatArray) -> FloatArray:
        return response[:1, :, :, None].copy()

    def terms(self, limits: FloatArray, r: FloatArray, response: FloatArray) -> PairTerms:
        observed = response[1] > 0
        swap = observed[1] & ~observed[0]
        a, b = np.where(swap, limits[0, ::-1], limits[0])
        values, gradient, hessian = _given_first(a, b, r, observed.all(axis=0))
        order = [1, 0, 2]
        gradient = np.where(swap, gradient[order], gradient)
        hessian = np.where(swap, hessian[np.ix_(order, order)], hessian)
        neither = np.flatnonzero(~observed.any(axis=0))
        corner = orthant(a[neither], b[neither], r[neither])
        values[neither], gradient[:, neither] = corner.values, corner.gradient
        hessian[..., neither] = corner.hessian - corner.gradient[:, None] * corner.gradient
        return PairTerms(values, gradient, hessian)

    def evaluate(
        self, moments: PairMoments, beta: FloatArray, response: FloatArray
    ) -> PairEvaluation:
        """The terms, and log(1 / (σ sd)) for each member that is uncensored."""
        k, tau, observed, scale = self.k, beta[-1], response[1], moments.scale
        check_variance(tau)
        assert scale is not None
        at, count = super().evaluate(moments, beta, response), observed.sum()
        rates = (observed * scale[1:] / scale[0]).reshape(len(scale) - 1, observed.size)
        at.gradient[k - 1 :] += np.append(count / tau, rates.sum(axis=1))
        at.hessian[k - 1, k - 1] -= count / tau**2
        at.hessian[k:, k:] -= rates @ rates.T
        at.local[3:] += observed / scale[0]
        value = at.value + count * math.log(tau / self.unit) + (observed * np.log(scale[0])).sum()
        return PairEvaluation(value, at.gradient, at.hessian, at.local)


def _given_first(a: FloatArray, b: FloatArray, r: FloatArray, both: BoolArray) -> PairTerms:
    """log φ(a), plus the log of the second member's density or probability given the first."""
    root = np.sqrt(1 - r * r)
    values, slope, bend = unit_terms((b - r * a) / root, both)
    u = (r * b - a) / root**2
    # The derivatives of (b − ra) / root.
    first = np.array([-r, np.ones(len(r)), u]) / root
    second = slope * np.array([-np.ones(len(r)), r, b + 3 * r * u]) / root**3
    gradient, hessian = slope * first, bend * first[:, None] * first
    hessian[2] += second
    hessian[:2, 2] += second[:2]
    gradient[0] -= a
    hessian[0, 0] -= 1
    gradient[2] += both * r / root**2
    hessian[2, 2] += both * (1 + r * r) / root**4
    return PairTerms(values - a * a / 2 - _LOG_ROOT - both * np.log(root), gradient, hessian)


class ExactLikelihood(Olsen):
    """The observed form (Xu and Lee 2015). With z = (y − λWy − Xβ)/σ and W₂ the uncensored block,

    log L = Σ_censored log Φ(z) + Σ_uncensored log(φ(z)/σ) + log|I − λW₂|.

    y and Wy enter net of the regressors, so that their origin cannot matter. So the γ in θ is net
    of the least-squares coefficients of τ(y − λWy).
    """

    def __init__(
        self,
        field: LatentField,
        x: FloatArray,
        unit: float,
        y: FloatArray,
        observed: BoolArray,
        simulation: Simulation,
    ) -> None:
        assert field.lag is not None
        self.field, self.unit, self.observed = field, unit, observed
        self.x, self.from_user, self.to_user = orthonormal(x, 1, 1)
        w = field.lag.matrices[0]
        columns = np.array([y, w @ y]) / unit
        self._explained = columns @ self.x / len(y)
        self.y, (self._own, self._lagged) = columns[0], columns - self._explained @ self.x.T
        block = sparse.csr_array(w[observed][:, observed])
        own = field.lag if observed.all() else SpatialFilter(block) if block.nnz else None
        self.block = own and simulation.of(own)
        require_fit_memory([self.block] if self.block else [], f"a fit to {len(y):,} units")

    def reported(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        shift, change = self._shift(theta), np.eye(len(theta))
        change[:-2, -2], change[:-2, -1] = shift[:-2] / theta[-2], -theta[-2] * self._explained[1]
        params, slopes = super().reported(theta + shift)
        return params, slopes @ change

    def internal(self, params: FloatArray) -> FloatArray:
        theta = super().internal(params)
        return theta - self._shift(theta)

    def _shift(self, theta: FloatArray) -> FloatArray:
        return np.append(theta[-2] * (self._explained[0] - theta[-1] * self._explained[1]), [0, 0])

    def variables(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """z, and its derivatives in θ."""
        tau, lag = theta[-2:]
        slopes = np.column_stack([-self.x, self._own - lag * self._lagged, -tau * self._lagged])
        return slopes[:, :-1] @ theta[:-1], slopes

    def without_determinant(self, theta: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """All but the last term, with its gradient and Hessian."""
        tau, count = theta[-2], np.count_nonzero(self.observed)
        check_variance(tau)
        z, slopes = self.variables(theta)
        values, pull, bend = unit_terms(z, self.observed)
        gradient, hessian = pull @ slopes, slopes.T @ (bend[:, None] * slopes)
        gradient[-2] += count / tau
        hessian[-2, -2] -= count / tau**2
        hessian[[-1, -2], [-2, -1]] -= pull @ self._lagged
        return values.sum() + count * math.log(tau / self.unit), gradient, hessian

    def determinant(self, delta: FloatArray, *, slopes: bool = False) -> FloatArray:
        """The last term, and with `slopes` its first and second derivatives."""
        self.field.check(delta)
        if self.block is None:
            return np.zeros(3)
        factor = self.block.factor(delta)
        if not slopes:
            return np.array([factor.logdet])
        bend = -factor.cross_traces().item()
        return np.array([factor.logdet, -factor.traces().item(), bend])

    def best_given(self, delta: FloatArray) -> Optimum:
        """The maximum over (γ, τ), whose state is the gradient and Hessian in all of θ."""

        def objective(beta: FloatArray) -> tuple[float, FloatArray, FloatArray, object]:
            value, gradient, hessian = self.without_determinant(np.append(beta, delta))
            return value, gradient[:-1], hessian[:-1, :-1], (gradient, hessian)

        return maximize(objective, np.append(np.zeros(self.x.shape[1]), 1.0))

    def loglik(self, params: FloatArray) -> float:
        """The value at the caller's parameters."""
        theta = self.internal(params)
        return float(self.determinant(theta[-1:])[0] + self.without_determinant(theta)[0])

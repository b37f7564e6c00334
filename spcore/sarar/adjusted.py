"""Indirect inference and maximum likelihood with absorbed effects.

With e the residuals of RSy on RX and RD, both solve zₐᵀe = its estimated mean, where zₐ is RWₐy for
a lag coefficient and Pₐe for an error coefficient. For innovations with variances σᵢ² that mean is
Σ σᵢ²dₐᵢ, with dₐ = diag(HPₐ) for a lag and diag(HPₐH) for an error. Indirect inference puts an
unbiased estimate in place of each σᵢ², and maximum likelihood eᵀe/(n − rank D) for all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spcore._typing import FloatArray
from spcore.inference import Root, ScoreVariance, find_root, form_covariance, numerical_jacobian
from spcore.sarar.likelihood import SumOfSquares
from spcore.sarar.operators import score_operators
from spcore.sarar.problem import SARARProblem, filtered
from spcore.sarar.records import SearchOptions
from spcore.sarar.scores import RootEquations
from spcore.sarar.starts import rough_loglik
from spcore.sarar.terms import CentredForms, EquationTerms

# The most steps of a search, and of Newton's method after it.
_CLIMB = 30
_POLISH = 4


class AdjustedScores:
    """The equations at one γ; `equal` says that the variances are."""

    def __init__(self, problem: SARARProblem, gamma: FloatArray, equal: bool) -> None:
        assert problem.effects is not None
        self.problem, self.gamma, self.equal = problem, gamma, equal
        self.operators = score_operators(problem, gamma)
        self.within = within = problem.effects.at(gamma[problem.p :])
        self.fit = fit = problem.regress(gamma, within)
        p, e = problem.p, fit.innovations
        self.sigma2 = float(e @ e) / (problem.n - problem.rank)
        lags = filtered(problem.error, gamma[p:], problem.columns[:, problem.k : -1])
        self.lags = within.residuals(lags)
        self.forward = self.operators.apply(e[:, None])[:, :, 0]
        self.regressors = np.vstack([fit.annihilate(self.lags).T, self.forward[p:]])
        if equal:
            self.traces = self.operators.traces() - within.taken(self.images).sum(axis=1)
            means = self.sigma2 * self.traces
        else:
            means = self.diagonals @ within.unmix(e**2)
        self.numerators = self.regressors @ e - means
        self.denominators = np.einsum("ai,ai->a", self.regressors, self.regressors)

    @cached_property
    def images(self) -> FloatArray:
        """PₐᵀG, for the absorption's factor G."""
        if not self.gamma.size:
            return np.empty((0, self.problem.n, 1))
        return self.operators.apply_transpose(self.within.factors[1])

    @cached_property
    def diagonals(self) -> FloatArray:
        """The dₐ. As in the paper, indirect inference also allows for RX in those of the lags."""
        problem, within, p, basis = self.problem, self.within, self.problem.p, self.fit.basis
        diagonals = self.operators.diagonals.copy()
        if p:
            diagonals[:p] -= within.taken(self.images[:p])
        if p and not self.equal:
            diagonals[:p] -= (self.operators.apply_transpose(basis)[:p] * basis).sum(axis=2)
        if problem.q:
            ahead = self.operators.apply_errors(within.factors[1])
            diagonals[p:] -= within.taken_twice((self.images[p:] + ahead) / 2)
        return diagonals


def solve_adjusted(
    problem: SARARProblem,
    squares: SumOfSquares,
    options: SearchOptions,
    equal: bool,
    start: FloatArray,
) -> tuple[Root, AdjustedScores]:
    """A root that is like a likelihood's peak, found from the curvature of an approximate one."""
    latest = AdjustedScores(problem, start, equal)
    scales = latest.denominators * problem.scales

    def at(gamma: FloatArray) -> AdjustedScores:
        nonlocal latest
        if not np.array_equal(gamma, latest.gamma):
            latest = AdjustedScores(problem, gamma, equal)
        return latest

    def equations(gamma: FloatArray) -> FloatArray:
        return at(gamma).numerators / scales

    slope = -np.diag(1 / problem.scales)
    if (np.abs(start) < 0.999 * problem.scales).all():
        rough = latest.sigma2 * rough_loglik(problem, squares)(start).hessian / scales[:, None]
        slope = rough if _is_peak(rough) else slope
    steps = min(options.max_iter - 1, _CLIMB)
    gamma = _climb(problem, equations, start, slope, options.tol, steps)
    steps, reach = min(options.max_iter - steps, _POLISH), problem.scales.max(initial=0) / 10
    root = find_root(equations, gamma, tol=options.tol, max_iter=steps, max_step=reach)
    return root, at(root.x)


def _is_peak(slope: FloatArray) -> bool:
    return bool((np.linalg.eigvals(slope).real < 0).all())


def _climb(
    problem: SARARProblem,
    equations: Callable[[FloatArray], FloatArray],
    gamma: FloatArray,
    slope: FloatArray,
    tol: float,
    steps: int,
) -> FloatArray:
    """Broyden's steps, but uphill as if the equations were a gradient.

    Small groups put the start far from the root, and the equations may grow on the way to it.
    """
    values, reach, last = equations(gamma), 0.5, 0 * gamma
    for _ in range(steps):
        if np.abs(values).max(initial=0) <= tol or not problem.contains(1.0005 * gamma):
            break
        step = np.asarray(np.linalg.solve(-slope, values), np.float64)
        reach /= 1.5 if step @ last < 0 else 1
        step *= min(1, reach / np.abs(step / problem.scales).max())
        while not problem.contains(1.0001 * (gamma + 1.5 * step)):
            step /= 2
        gamma, last, before = gamma + step, step, values
        values = equations(gamma)
        updated = slope + np.outer(values - before - slope @ step, step / (step @ step))
        slope = updated if _is_peak(updated) else slope / 4
    return gamma


@dataclass(frozen=True, eq=False)
class AdjustedEquations(RootEquations):
    """The equations for β and γ, and with equal variances eᵀe − (n − rank D)σ² for σ².

    In terms of v, that of γₐ is (HPₐμ̂)ᵀv + vᵀH(Pₐ − diag(κₐ))Hv, where μ̂ is the fitted part of
    RSy. The noise of the estimated effects in μ̂ is a true part of the equation's variance.
    """

    names: Sequence[str]
    point: AdjustedScores
    small_sample: bool = True

    @property
    def psi(self) -> FloatArray:
        return self._slopes[:-1] / self.point.denominators[:, None]

    @cached_property
    def mean_shifts(self) -> FloatArray:
        point, p = self.point, self.point.problem.p
        return point.fit.annihilate(point.lags - point.within.residuals(point.forward[:p].T))

    def jacobian(self) -> FloatArray:
        problem, fit = self.point.problem, self.point.fit
        k, size = problem.k, len(self.names)
        system = np.zeros((size, size))
        system[:k, : k + problem.p] = np.hstack([fit.triangle, fit.basis.T @ self.point.lags])
        system[k:, k : k + problem.p + problem.q] = -self._slopes[: size - k]
        if self.point.equal:
            system[-1, -1] = problem.n - problem.rank
        return system

    def robust_variance(self) -> ScoreVariance:
        point, k, e = self.point, self.point.problem.k, self.point.fit.innovations
        if self.small_sample:
            variance = point.within.linear_variance(self._linear, e)
        else:
            variance = self._linear.T @ (e[:, None] ** 2 * self._linear)
        variance[k:, k:] += self._forms.variance()
        return ScoreVariance(variance)

    def model_variance(self, normal: bool) -> ScoreVariance:
        point, within, n = self.point, self.point.within, self.point.problem.n
        count, sigma2 = n - point.problem.rank, point.sigma2
        shares = point.traces[:, None] / count
        forms = within.centred(point.operators.apply_symmetric, np.repeat(shares, n, axis=1))
        noise = within.trace_noise(point.images, np.ones(n))
        traces = np.pad(within.products(forms, np.ones(n)) + noise, (0, 1))
        traces[-1, -1] = 2 * count
        gram = self._linear.T @ self._linear
        if normal:
            return ScoreVariance(form_covariance(gram, traces, sigma2=sigma2))
        # Absorbing scales a cumulant by the sum of that power of H's entries. These sums are exact
        # for one set of effects and no error process.
        z, free = point.fit.innovations / np.sqrt(sigma2), within.free
        cubes, fourths = free @ (2 * free - 1), free @ (free**3 + (1 - free) ** 3)
        skewness = float(np.sum(z**3) / cubes) if cubes > 0.01 * count else 0.0
        kurtosis = max(float((np.sum(z**4) - 3 * free @ free) / fourths), -2.0)
        diagonals = np.vstack([point.diagonals - shares * free, free]).T
        sums = self._linear.T @ diagonals, diagonals.T @ diagonals
        shape = {"sigma2": sigma2, "skewness": skewness, "kurtosis": kurtosis}
        return ScoreVariance(form_covariance(gram, traces, *sums, **shape))

    def terms(self) -> EquationTerms:
        point, k, e = self.point, self.point.problem.k, self.point.fit.innovations
        squares = np.zeros(self._linear.shape)
        if point.equal:
            excess = point.within.unmix(e**2) - point.sigma2
            squares[:, k:-1] = point.diagonals.T * excess[:, None]
            squares[:, -1] = e**2 - point.sigma2 * point.within.free
        loadings = np.eye(len(self.names), point.gamma.size, -k)
        return EquationTerms(self._linear, e, self._forms, loadings, squares)

    def noise(self) -> FloatArray:
        point, operators = self.point, self.point.operators
        if point.equal:
            noise = point.sigma2 * operators.noise()
        else:
            noise = operators.noise(point.within.unmix(point.fit.innovations**2))
        return np.pad(noise, ((0, 0), (point.problem.k, int(point.equal))))

    @cached_property
    def _linear(self) -> FloatArray:
        linear = np.hstack([self.point.fit.basis, self.mean_shifts])
        return np.pad(linear, ((0, 0), (0, len(self.names) - linear.shape[1])))

    @cached_property
    def _forms(self) -> CentredForms:
        point, within = self.point, self.point.within
        variances = within.variances(point.fit.innovations)
        centring = np.reshape([within.unmix(d) for d in point.diagonals], point.diagonals.shape)
        forms = within.centred(point.operators.apply_symmetric, centring)
        noise = within.trace_noise(point.images, variances)
        return CentredForms(forms, lambda: within.products(forms, variances), noise)

    @cached_property
    def _slopes(self) -> FloatArray:
        """The derivatives in γ of the equations for γ, and then of eᵀe."""
        point, problem = self.point, self.point.problem
        if not point.gamma.size:
            return np.empty((1, 0))

        def values(at: AdjustedScores) -> FloatArray:
            return np.append(at.numerators, at.sigma2 * (problem.n - problem.rank))

        return numerical_jacobian(
            lambda gamma: values(AdjustedScores(problem, gamma, point.equal)),
            point.gamma,
            step=1e-6 * problem.scales,
            value=values(point),
        )

"""Indirect inference: the root of the binding functions (10), and its robust covariance.

With P the multipliers, v = HRSy and Σ = diag(v²), the binding functions are ψₐ = mₐ/dₐ:

    mₐ = zₐᵀv − tr(ΣHPₐ),  zₐ = RWₐy,  dₐ = ‖Hzₐ‖²    for a lag coefficient,
    mₐ = zₐᵀv − tr(ΣPₐ),   zₐ = Pₐv,   dₐ = ‖zₐ‖²     for an error coefficient.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import IdentificationWarning
from spcore.inference import Notice, Root, find_root, sandwich
from spcore.sarar import starts
from spcore.sarar.likelihood import SumOfSquares, concentrated_loglik
from spcore.sarar.multipliers import inner, multipliers
from spcore.sarar.problem import Problem, filtered
from spcore.sarar.records import Estimate, Expansion, Options

_RESTARTS = 5
# Newton steps within which the equations must halve, and the move that calls for a new Jacobian.
_ROUND = 4
_HOLD = 1e-4
_ILL_CONDITIONED = 1e6


class Binding:
    """The binding functions and their derivatives at one γ.

    With U an orthonormal basis of RX, H = I − UUᵀ. For each a, `back_v` and `back_basis` hold Pₐᵀv
    and PₐᵀU, and `forward_v` and `forward_basis` hold Pₐv and PₐΣU.
    """

    def __init__(self, problem: Problem, gamma: FloatArray) -> None:
        self.problem, self.gamma = problem, gamma
        self.forms = multipliers(problem, gamma)
        self.fit = fit = problem.regress(gamma)
        p, v = problem.p, fit.innovations
        self.variances = v**2
        self.weighted_basis = self.variances[:, None] * fit.basis

        behind = self.forms.apply_transpose(np.column_stack([v, fit.basis]))
        ahead = self.forms.apply(np.column_stack([v, self.weighted_basis]))
        self.back_v, self.back_basis = behind[:, :, 0], behind[:, :, 1:]
        self.forward_v, self.forward_basis = ahead[:, :, 0], ahead[:, :, 1:]

        # HPₐ = Pₐ − UCₐᵀ with Cₐ = PₐᵀU; the error equations have no H, and so a Cₐ of zero.
        self.corrections = self.back_basis.copy()
        self.corrections[p:] = 0
        self.diagonals = self.forms.diagonals - np.einsum("aik,ik->ai", self.corrections, fit.basis)
        lags = filtered(problem.error, gamma[p:], problem.columns[:, problem.k : -1])
        self.regressors = np.vstack([fit.annihilate(lags).T, self.forward_v[p:]])
        self.numerators = self.regressors @ v - self.diagonals @ self.variances
        self.denominators = np.einsum("ai,ai->a", self.regressors, self.regressors)

    @cached_property
    def tilts(self) -> FloatArray:
        """Nⱼ = MⱼR⁻¹U, which says how ρⱼ turns the column space of RX."""
        problem = self.problem
        unfiltered = problem.x @ self.fit.coefficients(self.fit.basis)
        return np.reshape([m @ unfiltered for m in problem.error], (problem.q, *problem.x.shape))

    def jacobian(self, slopes: FloatArray) -> FloatArray:
        """∂m/∂γ, given ``slopes[a, b]`` = tr(Σ ∂Pₐ/∂γ_b)."""
        problem, fit, p = self.problem, self.fit, self.problem.p
        v = fit.innovations
        # Row b of `changes` is ∂v/∂γ_b, and row a of `pulls` is ∂mₐ/∂v.
        changes = -self.regressors
        for j, m in enumerate(problem.error):
            changes[p + j] = fit.basis @ (v @ self.tilts[j]) - fit.annihilate(m @ fit.errors)
        pulls = self.regressors - 2 * self.diagonals * v
        pulls[p:] += self.back_v[p:]
        # The regressors hold Hzₐ, but ρ moves v out of H's range, where the rest of zₐ counts.
        lags = problem.columns[:, problem.k : -1]
        pulls[:p] += (fit.basis @ (fit.basis.T @ filtered(problem.error, self.gamma[p:], lags))).T
        jacobian = pulls @ changes.T - slopes + inner(self.corrections, self.forward_basis)
        # ρ also acts directly: on Pₐv for an error coefficient, and on zₐ and H for a lag.
        jacobian[p:, p:] += self.back_v[p:] @ self.forward_v[p:].T
        for j, m in enumerate(problem.error):
            turn = fit.annihilate(self.tilts[j])
            jacobian[:p, p + j] -= (
                v @ (m @ lags)
                + inner(self.forward_basis[:p], (self.back_basis[p + j] + turn)[None])[:, 0]
                + inner(self.corrections[:p], (self.variances[:, None] * turn)[None])[:, 0]
            )
        return jacobian

    def quadratic_covariance(self, products: FloatArray) -> FloatArray:
        """tr(ΣEₐΣ(E_b + E_bᵀ)) of (4), (7) and (8), from the same traces of the multipliers."""
        weighted = self.variances[:, None] * self.corrections
        both_ways = self.forward_basis + self.forms.apply_transpose(self.weighted_basis)
        mixed = inner(weighted, both_ways)
        small = self.corrections.transpose(0, 2, 1) @ self.weighted_basis
        spread = weighted @ (self.fit.basis.T @ self.weighted_basis)
        low_rank = inner(small, small.transpose(0, 2, 1)) + inner(spread, self.corrections)
        diagonal = self.diagonals * self.variances
        return products - mixed - mixed.T + low_rank - 2 * diagonal @ diagonal.T


def fit_indirect(problem: Problem, options: Options) -> Estimate:
    """Solve the binding functions; of several roots keep the one with the highest likelihood."""
    squares = SumOfSquares(problem)
    found = _search(problem, squares, options)
    if len(found) > 1:
        loglik = concentrated_loglik(problem, squares)
        found.sort(key=lambda pair: -loglik(pair[0].x).value)
    root, binding = found[0]
    solutions = np.array([other.x for other, _ in found])
    notices = root.notices
    if len(found) > 1:
        message = (
            f"The binding functions have {len(found)} roots, listed in `solutions`. "
            "This is the one with the highest Gaussian likelihood."
        )
        notices += (Notice("multiple_solutions", message, IdentificationWarning),)
    estimate = Estimate(
        values=np.concatenate([binding.fit.beta, root.x]),
        converged=root.converged,
        notices=notices,
        solutions=solutions if root.converged else solutions[:0],
    )
    return estimate if options.cov_type == "none" else _with_covariance(estimate, binding, options)


def _search(
    problem: Problem, squares: SumOfSquares, options: Options
) -> list[tuple[Root, Binding]]:
    """The distinct roots found or, if there is none, the nearest miss."""
    peaks = [point for _, point in starts.approximate_peaks(problem, squares)]
    attempts = [
        _solve(problem, start, options)
        for start in (peaks[0], *starts.requested(problem, options.starts))
    ]
    for start in (*peaks[1:], *starts.spread(problem, _RESTARTS)):
        if any(root.converged for root, _ in attempts):
            break
        attempts = [min(attempts, key=_miss), _solve(problem, start, options)]
    roots: list[tuple[Root, Binding]] = []
    for root, binding in attempts:
        if root.converged and starts.is_new(root.x, [other.x for other, _ in roots], problem):
            roots.append((root, binding))
    return roots or [min(attempts, key=_miss)]


def _miss(attempt: tuple[Root, Binding]) -> float:
    return float(np.abs(attempt[0].residual).max(initial=0))


def _solve(problem: Problem, start: FloatArray, options: Options) -> tuple[Root, Binding]:
    latest = Binding(problem, start)
    # Holding the denominators fixed keeps the roots, and makes a Newton step a descent direction.
    scales = latest.denominators * problem.scales
    held: tuple[FloatArray, FloatArray] | None = None

    def at(gamma: FloatArray) -> Binding:
        nonlocal latest
        if not np.array_equal(gamma, latest.gamma):
            latest = Binding(problem, gamma)
        return latest

    def jacobian(gamma: FloatArray) -> FloatArray:
        nonlocal held
        # So close to the last one, a new Jacobian would differ by less than its own error.
        if held is None or np.abs((gamma - held[0]) / problem.scales).max() > _HOLD:
            binding = at(gamma)
            held = gamma, binding.jacobian(binding.forms.rough_slopes(binding.variances))
        return held[1] / scales[:, None]

    def equations(gamma: FloatArray) -> FloatArray:
        return at(gamma).numerators / scales

    reach = problem.scales.max(initial=0) / 2
    gamma, size, left = start, np.linalg.norm(equations(start)), options.max_iter
    # Where there is no root, Newton's method creeps towards an edge or a fold. It is run a few
    # steps at a time, so as to give up on that early.
    while True:
        steps = min(left, _ROUND)
        root = find_root(
            equations, gamma, jacobian=jacobian, tol=options.tol, max_iter=steps, max_step=reach
        )
        gamma, left, before, size = root.x, left - steps, size, np.linalg.norm(root.residual)
        if root.converged:
            return root, at(gamma)
        if not left or size > before / 2:
            reason = "the equations stopped shrinking" if left else "it used up max_iter"
            return replace(root, message=reason), at(gamma)


def _with_covariance(estimate: Estimate, binding: Binding, options: Options) -> Estimate:
    """Theorem 2, as the sandwich of the equations (RX)ᵀv = 0 and m = 0.

    To first order γ̂ − γ = −(∂m/∂γ)⁻¹m and β̂ − β = (RX)⁺v − (RX)⁺[RGᵢXβ](λ̂ − λ).
    """
    problem, fit = binding.problem, binding.fit
    k, p = problem.k, problem.p
    slopes, products = binding.forms.second_order(binding.variances)
    jacobian = binding.jacobian(slopes)
    # RGᵢXβ = Pᵢ(RXβ). Only a lag coefficient shifts the mean.
    shifts = binding.forms.apply(fit.basis @ (fit.triangle @ fit.beta)[:, None])[:, :, 0].T
    shifts[:, p:] = 0
    linear = np.hstack([fit.basis, fit.annihilate(shifts)])
    variance = linear.T @ (binding.variances[:, None] * linear)
    variance[k:, k:] += binding.quadratic_covariance(products)
    system = np.zeros_like(variance)
    system[:k] = -np.hstack([fit.triangle, fit.basis.T @ shifts])
    system[k:, k:] = jacobian
    covariance, notices = sandwich(system, variance, options.names)

    psi = jacobian / binding.denominators[:, None]
    condition = condition_number(psi, problem) if psi.size else 1.0
    if condition > _ILL_CONDITIONED and not notices:
        message = f"The Jacobian of the binding functions has condition number {condition:.3g}."
        notices = (Notice("weak_identification", message, IdentificationWarning),)
    return replace(
        estimate,
        covariance=covariance,
        notices=estimate.notices + notices,
        expansion=Expansion(-np.linalg.pinv(psi) / binding.denominators, concentrated=True),
        jacobian=psi,
    )


def condition_number(jacobian: FloatArray, problem: Problem) -> float:
    """The 2-norm condition number of Ψ, with each coefficient in its natural unit."""
    return float(np.linalg.cond(jacobian * problem.scales / problem.scales[:, None]))

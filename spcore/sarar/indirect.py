"""The search for a root: of the binding functions, or of scores adjusted for fixed effects."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import IdentificationWarning
from spcore.inference import Notice, Root, find_root
from spcore.sarar import starts
from spcore.sarar.adjusted import AdjustedEquations, solve_adjusted
from spcore.sarar.assumptions import swap_notices
from spcore.sarar.binding import Binding
from spcore.sarar.likelihood import SumOfSquares, concentrated_loglik
from spcore.sarar.problem import SARARProblem
from spcore.sarar.records import SARAREstimate, SearchOptions
from spcore.sarar.scores import BindingEquations, RootEquations

State = TypeVar("State")

_RESTARTS = 5
# Newton steps within which the equations must halve, and the move that calls for a new Jacobian.
_ROUND = 4
_HOLD = 1e-4


def fit_indirect(problem: SARARProblem, options: SearchOptions) -> SARAREstimate:
    """Solve the binding functions; of several roots keep the one with the highest likelihood."""
    squares = SumOfSquares(problem)
    equations: RootEquations
    if problem.effects:
        solve = partial(solve_adjusted, problem, squares, options, False)
        roots, point = _search(problem, squares, options, solve)
        fit, equations = point.fit, AdjustedEquations(options.names, point, options.small_sample)
    else:
        roots, binding = _search(problem, squares, options, partial(_solve, problem, options))
        fit, equations = binding.fit, BindingEquations(options.names, binding)
    found = _estimate(roots, fit.beta, equations)
    if not (problem.p and problem.shares_weights and found.converged) or options.cov_type == "none":
        return found
    notices = swap_notices(problem, squares, roots[0].x, equations.mean_shifts, fit.innovations)
    return replace(found, notices=found.notices + notices)


def fit_adjusted_ml(problem: SARARProblem, options: SearchOptions) -> SARAREstimate:
    """Solve the likelihood's scores less their means. Only least squares then maximises it."""
    squares = SumOfSquares(problem)
    solve = partial(solve_adjusted, problem, squares, options, True)
    roots, point = _search(problem, squares, options, solve)
    found = _estimate(roots, point.fit.beta, AdjustedEquations(options.names, point))
    loglik = None if point.gamma.size else concentrated_loglik(problem, squares)(point.gamma).value
    return replace(found, values=np.append(found.values, point.sigma2), loglik=loglik)


def _estimate(roots: list[Root], beta: FloatArray, equations: RootEquations) -> SARAREstimate:
    root, solutions = roots[0], np.array([other.x for other in roots])
    notices = root.notices
    if len(roots) > 1:
        message = (
            f"The binding functions have {len(roots)} roots, listed in `solutions`. "
            "This is the one with the highest Gaussian likelihood."
        )
        notices += (Notice("multiple_solutions", message, IdentificationWarning),)
    return SARAREstimate(
        equations=equations,
        values=np.concatenate([beta, root.x]),
        converged=root.converged,
        notices=notices,
        solutions=solutions if root.converged else solutions[:0],
    )


def _search(
    problem: SARARProblem,
    squares: SumOfSquares,
    options: SearchOptions,
    solve: Callable[[FloatArray], tuple[Root, State]],
) -> tuple[list[Root], State]:
    """The distinct roots found or else the nearest miss, and what `solve` knows at the best."""
    peaks = [point for _, point in starts.approximate_peaks(problem, squares)]
    attempts = [solve(start) for start in (peaks[0], *options.starts)]
    for start in (*peaks[1:], *problem.spread(_RESTARTS)):
        if any(root.converged for root, _ in attempts):
            break
        attempts = [min(attempts, key=_miss), solve(start)]
    found: list[tuple[Root, State]] = []
    for root, state in attempts:
        if root.converged and starts.is_new(root.x, [other.x for other, _ in found], problem):
            found.append((root, state))
    if len(found) > 1:
        loglik = concentrated_loglik(problem, squares)
        found.sort(key=lambda pair: -loglik(pair[0].x).value)
    found = found or [min(attempts, key=_miss)]
    return [root for root, _ in found], found[0][1]


def _miss(attempt: tuple[Root, object]) -> float:
    return float(np.abs(attempt[0].residual).max(initial=0))


def _solve(
    problem: SARARProblem, options: SearchOptions, start: FloatArray
) -> tuple[Root, Binding]:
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
            held = gamma, binding.jacobian(binding.operators.rough_slopes(binding.variances))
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
